"""The periodic structure in an XSF file. ASE's reader fails on sections such as DIM-GROUP and INFO."""

from ase import Atoms

from .fields import is_number, parse_count, parse_element, parse_vector
from .limits import check_atom_count, check_structure_count
from .text import Lines, content_lines


def parse_xsf(text: str) -> Atoms:
    lines = content_lines(text.upper())
    vectors = _section(lines, "PRIMVEC", "the cell")
    cell = [parse_vector(vectors.take("the lattice vectors").split()) for _ in range(3)]
    coordinates = _section(lines, "PRIMCOORD", "the list of atoms")
    count = parse_count(coordinates.take("the number of atoms").split()[0])
    check_atom_count(count)
    rows = [coordinates.take(f"atom {atom + 1} of {count}").split() for atom in range(count)]
    following = coordinates.take("").split() if coordinates else []
    if len(following) >= 4 and all(map(is_number, following[1:])):
        raise ValueError("there are more positions than atoms counted; correct the number after PRIMCOORD")
    return Atoms([parse_element(row[0]) for row in rows], [parse_vector(row[1:]) for row in rows], cell=cell)


def _section(lines: list[str], keyword: str, meaning: str) -> Lines:
    starts = [index for index, line in enumerate(lines) if line.startswith(keyword)]
    if not starts:
        raise ValueError(f"{meaning} is missing; add a {keyword} section")
    check_structure_count(len(starts))
    return Lines(lines[starts[0] + 1 :])
