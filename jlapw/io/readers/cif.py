"""The structure in a CIF or magnetic CIF file.

The sites are not left to ASE or gemmi, which guess elements and origins and drop doubled sites in silence.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from jaxtyping import Bool, Float

from .checks import check_occupancy, check_structure
from .cif_contents import (
    Formula,
    check_formula,
    check_formula_units,
    check_hydrogen,
    check_overruled_labels,
    isotope_names,
    possible_elements,
    settle_elements,
    stated_formula,
    typed_elements,
)
from .cif_groups import check_groups, group_centre
from .cif_moments import site_moments
from .cif_symmetry import cell_and_operations, magnetic_operations
from .cif_syntax import UNKNOWN, Block, column, parse_blocks
from .fields import parse_coordinate, parse_number, parse_vector
from .limits import check_atom_count, check_structure_count
from .masses import set_named_isotopes
from .reading import Reading
from .rounding import Rounding, position_errors
from .same_crystal import is_same_crystal
from .space_groups import Operations, orbit

_MAX_BLOCKS = 4  # a database gives the published, the standard and the reduced cell


class _Site(NamedTuple):
    label: str
    symbol: str  # empty if the file has none
    coordinates: list[str]


def parse_cif(text: str) -> Reading:
    """Several blocks are read only if they are cells of one crystal."""
    blocks = [block for block in parse_blocks(text) if _coordinate_kind(block)]
    names = [block["data_"][0] for block in blocks]
    if not 1 < len(set(names)) == len(blocks) <= _MAX_BLOCKS:
        check_structure_count(len(blocks))
        return _parse_block(blocks[0])
    readings = []
    for name, block in zip(names, blocks):
        try:
            readings.append(_parse_block(block))
            check_structure(readings[-1].atoms)
        except ValueError as error:
            raise ValueError(f"there are several structures, and in data_{name[:60]} {error}") from error
    first, *others = readings
    check_structure_count(1 + sum(not is_same_crystal(first.atoms, other.atoms) for other in others))
    first.notes.append(
        f"the {len(blocks)} blocks hold one crystal, and the cell of data_{names[0][:60]} is used"
    )
    return first


def _coordinate_kind(block: Block) -> str:
    """Empty if the block has no positions."""
    for kind in ("fract", "cartn"):
        if column(block, *(f"_atom_site_{kind}_{axis}" for axis in "xyz")):
            return kind
    return "fract" if "." in block.get("_atom_site_fract_x", []) and column(block, "_cell_length_a") else ""


def _parse_block(block: Block) -> Reading:
    notes: list[str] = []
    fractional = _coordinate_kind(block) == "fract"
    sites = _sites(block, "fract" if fractional else "cartn", notes)
    cell, operations, cell_errors = cell_and_operations(block, notes)
    moments = site_moments(block, cell)
    magnetic = bool(magnetic_operations(block))
    has_symmetry = len(operations.rotations) > 1
    if moments and has_symmetry and not magnetic:
        raise ValueError("there are moments but no magnetic operations; list them, or give every atom in P 1")

    axes = cell if fractional else np.eye(3)
    inverse = np.linalg.inv(cell)
    errors = position_errors([site.coordinates for site in sites], axes, cell, fractional)
    images = []
    for site, error in zip(sites, errors):
        position = np.array(parse_vector(site.coordinates, parse_coordinate if fractional else parse_number))
        for image, same in orbit(position if fractional else position @ inverse, operations, cell):
            moment = _image_moment(site.label, moments.get(site.label), operations, same, cell)
            images.append((site, image, moment, np.abs(operations.rotations[same]).mean(axis=0) @ error))
            check_atom_count(len(images))
    owners, positions, vectors, image_errors = zip(*images)

    formula = stated_formula(block)
    atoms = Atoms(scaled_positions=positions, cell=cell, pbc=True)
    notes += _set_elements(atoms, owners, block, formula)
    if formula:
        check_formula(atoms, formula)
    if formula and not magnetic:  # there, Z often refers to the parent cell
        notes += check_formula_units(atoms, block, formula, has_symmetry)
    if moments:
        atoms.set_initial_magnetic_moments(np.array(vectors))
    names = [site.label for site in owners] if column(block, "_atom_site_label") else None
    names = names and ["" if name in UNKNOWN else name for name in names]
    return Reading(atoms, Rounding(cell_errors, np.array(image_errors)), notes, names)


def _set_elements(atoms: Atoms, sites: Sequence[_Site], block: Block, formula: Formula) -> list[str]:
    """Also the isotopes. A type symbol outranks the formula, which only tells what a label means."""
    groups = [group_centre(site.symbol, list(formula)) for site in sites]
    options = [
        [group[0]]
        if group
        else typed_elements(site.symbol, formula)
        if site.symbol
        else possible_elements(site.label, formula)
        for site, group in zip(sites, groups)
    ]
    names = [site.symbol or site.label for site in sites]
    labels = [site.label for site in sites]
    atoms.set_chemical_symbols([elements[0] for elements in options])
    notes = settle_elements(atoms, labels, options)
    notes += check_overruled_labels(atoms, names, formula)
    check_groups(atoms, names, [group[1] if group else 0 for group in groups])
    set_named_isotopes(atoms, isotope_names(block, names, labels))
    if any(re.match(r"T(?![A-Za-z])", name) for name in names):  # zeolites name their Si and Al sites so
        notes.append("the type symbol T is read as tritium")
    return notes + check_hydrogen(atoms, block, formula)


def _sites(block: Block, kind: str, notes: list[str]) -> list[_Site]:
    """Those that hold an atom."""
    labels = column(block, "_atom_site_label", "_atom_site_type_symbol")
    if not labels:
        raise ValueError("the sites have no elements; add the column _atom_site_type_symbol")
    coordinates = [block.get(f"_atom_site_{kind}_{axis}", []) for axis in "xyz"]
    if any(len(values) != len(labels) for values in coordinates):
        raise ValueError(f"coordinates are missing; give every site _atom_site_{kind}_x, _y and _z")
    others = [
        block.get(f"_atom_site_{tag}", []) + [""] * len(labels)
        for tag in ("type_symbol", "occupancy", "calc_flag")
    ]
    sites = []
    dummies = []
    for label, symbol, occupancy, flag, *words in zip(labels, *others, *coordinates):
        symbol = "" if symbol in UNKNOWN else symbol
        share = 1 if occupancy in UNKNOWN else parse_number(occupancy)
        # Q marks a peak of the residual density.
        if (
            flag.lower() == "dum"
            or share == 0
            or re.fullmatch(r"(q|dum|dummy)\d*", (symbol or label).lower())
        ):
            dummies.append(label)
        else:
            check_occupancy(label, share)
            sites.append(_Site(label, symbol, words))
    check_atom_count(len(sites))
    if dummies:
        notes.append(f"dummy or empty sites are left out: {' '.join(dummies)}")
    return _with_zeros(sites, notes)


def _with_zeros(sites: list[_Site], notes: list[str]) -> list[_Site]:
    """Programs that drop leading and trailing zeros print 0 as a point, which in CIF means "does not apply"."""
    pointed = [site for site in sites if {".", "-."} & set(site.coordinates)]
    # Hydrogen that was not located is often listed without coordinates.
    located = any(
        set(site.coordinates) != {"."} or not re.match(r"[HD](?![a-z])", site.symbol or site.label)
        for site in pointed
    )
    for site in sites:
        if "?" in site.coordinates or (not located and "." in site.coordinates):
            raise ValueError(f"site {site.label[:40]} has no position; give it three coordinates")
    if pointed:
        notes.append(f"a bare point is read as 0 in the sites {' '.join(site.label for site in pointed)}")
    return [
        site._replace(coordinates=["0" if word in (".", "-.") else word for word in site.coordinates])
        for site in sites
    ]


def _image_moment(
    label: str,
    moment: Float[np.ndarray, "3"] | None,
    operations: Operations,
    same: Bool[np.ndarray, " op"],
    cell: Float[np.ndarray, "3 3"],
) -> Float[np.ndarray, "3"]:
    if moment is None:
        return np.zeros(3)
    rotations = operations.rotations[same]
    signs = np.linalg.det(rotations) * operations.reversals[same]  # an axial vector, odd in time
    images = signs[:, None] * (rotations @ (moment @ np.linalg.inv(cell))) @ cell
    if np.linalg.norm(images.mean(axis=0)) < 0.99 * np.linalg.norm(moment):
        raise ValueError(f"the magnetic operations forbid the moment of site {label}; correct one of them")
    return images.mean(axis=0)
