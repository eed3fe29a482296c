"""POSCAR files: checked and rewritten in the strict form that ASE reads correctly."""

import re
from io import StringIO
from itertools import takewhile

import numpy as np
from ase import Atoms
from ase.io.vasp import read_vasp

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
from .limits import check_atom_count, check_structure_count
from .text import Lines, content_lines


def parse_poscar(text: str) -> Atoms:
    title, _, body = text.partition("\n")
    lines = Lines(content_lines(body))
    scale = _scale(lines.take("the scale factor"))
    cell = [parse_vector(lines.take("the lattice vectors").split()) for _ in range(3)]
    check_cell(np.array(cell))
    if scale[0] < 0:  # a volume
        scale = [float(np.cbrt(-scale[0] / abs(np.linalg.det(cell))))]
    symbols, counts = _species(lines, title)
    rows: list[list] = [["title"], scale, *cell, symbols, counts]

    mode = lines.take("the positions").lower()
    selective = mode.startswith("s")
    if selective:
        rows.append(["Selective dynamics"])
        mode = lines.take("the positions").lower()
    if not mode[0].isalpha():
        raise ValueError("the kind of coordinates is not stated; put Direct or Cartesian above the positions")
    cartesian = mode.startswith(("c", "k"))
    rows.append(["Cartesian" if cartesian else "Direct"])
    for atom in range(1, sum(counts) + 1):
        words = lines.take(f"atom {atom} of {sum(counts)}").split()
        position = parse_vector(words, parse_number if cartesian else parse_coordinate)
        rows.append([*position, *(_flags(words[3:6], atom) if selective else [])])
    _check_rest(body, lines.rest())
    return read_vasp(StringIO("".join(" ".join(map(str, row)) + "\n" for row in rows)))


def _scale(line: str) -> list[float]:
    first, *others = line.split()
    scale = [parse_number(word) for word in (first, *takewhile(is_number, others))]
    if 0 in scale or not (len(scale) == 1 or len(scale) == 3 and min(scale) > 0):
        raise ValueError(f"bad scale factor {line[:40]!r}; give one non-zero number or three positive ones")
    return scale


def _species(lines: Lines, title: str) -> tuple[list[str], list[int]]:
    words = lines.take("the elements").split()
    has_element_line = not is_number(words[0])
    labels = words if has_element_line else title.split()
    if has_element_line:
        words = lines.take("the atom counts").split()
    counts = [parse_count(word) for word in takewhile(is_number, words)]
    if len(labels) != len(counts):
        raise ValueError("the elements do not match the atom counts; put one symbol above each count")
    check_atom_count(sum(counts))
    return [parse_element(label) for label in labels], counts


def _flags(words: list[str], atom: int) -> list[str]:
    if len(words) < 3:
        raise ValueError(f"atom {atom} lacks its selective-dynamics flags; add three of T or F")
    return ["T" if parse_logical(word) else "F" for word in words]


def _check_rest(body: str, rest: list[str]) -> None:
    """Velocities may follow the positions, after a blank line or a heading."""
    check_structure_count(1 + sum(line.lower().startswith(("direct", "cartesian")) for line in rest[1:]))
    if rest and is_number(rest[0].split()[0]):
        paragraphs = re.split(r"\n[ \t]*\n", body)
        if not any(content_lines(paragraph)[:1] == rest[:1] for paragraph in paragraphs[1:]):
            raise ValueError("there are more positions than atoms counted; correct the atom counts")
