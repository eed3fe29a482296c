"""The cell of a CIF and the operations that fill it."""

from contextlib import suppress

import numpy as np

from .checks import checked_cell
from .cif_syntax import Block, column, first_value
from .fields import parse_number
from .lattices import Matrices, Matrix
from .rounding import parameter_errors
from .space_groups import Operations, hall_operations, look_up_operations, parse_operations, with_centrings

_LENGTHS = [f"_cell_length_{axis}" for axis in "abc"]
_ANGLES = [f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]
_SYMBOLS = "_space_group_name_h-m_alt", "_space_group_name_h-m_full", "_symmetry_space_group_name_h-m"
_NUMBERS = "_space_group_it_number", "_symmetry_int_tables_number"


def cell_and_operations(block: Block, notes: list[str]) -> tuple[Matrix, Operations, Matrices]:
    """Also the rounding of the metric, which includes its distance from the stated symmetry."""
    if missing := [tag for tag in _LENGTHS if not column(block, tag)]:
        raise ValueError(f"the cell is missing or incomplete; add {', '.join(missing)}")
    words = [first_value(block, tag, default="90") for tag in _LENGTHS + _ANGLES]
    if not column(block, _ANGLES[2]) and not _fits(block, words) and _fits(block, [*words[:5], "120"]):
        words[5] = "120"
    cell = _cell(words)
    operations = _operations(block, cell)
    for index, tag in enumerate(_ANGLES, 3):
        if not column(block, tag) and _fits(block, [*words[:index], "95", *words[index + 1 :]]):
            if "?" in block.get(tag, []):
                raise ValueError(f"the cell is incomplete; give {tag} a value")
            notes.append(f"{tag} is missing and taken as 90 degrees")
    misfit = operations.metric_misfits(cell).mean(axis=0)
    return cell, operations, np.concatenate([parameter_errors(words, cell), [1.01 * misfit]])


def magnetic_operations(block: Block, kind: str = "operation") -> list[str]:
    return column(block, f"_space_group_symop_magn_{kind}_xyz")


def _cell(words: list[str]) -> Matrix:
    parameters = [parse_number(word) for word in words]
    return checked_cell(parameters[:3], parameters[3:])


def _fits(block: Block, words: list[str]) -> bool:
    with suppress(ValueError):
        _operations(block, _cell(words))
        return True
    return False


def _operations(block: Block, cell: Matrix) -> Operations:
    if any("_ssg_" in tag or "_fourier_" in tag for tag in block if "magn" in tag or "moment" in tag):
        raise ValueError("the magnetic structure is modulated; give a commensurate supercell")
    if formulas := magnetic_operations(block):
        operations = with_centrings(formulas, magnetic_operations(block, "centering") or ["x,y,z"])
    elif formulas := column(block, "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"):
        operations = parse_operations(formulas)
    elif column(block, "_space_group_magn_name_bns", "_space_group_magn_number_bns"):
        raise ValueError("the magnetic space group is only named; list _space_group_symop_magn_operation.xyz")
    elif hall := column(block, "_space_group_name_hall", "_symmetry_space_group_name_hall"):
        operations = hall_operations(hall[0])
    else:
        return look_up_operations(_group_name(block), cell)
    if not operations.fit(cell):
        raise ValueError("the symmetry operations do not fit the cell; correct one of them")
    operations.check_centrings()
    return operations


def _group_name(block: Block) -> str:
    name = first_value(block, *_SYMBOLS, *_NUMBERS, default="P 1")
    choice = first_value(block, "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    return f"{name}:{choice}" if choice in ("1", "2") and ":" not in name else name
