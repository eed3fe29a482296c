"""The periodic structure in an XSF file. ASE's reader fails on sections such as DIM-GROUP and INFO."""

import numpy as np

from .checks import check_atom_count, check_structure_count, missing_vacuum
from .fields import is_number, parse_count
from .labels import site_names
from .reading import Reading, named_atoms, parse_cell, parse_positions
from .text import Lines, content_lines

_DIMENSIONS = {"MOLECULE": 0, "POLYMER": 1, "SLAB": 2, "CRYSTAL": 3}


def parse_xsf(text: str) -> Reading:
    lines = content_lines(text.upper())
    section = _section(lines, "PRIMVEC", "the cell")
    vectors = [section.take("the lattice vectors").split() for _ in range(3)]
    cell = parse_cell(vectors)
    section = _section(lines, "PRIMCOORD", "the list of atoms")
    count = parse_count(section.take("the number of atoms").split()[0])
    check_atom_count(count)
    rows = [section.take(f"atom {atom + 1} of {count}").split() for atom in range(count)]
    following = section.peek().split()
    if len(following) >= 4 and all(map(is_number, following[1:])):
        raise ValueError("there are more positions than atoms counted; correct the number after PRIMCOORD")
    names = [row[0] for row in rows]
    atoms = named_atoms(names, np.zeros((count, 3)), cell)
    atoms.pbc = np.arange(3) < _dimension(lines)
    atoms.positions, rounding = parse_positions([row[1:] for row in rows], 1.0, cell, vectors)
    if fault := missing_vacuum(atoms):
        raise ValueError(f"{fault}, or write CRYSTAL if it is one")
    return Reading(atoms, rounding, site_names=site_names(names, atoms))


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
