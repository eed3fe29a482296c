"""The structure in a CIF or magnetic CIF file.

The sites are not left to ASE or gemmi, which guess elements and origins and drop doubled sites in silence.
"""

import re
from typing import NamedTuple

import numpy as np
from ase import Atoms
from jaxtyping import Bool, Float

from .checks import check_occupancy
from .cif_contents import (
    check_formula,
    check_formula_units,
    check_hydrogen,
    possible_elements,
    settle_elements,
    stated_formula,
)
from .cif_moments import site_moments
from .cif_symmetry import cell_and_operations, magnetic_operations
from .cif_syntax import UNKNOWN, Block, column, parse_blocks
from .fields import parse_coordinate, parse_number, parse_vector
from .lattices import wrapped
from .limits import check_atom_count, check_structure_count
from .reading import Reading
from .rounding import Rounding, position_errors
from .space_groups import Operations

SAME_IMAGE_DISTANCE = 0.02  # angstrom; symmetry images this close are one atom on a special position


class _Site(NamedTuple):
    label: str
    symbol: str  # empty if the file has none
    coordinates: list[str]


def parse_cif(text: str) -> Reading:
    blocks = [
        block for block in parse_blocks(text) if column(block, "_atom_site_fract_x", "_atom_site_cartn_x")
    ]
    check_structure_count(len(blocks))
    (block,) = blocks
    notes: list[str] = []
    fractional = bool(column(block, "_atom_site_fract_x"))
    sites = _sites(block, "fract" if fractional else "cartn", notes)
    cell, operations, cell_errors = cell_and_operations(block, notes)
    moments, magnetic = site_moments(block, cell), bool(magnetic_operations(block))
    has_symmetry = len(operations.rotations) > 1
    if moments and has_symmetry and not magnetic:
        raise ValueError("there are moments but no magnetic operations; list them, or give every atom in P 1")

    axes, inverse = cell if fractional else np.eye(3), np.linalg.inv(cell)
    errors = position_errors([site.coordinates for site in sites], axes, cell, fractional)
    images = []
    for site, error in zip(sites, errors):
        position = np.array(parse_vector(site.coordinates, parse_coordinate if fractional else parse_number))
        for image, same in _orbit(position if fractional else position @ inverse, operations, cell):
            moment = _image_moment(site.label, moments.get(site.label), operations, same, cell)
            images.append((site, image, moment, np.abs(operations.rotations[same]).mean(axis=0) @ error))
            check_atom_count(len(images))
    owners, positions, vectors, image_errors = zip(*images)

    formula = stated_formula(block)
    options = [
        possible_elements(site.symbol or site.label, formula)[: 1 if site.symbol else 2] for site in owners
    ]
    atoms = Atoms([elements[0] for elements in options], scaled_positions=positions, cell=cell, pbc=True)
    notes += settle_elements(atoms, [site.label for site in owners], options)
    notes += check_hydrogen(atoms, block, formula)
    if formula:
        check_formula(atoms, formula)
    if formula and not magnetic:  # there, Z often refers to the parent cell
        notes += check_formula_units(atoms, block, formula, has_symmetry)
    if moments:
        atoms.set_initial_magnetic_moments(np.array(vectors))
    return Reading(atoms, Rounding(cell_errors, np.array(image_errors)), notes)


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
    sites, dummies = [], []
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
    return sites


def _orbit(
    site: Float[np.ndarray, "3"], operations: Operations, cell: Float[np.ndarray, "3 3"]
) -> list[tuple[Float[np.ndarray, "3"], Bool[np.ndarray, " op"]]]:
    """Each distinct image, and the operations that lead there. Their mean makes a special position exact."""
    images = operations.rotations @ site + operations.translations
    remaining = np.ones(len(images), bool)
    orbit = []
    while remaining.any():
        first = images[remaining.argmax()]
        offsets = wrapped(images - first)
        same = remaining & (np.linalg.norm(offsets @ cell, axis=1) < SAME_IMAGE_DISTANCE)
        position = first + offsets[same].mean(axis=0)
        orbit.append((position - np.floor(position + 1e-12), same))
        check_atom_count(len(orbit))
        remaining &= ~same
    return orbit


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
