"""The structure in CASTEP's .cell file."""

import re
from itertools import takewhile

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixedLine, FixedPlane
from ase.units import Bohr

from .checks import check_atom_count, check_occupancy, checked_cell
from .fields import Rows, parse_count, parse_element, parse_number, parse_position, parse_vector
from .labels import label_species
from .masses import named_mass, set_masses
from .reading import Reading, parse_cell
from .rounding import rounding_of_values

_UNITS = {"ang": 1.0, "angstrom": 1.0, "bohr": Bohr, "a0": Bohr, "m": 1e10, "cm": 1e8, "nm": 10.0, "pm": 0.01}


def _block(text: str, name: str) -> Rows:
    """The words of each of its lines; none if it is absent."""
    _, *parts = re.split(rf"(?im)^[ \t]*%[ \t]*block[ \t]+{name}\b", text)
    if not parts:
        return []
    lines, _, rest = parts[0].partition("%")
    if len(parts) > 1 or not re.match(r"(?i)[ \t]*end[ _]?block", rest):
        raise ValueError(f"the block {name} is given twice or has no %endblock; correct it")
    return [words for line in lines.split("\n") if (words := re.sub(r",(?!\d)", " ", line).split())]


def _lengths(rows: Rows) -> tuple[float, Rows]:
    """The unit in angstrom, and the rows after it."""
    if not rows or len(rows[0]) > 1:
        return 1.0, rows
    if rows[0][0].lower() not in _UNITS:
        raise ValueError(f"unknown unit {rows[0][0][:40]!r}; use one of {', '.join(_UNITS)}")
    return _UNITS[rows[0][0].lower()], rows[1:]


def _keyword(words: list[str], names: str) -> list[float]:
    """The numbers after SPIN= or the like, in any case."""
    _, *after = re.split(rf"(?i)(?<!\S)(?:{names})\b", " ".join(words))
    values = takewhile(lambda word: not word[0].isalpha(), re.sub(r"[=:()]", " ", "".join(after)).split())
    return [parse_number(word) for word in values]


def _constraints(rows: Rows, names: list[str]) -> list[FixAtoms | FixedLine | FixedPlane]:
    """Each line forbids one direction to one atom. Lines that share a number join atoms, and are left out."""
    forbidden: dict[int, list[list[str]]] = {}
    numbers = [row[0] for row in rows]
    for _, name, index, *direction in (row for row in rows if len(row) == 6 and numbers.count(row[0]) == 1):
        own = [atom for atom, each in enumerate(names) if each.lower() == name.lower()]
        if not 0 < parse_count(index) <= len(own):
            raise ValueError(f"a constraint names atom {index} of {name[:40]}, which is absent; correct it")
        forbidden.setdefault(own[int(index) - 1], []).append(direction)
    constraints: list[FixAtoms | FixedLine | FixedPlane] = []
    for atom, directions in forbidden.items():
        _, sizes, axes = np.linalg.svd([parse_vector(words) for words in directions])
        if rank := np.count_nonzero(sizes > 1e-8):
            by_rank = FixedPlane(atom, axes[0]), FixedLine(atom, axes[2]), FixAtoms([atom])
            constraints.append(by_rank[rank - 1])
    return constraints


def parse_castep(text: str) -> Reading:
    text = re.sub(r"(?im)[#!;].*|^[ \t]*comment\b.*", "", text)
    vectors = _block(text, "lattice_cart")
    unit, rows = _lengths(vectors or _block(text, "lattice_abc"))
    if len(rows) != (3 if vectors else 2):
        raise ValueError("the cell is missing; give lattice_cart with three lines, or lattice_abc with two")
    table = np.array([parse_vector(words) for words in rows])
    cell = parse_cell(rows, unit) if vectors else checked_cell((unit * table[0]).tolist(), table[1].tolist())
    absolute = _block(text, "positions_abs")
    unit, rows = _lengths(absolute or _block(text, "positions_frac"))
    check_atom_count(len(rows))
    positions = np.array([parse_position(words[1:], fractional=not absolute) for words in rows])
    names = [words[0] for words in rows]
    symbols = [parse_element(name.partition(":")[0]) for name in names]
    atoms = Atoms(symbols, unit * positions if absolute else positions @ cell, cell=cell, pbc=True)
    species = list(dict.fromkeys(name.capitalize() for name in names))
    label_species(atoms, [species.index(name.capitalize()) for name in names], species)
    masses = {row[0].lower(): parse_number(row[1]) for row in _block(text, "species_mass") if len(row) > 1}
    isotopes = [masses.get(name.lower(), named_mass(name, symbol)) for name, symbol in zip(names, symbols)]
    set_masses(atoms, isotopes)
    atoms.set_constraint(_constraints(_block(text, "ionic_constraints"), names))

    for name, *words in rows:
        check_occupancy(name, [1.0, *_keyword(words, "mixture")][-1])
    spins = [_keyword(words[4:], "spin|magmom") for words in rows]
    if any(len(spin) not in (0, 1, 3) for spin in spins):
        raise ValueError("a SPIN has neither one component nor three; correct it")
    moments = np.array([[0.0] * (3 - len(spin)) + spin for spin in spins])
    if moments.any():
        atoms.set_initial_magnetic_moments(moments)
    return Reading(atoms, rounding_of_values(atoms))
