"""The atoms of a pw.x input that gives a space group and its inequivalent sites."""

import re
from pathlib import Path
from typing import NamedTuple

import gemmi
import numpy as np

from .checks import check_atom_count
from .espresso_lattices import conventional_vectors
from .espresso_syntax import evaluate_position
from .lattices import Matrix, Vector, Vectors
from .rounding import position_errors
from .space_groups import Operations, from_gemmi, parse_operations

_IBRAV = {
    "triclinic": {"P": 14},
    "monoclinic": {"P": 12, "B": 13, "C": 13},
    "orthorhombic": {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    "tetragonal": {"P": 6, "I": 7},
    "trigonal": {"P": 4, "R": 5},
    "hexagonal": {"P": 4},
    "cubic": {"P": 1, "F": 2, "I": 3},
}
# With unique axis c, pw.x centres the face B and glides along b, where the International Tables have A and a.
_UNIQUE_C = "P112 P1121 B112 P11m P11b B11m B11b P112/m P1121/m B112/m P112/b P1121/b B112/b".split()  # noqa: SIM905
_HEXAGONAL_TO_RHOMBOHEDRAL = np.array([[1, -1, 0], [0, 1, -1], [1, 1, 1]])  # obverse


class Group(NamedTuple):
    number: int
    setting: str  # "b" or "c", "1" or "2", "H" or "R"; empty if there is one only
    ibrav: int
    operations: Operations


def find_group(system: dict[str, float], unique_b: bool, rhombohedral: bool) -> Group:
    number = system["space_group"]
    origin = system.get("origin_choice", 1)
    if number not in range(1, 231):
        raise ValueError(f"space_group = {number:g} is no space group; give its number, from 1 to 230")
    if origin not in (1, 2):
        raise ValueError(f"origin_choice is {origin:g}; give 1 or 2")
    number = int(number)
    group = gemmi.find_spacegroup_by_number(number)
    setting = ""
    if 3 <= number <= 15:
        setting = "b" if unique_b else "c"
        group = group if unique_b else gemmi.find_spacegroup_by_name(_UNIQUE_C[number - 3])
    elif group.ext in ("1", "2", "H", "R"):
        setting = str(int(origin)) if group.ext.isdigit() else "R" if rhombohedral else "H"
        group = gemmi.find_spacegroup_by_name(f"{group.hm}:{setting}")
    ibrav = _IBRAV[group.crystal_system_str()][group.hm[0]] * (-1 if setting == "b" else 1)
    if system.get("ibrav", ibrav) not in (ibrav, -1):
        raise ValueError(f"space_group = {number} needs ibrav = {ibrav} here; correct ibrav or remove it")
    return Group(number, setting, ibrav, from_gemmi(group.operations()))


def lattice_parameters(group: Group, system: dict[str, float], notes: list[str]) -> dict[str, float]:
    """Those of `ibrav`. Sites on hexagonal axes often come with the hexagonal a and c, which pw.x misreads.

    With r = c / a, the rhombohedron has the edge a sqrt(3 + r^2) / 3 and cos(alpha) = (2 r^2 - 3) / (2 r^2 + 6).
    """
    ratio = system.get("c", 0) / system["a"] if system.get("a") else system.get("celldm(3)", 0)
    stated_cosine = system.get("cosab" if system.get("a") else "celldm(4)", -0.5)
    if group.setting != "H" or ratio <= 0 or stated_cosine != -0.5:
        return system | {"ibrav": group.ibrav}
    notes.append("a and c are read as those of the hexagonal cell, though pw.x wants the rhombohedral ones")
    edge = np.sqrt(3 + ratio**2) / 3
    cosine = (2 * ratio**2 - 3) / (2 * ratio**2 + 6)
    lengths = {name: system[name] * edge for name in ("a", "celldm(1)") if name in system}
    return system | lengths | {"ibrav": 5, "cosab": cosine, "celldm(4)": cosine}


def fill_cell(group: Group, rows: list[list[str]], cell: Matrix) -> tuple[list[list[str]], Vectors, Vectors]:
    """For each atom of the primitive cell: its species and flags, its Cartesian position and its rounding."""
    hexagonal = group.setting == "H"
    axes = _HEXAGONAL_TO_RHOMBOHEDRAL @ cell if hexagonal else conventional_vectors(group.ibrav, cell)
    if not group.operations.fit(axes):
        raise ValueError(f"space_group = {group.number} does not fit the cell; correct one of them")
    change = axes @ np.linalg.inv(cell)  # fractions of the axes, to fractions of the primitive vectors
    rotations = change.T @ group.operations.rotations @ np.linalg.inv(change.T)
    operations = Operations(rotations, group.operations.translations @ change, group.operations.reversals)
    atoms = []
    positions = []
    errors = []
    for row in rows:
        site, error, multiplicity, flags = _site(group, row[1:], axes)
        images = operations.orbit(site @ change, cell)
        found = round(len(images) * abs(np.linalg.det(change)))
        if multiplicity not in (None, found):
            raise ValueError(
                f"the position {' '.join(row)[:60]!r} gives {found} atoms in the conventional cell; "
                "correct its Wyckoff symbol or its coordinates"
            )
        for image, same in images:
            atoms.append([row[0], *flags])
            positions.append(image @ cell)
            errors.append(np.abs(rotations[same]).mean(axis=0) @ (error @ np.abs(change)))
        check_atom_count(len(atoms))
    return atoms, np.array(positions), np.array(errors)


def _site(group: Group, words: list[str], axes: Matrix) -> tuple[Vector, Vector, int | None, list[str]]:
    """From "x y z" or from "8g x": the position, its rounding, the stated multiplicity, and if_pos."""
    formula = "x,y,z"
    multiplicity = None
    if words and (symbol := re.fullmatch(r"(\d{0,3})([A-Za-z])", words[0])):
        formula = _formula(group, symbol[2])
        multiplicity = int(symbol[1]) if symbol[1] else None
        words = words[1:]
        free = [axis for axis in "xyz" if axis in formula]
        if len(words) not in (len(free), len(free) + 3):
            wanted = " and ".join(free) or "no coordinate"
            raise ValueError(f"the Wyckoff position {symbol[0]} is at {formula}; follow it with {wanted}")
        given = iter(words)
        words = [next(given) if axis in free else "0" for axis in "xyz"] + list(given)
    (matrix,), (shift,), _ = parse_operations([formula])
    position = matrix @ evaluate_position(words, fractional=True) + shift
    (error,) = position_errors([words], axes, axes, fractional=True)
    return position, np.abs(matrix) @ error, multiplicity, words[3:6]


def _formula(group: Group, letter: str) -> str:
    if group.setting == "c" and "b" in (name := _UNIQUE_C[group.number - 3]).lower():
        raise ValueError(
            f"Wyckoff letters are ambiguous in pw.x's setting {name}; give x, y and z, or set uniqueb = .true."
        )
    positions = wyckoff_positions(group.number, group.setting)
    if letter == "A" and len(positions) > 26:  # the 27th of Pmmm
        return positions[26]
    if (index := ord(letter.lower()) - ord("a")) >= len(positions):
        raise ValueError(f"space group {group.number} has no Wyckoff position {letter}; correct the letter")
    return positions[index]


def wyckoff_positions(number: int, setting: str) -> list[str]:
    """`setting` is the unique axis, the origin choice, "H" or "R" for the axes, or empty.

    spglib can name the letter of a position, but not the position of a letter.
    """
    key = f"{number}:{setting}" if setting else number
    table = Path(__file__).with_name("wyckoff.txt").read_text()
    return re.findall(rf"(?m)^{key} (.*(?:\n .*)*)", table)[0].split()
