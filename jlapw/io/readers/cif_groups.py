"""Sites of a CIF that stand for a group of atoms, such as OH or CO3, whose positions the file may lack."""

import re
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from jlapw.atom.elements import HEAVIEST

from .fields import ELEMENTS
from .lattices import short_distances

_CHARGE = r"(?:\d?[+-]+|[+-]\d)?"
_HYDRIDES = (
    re.compile(rf"(?P<atom>[BCNOPS]|Al|Si)-?[HD](?P<count>\d?){_CHARGE}", re.I),
    re.compile(rf"[HD](?P<count>[2-4])(?P<atom>[CNOS])\d*{_CHARGE}", re.I),
)
_POLYATOMIC = re.compile(
    rf"(?:CN|NC|NO|SCN|NCS|OCN|NCO|CNO|[A-Z][a-z]?(?:O[2-4]|F[346])|(?:[A-Z][a-z]?\d*){{3,}}|(?:[A-Z][a-z]?\d+){{2}})"
    rf"{_CHARGE}"
)
_BOND = 0.85  # angstrom; how far beyond an atom's covalent radius its hydrogen may lie


def group_centre(symbol: str, elements: Sequence[str]) -> tuple[str, int] | None:
    """For a type symbol such as NH4: the element on the site, and its hydrogens. Refuses other groups.

    `elements` are those of the formula. They tell cobalt, written CO3, from carbonate.
    """
    text = re.sub(r"[\s()\[\]]", "", symbol)[:40]
    if re.match(r"wat", text, re.I):
        return "O", 2
    if single := re.fullmatch(rf"([A-Za-z]{{1,2}})\d*{_CHARGE}", text):
        element = ELEMENTS.get(single[1].capitalize())
        is_group = re.match(r"(CO3|PO4|[CN]D3)(?!\+)|ND4", text) and element not in elements
        if element and atomic_numbers[element] <= HEAVIEST and not is_group:
            return None
    for pattern in _HYDRIDES:
        if match := pattern.fullmatch(text):
            numbered = text[:2].upper() in ("OH", "OD") and match["count"] != "2"  # OH3 is the third hydroxyl
            return match["atom"].capitalize(), 1 if numbered else int(match["count"] or 1)
    if _POLYATOMIC.fullmatch(text) and set(re.findall(r"[A-Z][a-z]?", text)) <= ELEMENTS.keys():
        lacking = (
            "hydrogen too" if re.search(r"[HD](?![a-z])", text) else "with its element as the type symbol"
        )
        raise ValueError(f"the type symbol {text} is a group of atoms; give each atom a site, {lacking}")
    return None


def check_groups(atoms: Atoms, names: list[str], hydrogens: Sequence[int]) -> None:
    """A group's site may be just its central atom, if the hydrogens have sites of their own.

    The label H2O is water if it is bonded to nothing, and else the hydrogen of O2.
    """
    waters = [bool(re.match(r"[HD][23]O", name)) for name in names] & (atoms.numbers == 1)
    if not (any(hydrogens) or waters.any()):
        return
    distances = short_distances(atoms)
    bonded = distances < covalent_radii[atoms.numbers][:, None] + _BOND
    found = (bonded & (atoms.numbers == 1)).sum(axis=1)
    for atom in np.flatnonzero((found < hydrogens) | (waters & ~bonded.any(axis=0))):
        raise ValueError(
            f"{names[atom][:40]} implies hydrogen atoms that have no site; add the positions of the H atoms"
        )
