"""The periodic structure in an XSF file. ASE's reader fails on sections such as DIM-GROUP and INFO."""

import numpy as np
from ase import Atoms

from .checks import check_cell, missing_vacuum
from .fields import is_number, parse_count, parse_element, parse_vector
from .labels import site_names
from .limits import check_atom_count, check_structure_count
from .masses import set_named_isotopes
from .reading import Reading
from .rounding import Rounding, position_errors, vector_errors
from .text import Lines, content_lines

_DIMENSIONS = {"MOLECULE": 0, "POLYMER": 1, "SLAB": 2, "CRYSTAL": 3}


def parse_xsf(text: str) -> Reading:
    lines = content_lines(text.upper())
    section = _section(lines, "PRIMVEC", "the cell")
    vectors = [section.take("the lattice vectors").split() for _ in range(3)]
    cell = np.array([parse_vector(words) for words in vectors])
    check_cell(cell)
    section = _section(lines, "PRIMCOORD", "the list of atoms")
    count = parse_count(section.take("the number of atoms").split()[0])
    check_atom_count(count)
    rows = [section.take(f"atom {atom + 1} of {count}").split() for atom in range(count)]
    following = section.take("").split() if section else []
    if len(following) >= 4 and all(map(is_number, following[1:])):
        raise ValueError("there are more positions than atoms counted; correct the number after PRIMCOORD")
    symbols = [parse_element(row[0]) for row in rows]
    coordinates = [row[1:] for row in rows]
    periodic = np.arange(3) < _dimension(lines)
    atoms = Atoms(symbols, [parse_vector(words) for words in coordinates], cell=cell, pbc=periodic)
    if fault := missing_vacuum(atoms):
        raise ValueError(f"{fault}, or write CRYSTAL if it is one")
    errors = position_errors(coordinates, np.eye(3), cell, fractional=False)
    names = [row[0] for row in rows]
    set_named_isotopes(atoms, names)
    return Reading(atoms, Rounding(vector_errors(vectors, cell), errors), site_names=site_names(names, atoms))


def _dimension(lines: list[str]) -> int:
    for line, following in zip(lines, lines[1:]):
        if line in _DIMENSIONS:
            return _DIMENSIONS[line]
        if line == "DIM-GROUP":
            return parse_count(following.split()[0])
    return 3


def _section(lines: list[str], keyword: str, meaning: str) -> Lines:
    starts = [index for index, line in enumerate(lines) if line.startswith(keyword)]
    if not starts:
        raise ValueError(f"{meaning} is missing; add a {keyword} section")
    check_structure_count(len(starts))
    return Lines(lines[starts[0] + 1 :])
