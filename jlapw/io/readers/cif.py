"""The structure in a CIF or magnetic CIF file.

The sites are not left to ASE or gemmi, which guess elements and origins and drop doubled sites in silence.
"""

import re

import numpy as np
from ase import Atoms
from jaxtyping import Bool

from .checks import check_atom_count, check_occupancy, check_structure, check_structure_count
from .cif_contents import Site, set_elements
from .cif_symmetry import cell_and_operations, magnetic_operations
from .cif_syntax import UNKNOWN, Block, column, parse_blocks
from .fields import parse_number, parse_position
from .lattices import Matrix, Vector, is_same_crystal
from .moments import from_angles, unit_vectors
from .reading import Reading
from .rounding import Rounding, position_errors
from .space_groups import Operations

_MAX_BLOCKS = 4  # a database gives the published, the standard and the reduced cell
_COMPONENTS = {"crystalaxis": "xyz", "cartn": "xyz", "spherical": ("modulus", "polar", "azimuthal")}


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
    used = names[0][:60]
    first.notes.append(f"the {len(blocks)} blocks hold one crystal, and the cell of data_{used} is used")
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
    moments = _site_moments(block, cell)
    has_symmetry = len(operations.rotations) > 1
    if moments and has_symmetry and not magnetic_operations(block):
        raise ValueError("there are moments but no magnetic operations; list them, or give every atom in P 1")

    axes = cell if fractional else np.eye(3)
    inverse = np.linalg.inv(cell)
    errors = position_errors([site.coordinates for site in sites], axes, cell, fractional)
    images = []
    for site, error in zip(sites, errors):
        position = np.array(parse_position(site.coordinates, fractional))
        for image, same in operations.orbit(position if fractional else position @ inverse, cell):
            moment = _image_moment(site.label, moments.get(site.label), operations, same, cell)
            images.append((site, image, moment, np.abs(operations.rotations[same]).mean(axis=0) @ error))
            check_atom_count(len(images))
    owners, positions, vectors, image_errors = zip(*images)

    atoms = Atoms(scaled_positions=positions, cell=cell, pbc=True)
    notes += set_elements(atoms, owners, block, has_symmetry)
    if moments:
        atoms.set_initial_magnetic_moments(np.array(vectors))
    names = [site.label for site in owners] if column(block, "_atom_site_label") else None
    names = names and ["" if name in UNKNOWN else name for name in names]
    return Reading(atoms, Rounding(cell_errors, np.array(image_errors)), notes, names)


def _sites(block: Block, kind: str, notes: list[str]) -> list[Site]:
    """Those that hold an atom."""
    labels = column(block, "_atom_site_label", "_atom_site_type_symbol")
    if not labels:
        raise ValueError("the sites have no elements; add the column _atom_site_type_symbol")
    coordinates = [block.get(f"_atom_site_{kind}_{axis}", []) for axis in "xyz"]
    if any(len(values) != len(labels) for values in coordinates):
        raise ValueError(f"coordinates are missing; give every site _atom_site_{kind}_x, _y and _z")
    blank = [""] * len(labels)
    others = [block.get(f"_atom_site_{tag}", []) + blank for tag in ("type_symbol", "occupancy", "calc_flag")]
    sites = []
    dummies = []
    for label, symbol, occupancy, flag, *words in zip(labels, *others, *coordinates):
        symbol = "" if symbol in UNKNOWN else symbol
        share = 1 if occupancy in UNKNOWN else parse_number(occupancy)
        # Q marks a peak of the residual density.
        named_dummy = re.fullmatch(r"(q|dum|dummy)\d*", (symbol or label).lower())
        if named_dummy or flag.lower() == "dum" or share == 0:
            dummies.append(label)
        else:
            check_occupancy(label, share)
            sites.append(Site(label, symbol, words))
    check_atom_count(len(sites))
    if dummies:
        notes.append(f"dummy or empty sites are left out: {' '.join(dummies)}")
    _fill_in_zeros(sites, notes)
    return sites


def _fill_in_zeros(sites: list[Site], notes: list[str]) -> None:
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
        site.coordinates[:] = ["0" if word in (".", "-.") else word for word in site.coordinates]
    if pointed:
        notes.append(f"a bare point is read as 0 in the sites {' '.join(site.label for site in pointed)}")


def _site_moments(block: Block, cell: Matrix) -> dict[str, Vector]:
    """Cartesian vectors in Bohr magnetons, by the label of their site."""
    if not column(block, *(tag for tag in block if "_atom_site_moment" in tag and not tag.endswith("label"))):
        return {}
    sites = column(block, "_atom_site_label")
    labels = column(block, "_atom_site_moment_label") or sites
    if not labels or set(labels) - set(sites) or len(set(labels)) < len(labels):
        raise ValueError("the moments do not match the sites; give each the _atom_site_label of one site")
    for kind, components in _COMPONENTS.items():
        tags = [f"_atom_site_moment_{kind}_{component}" for component in components]
        if column(block, *tags) and all(len(block.get(tag, [])) == len(labels) for tag in tags):
            values = np.array([[0 if x in UNKNOWN else parse_number(x) for x in block[tag]] for tag in tags])
            axes = unit_vectors(cell) if kind == "crystalaxis" else np.eye(3)
            return dict(zip(labels, from_angles(*values) if kind == "spherical" else values.T @ axes))
    raise ValueError("the moments lack components; give _atom_site_moment.crystalaxis_x, _y and _z")


def _image_moment(
    label: str, moment: Vector | None, operations: Operations, same: Bool[np.ndarray, " op"], cell: Matrix
) -> Vector:
    """The mean of s det(R) R m over the operations that lead to one image, with s = -1 for time reversal."""
    if moment is None:
        return np.zeros(3)
    rotations = operations.rotations[same]
    signs = np.linalg.det(rotations) * operations.reversals[same]
    images = signs[:, None] * (rotations @ (moment @ np.linalg.inv(cell))) @ cell
    if np.linalg.norm(images.mean(axis=0)) < 0.99 * np.linalg.norm(moment):
        raise ValueError(f"the magnetic operations forbid the moment of site {label}; correct one of them")
    return images.mean(axis=0)
