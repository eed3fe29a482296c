"""The structure in a POSCAR file."""

import re
from itertools import takewhile

import numpy as np
from ase import Atoms

from jlapw.system.sites import constraints_from_fixed

from .checks import check_cell
from .fields import (
    is_number,
    parse_coordinate,
    parse_count,
    parse_element,
    parse_logical,
    parse_number,
    parse_vector,
)
from .limits import MAX_ATOMS, check_atom_count, check_structure_count
from .masses import set_named_isotopes
from .poscar_elements import find_elements, is_name, name_atoms
from .reading import Reading
from .rounding import Rounding, position_errors, vector_errors
from .text import Lines, content_lines

_PER_LINE = 20  # VASP wraps its lines of elements and counts after so many


def parse_poscar(text: str) -> Reading:
    title, _, body = text.partition("\n")
    lines = Lines(content_lines(body))
    scale = _scale(lines.take("the scale factor"))
    vectors = [lines.take("the lattice vectors").split() for _ in range(3)]
    cell = np.array([parse_vector(words) for words in vectors])
    check_cell(cell)
    if scale[0] < 0:  # a volume
        scale = [float(np.cbrt(-scale[0] / abs(np.linalg.det(cell))))]
    cell *= scale
    check_cell(cell)
    names, counts = _species(lines)

    mode = lines.take("the positions").lower()
    selective = mode.startswith("s")
    if selective:
        mode = lines.take("the positions").lower()
    if not mode[0].isalpha():
        raise ValueError("the kind of coordinates is not stated; put Direct or Cartesian above the positions")
    fractional = not mode.startswith(("c", "k"))
    commented = [line for line in body.split("\n") if content_lines(line)][-len(lines.rest()) :]
    rows = [lines.take(f"atom {atom + 1} of {sum(counts)}").split() for atom in range(sum(counts))]
    coordinates = [parse_vector(words, parse_coordinate if fractional else parse_number) for words in rows]
    _check_rest(body, lines.rest())

    words, notes = find_elements(names, counts, commented[: len(rows)], title)
    axes = cell if fractional else np.eye(3) * scale
    atoms = Atoms([parse_element(word) for word in words], coordinates @ axes, cell=cell, pbc=True)
    set_named_isotopes(atoms, words)
    site_names = name_atoms(atoms, names, counts, commented[: len(rows)])
    if selective:
        fixed = [_fixed(words[3:6], atom) for atom, words in enumerate(rows, 1)]
        atoms.set_constraint(constraints_from_fixed(fixed, "cell"))
    rounding = Rounding(vector_errors(vectors, cell), position_errors(rows, axes, cell, fractional))
    return Reading(atoms, rounding, notes, site_names)


def _scale(line: str) -> list[float]:
    first, *others = line.split()
    scale = [parse_number(word) for word in (first, *takewhile(is_number, others))]
    if 0 in scale or not (len(scale) == 1 or len(scale) == 3 and min(scale) > 0):
        raise ValueError(f"bad scale factor {line[:40]!r}; give one non-zero number or three positive ones")
    return scale


def _species(lines: Lines) -> tuple[list[str], list[int]]:
    """The line of elements, which VASP 4 does not have, and the counts."""
    words = lines.take("the elements").split()
    names = [] if is_number(words[0]) else words
    if names:
        while lines and len(names) <= MAX_ATOMS and all(is_name(x) or x == "T" for x in lines.peek().split()):
            names += lines.take("the elements").split()
        words = lines.take("the atom counts").split()
    counts = [parse_count(word) for word in takewhile(is_number, words)]
    while len(counts) < len(names) or (not names and len(words) == _PER_LINE):
        words = list(takewhile(is_number, lines.peek().split()))
        if not words or not all(map(str.isdigit, words)):
            break
        lines.take("the atom counts")
        counts += map(parse_count, words)
    if names and len(names) != len(counts):
        raise ValueError("the elements do not match the atom counts; put one symbol above each count")
    check_atom_count(sum(counts))
    return names, counts


def _fixed(words: list[str], atom: int) -> list[bool]:
    if len(words) < 3:
        raise ValueError(f"atom {atom} lacks its selective-dynamics flags; add three of T or F")
    return [not parse_logical(word) for word in words]


def _check_rest(body: str, rest: list[str]) -> None:
    """Velocities may follow the positions, after a blank line or a heading."""
    check_structure_count(1 + sum(line.lower().startswith(("direct", "cartesian")) for line in rest[1:]))
    if rest and is_number(rest[0].split()[0]):
        paragraphs = re.split(r"\n[ \t]*\n", body)
        if not any(content_lines(paragraph)[:1] == rest[:1] for paragraph in paragraphs[1:]):
            raise ValueError("there are more positions than atoms counted; correct the atom counts")
