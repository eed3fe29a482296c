"""The cell of a CIF and the operations that fill it."""

from contextlib import suppress

import numpy as np
from jaxtyping import Float

from .checks import checked_cell
from .cif_syntax import Block, column
from .fields import parse_number
from .limits import check_operation_count
from .rounding import parameter_errors
from .space_groups import (
    Operations,
    check_centrings,
    fits_cell,
    hall_operations,
    look_up_operations,
    metric_misfits,
    parse_operations,
    with_centrings,
)

_LENGTHS = [f"_cell_length_{axis}" for axis in "abc"]
_ANGLES = [f"_cell_angle_{angle}" for angle in ("alpha", "beta", "gamma")]


def cell_and_operations(
    block: Block, notes: list[str]
) -> tuple[Float[np.ndarray, "3 3"], Operations, Float[np.ndarray, "number 3 3"]]:
    """Also the rounding of the metric, which includes its distance from the stated symmetry."""
    if missing := [tag for tag in _LENGTHS if not column(block, tag)]:
        raise ValueError(f"the cell is missing or incomplete; add {', '.join(missing)}")
    words = [(column(block, tag) or ["90"])[0] for tag in _LENGTHS + _ANGLES]
    if not column(block, _ANGLES[2]) and not _fits(block, words) and _fits(block, [*words[:5], "120"]):
        words[5] = "120"
    cell = _cell(words)
    operations = _operations(block, cell)
    for index, tag in enumerate(_ANGLES, 3):
        if not column(block, tag) and _fits(block, [*words[:index], "95", *words[index + 1 :]]):
            if "?" in block.get(tag, []):
                raise ValueError(f"the cell is incomplete; give {tag} a value")
            notes.append(f"{tag} is missing and taken as 90 degrees")
    misfit = metric_misfits(operations, cell).mean(axis=0)
    return cell, operations, np.concatenate([parameter_errors(words, cell), [1.01 * misfit]])


def magnetic_operations(block: Block, kind: str = "operation") -> list[str]:
    return column(block, f"_space_group_symop_magn_{kind}_xyz")


def _cell(words: list[str]) -> Float[np.ndarray, "3 3"]:
    parameters = [parse_number(word) for word in words]
    return checked_cell(parameters[:3], parameters[3:])


def _fits(block: Block, words: list[str]) -> bool:
    with suppress(ValueError):
        _operations(block, _cell(words))
        return True
    return False


def _operations(block: Block, cell: Float[np.ndarray, "3 3"]) -> Operations:
    if any("_ssg_" in tag or "_fourier_" in tag for tag in block if "magn" in tag or "moment" in tag):
        raise ValueError("the magnetic structure is modulated; give a commensurate supercell")
    if formulas := magnetic_operations(block):
        centrings = magnetic_operations(block, "centering") or ["x,y,z"]
        check_operation_count(len(formulas) * len(centrings))
        operations = with_centrings(parse_operations(formulas), parse_operations(centrings))
    elif formulas := column(block, "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"):
        operations = parse_operations(formulas)
    elif column(block, "_space_group_magn_name_bns", "_space_group_magn_number_bns"):
        raise ValueError("the magnetic space group is only named; list _space_group_symop_magn_operation.xyz")
    elif hall := column(block, "_space_group_name_hall", "_symmetry_space_group_name_hall"):
        operations = hall_operations(hall[0])
    else:
        return look_up_operations(_group_name(block), cell)
    if not fits_cell(operations, cell):
        raise ValueError("the symmetry operations do not fit the cell; correct one of them")
    check_centrings(operations)
    return operations


def _group_name(block: Block) -> str:
    symbol = column(
        block, "_space_group_name_h-m_alt", "_space_group_name_h-m_full", "_symmetry_space_group_name_h-m"
    )
    number = column(block, "_space_group_it_number", "_symmetry_int_tables_number")
    name = (symbol or number or ["P 1"])[0]
    choice = column(block, "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
    return f"{name}:{choice[0]}" if choice and choice[0] in ("1", "2") and ":" not in name else name
