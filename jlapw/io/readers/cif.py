"""The structure in a CIF file.

ASE's reader is not used: it takes SI for sulphur, drops doubled sites and assumes origin choice 1.
"""

import numpy as np
from ase import Atoms

from .checks import check_occupancy, checked_cell
from .cif_syntax import Block, parse_blocks
from .fields import parse_coordinate, parse_element, parse_number, parse_vector
from .limits import check_atom_count, check_structure_count
from .space_groups import Operations, fits_cell, look_up_operations, parse_operations

SAME_IMAGE_DISTANCE = 0.02  # angstrom; symmetry images this close are one atom on a special position

_UNKNOWN = ("?", ".", "")


def parse_cif(text: str) -> Atoms:
    blocks = [
        block for block in parse_blocks(text) if _column(block, "_atom_site_fract_x", "_atom_site_cartn_x")
    ]
    check_structure_count(len(blocks))
    (block,) = blocks
    if any(tag.startswith(("_atom_site_moment", "_space_group_symop_magn")) for tag in block):
        raise ValueError("magnetic CIF is not supported; use extended XYZ with a column initial_magmoms")
    labels = _column(block, "_atom_site_type_symbol", "_atom_site_label")
    if not labels:
        raise ValueError("the sites have no elements; add the column _atom_site_type_symbol")
    check_atom_count(len(labels))
    for label, occupancy in zip(labels, _column(block, "_atom_site_occupancy")):
        if occupancy not in _UNKNOWN:
            check_occupancy(label, parse_number(occupancy))

    cell = _cell(block)
    operations = _operations(block, cell)
    symbols: list[str] = []
    positions: list[np.ndarray] = []
    for label, site in zip(labels, _sites(block, cell, len(labels))):
        orbit = _orbit(site, operations, cell)
        symbols += [parse_element(label)] * len(orbit)
        positions += orbit
        check_atom_count(len(symbols))
    return Atoms(symbols, scaled_positions=positions, cell=cell)


def _column(block: Block, *tags: str) -> list[str]:
    """The values of the first of the tags that has known ones."""
    columns = (block.get(tag, []) for tag in tags)
    return next((column for column in columns if any(value not in _UNKNOWN for value in column)), [])


def _cell(block: Block) -> np.ndarray:
    tags = [f"_cell_length_{axis}" for axis in "abc"]
    tags += [f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]
    if missing := [tag for tag in tags if not _column(block, tag)]:
        raise ValueError(f"the cell is missing or incomplete; add {', '.join(missing)}")
    parameters = [parse_number(block[tag][0]) for tag in tags]
    return checked_cell(parameters[:3], parameters[3:])


def _sites(block: Block, cell: np.ndarray, count: int) -> np.ndarray:
    kind = "fract" if _column(block, "_atom_site_fract_x") else "cartn"
    columns = [block.get(f"_atom_site_{kind}_{axis}", []) for axis in "xyz"]
    if any(len(column) != count for column in columns):
        raise ValueError(f"coordinates are missing; give every site _atom_site_{kind}_x, _y and _z")
    if kind == "fract":
        return np.array([parse_vector(list(row), parse_coordinate) for row in zip(*columns)])
    return np.array([parse_vector(list(row)) for row in zip(*columns)]) @ np.linalg.inv(cell)


def _operations(block: Block, cell: np.ndarray) -> Operations:
    if formulas := _column(block, "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"):
        operations = parse_operations(formulas)
        if not fits_cell(operations, cell):
            raise ValueError("the symmetry operations do not fit the cell; correct one of them")
        return operations
    if hall := _column(block, "_space_group_name_hall", "_symmetry_space_group_name_hall"):
        return look_up_operations(f"Hall: {hall[0]}", cell)
    symbol = _column(
        block, "_space_group_name_h-m_alt", "_space_group_name_h-m_full", "_symmetry_space_group_name_h-m"
    )
    number = _column(block, "_space_group_it_number", "_symmetry_int_tables_number")
    name = (symbol or number or ["P 1"])[0]
    choice = _column(block, "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    if choice and choice[0] in ("1", "2") and ":" not in name:
        name += f":{choice[0]}"
    return look_up_operations(name, cell)


def _orbit(site: np.ndarray, operations: Operations, cell: np.ndarray) -> list[np.ndarray]:
    """The distinct images of a site. Averaging those that coincide makes a special position exact."""
    rotations, translations = operations
    images = rotations @ site + translations
    orbit = []
    while len(images):
        offsets = images - images[0]
        offsets -= np.rint(offsets)
        same = np.linalg.norm(offsets @ cell, axis=1) < SAME_IMAGE_DISTANCE
        position = images[0] + offsets[same].mean(axis=0)
        orbit.append(position - np.floor(position + 1e-12))
        check_atom_count(len(orbit))
        images = images[1:][~same[1:]]
    return orbit
