"""The structure in a POSCAR file."""

import re
from itertools import accumulate, pairwise, takewhile
from typing import Any

import numpy as np
from ase import Atoms

from jlapw.system.limits import MAX_ATOMS
from jlapw.system.sites import LABELS_KEY, constraints_from_fixed

from .checks import check_atom_count, check_structure_count
from .fields import (
    ELEMENTS,
    check_real_hydrogen,
    is_number,
    parse_count,
    parse_element,
    parse_logical,
    parse_number,
)
from .labels import label_species, site_names
from .reading import Reading, named_atoms, parse_cell, parse_positions
from .text import Lines, content_lines

_PER_LINE = 20  # VASP wraps its lines of elements and counts after so many
# Fe, Fe2, Fe2+ or Fe_pv, but neither a formula such as FeAl nor a longer word.
_NAME = re.compile(r"([A-Z][A-Za-z]?|[a-z]{1,2})(?:(\d+)|\d*[+-]|[_/:]\S*)?,?")
_FLAGS = re.compile(r"^(?:\.?(?:t|f|true|false)\.?(?:\s+|$)){3}", re.I)


def parse_poscar(text: str) -> Reading:
    title, _, body = text.partition("\n")
    lines = Lines(content_lines(body))
    scale = _scale(lines.take("the scale factor"))
    vectors = [lines.take("the lattice vectors").split() for _ in range(3)]
    unscaled_volume = abs(np.linalg.det(parse_cell(vectors)))
    if scale[0] < 0:  # a volume
        scale = [float(np.cbrt(-scale[0] / unscaled_volume))]
    cell = parse_cell(vectors, scale)
    names, counts = _species(lines)

    mode = lines.take("the positions").lower()
    selective = mode.startswith("s")
    if selective:
        mode = lines.take("the positions").lower()
    if not mode[0].isalpha():
        raise ValueError("the kind of coordinates is not stated; put Direct or Cartesian above the positions")
    commented = [line for line in body.split("\n") if content_lines(line)][-len(lines) :]
    rows = [lines.take(f"atom {atom + 1} of {sum(counts)}").split() for atom in range(sum(counts))]
    positions, rounding = parse_positions(rows, scale if mode.startswith(("c", "k")) else None, cell, vectors)
    _check_rest(body, list(lines))

    labels = [_label(line) for line in commented[: len(rows)]]
    words, notes = _elements(names, counts, labels, title)
    atoms = named_atoms(words, positions, cell)
    if selective:
        fixed = [_fixed(words[3:6], atom) for atom, words in enumerate(rows, 1)]
        atoms.set_constraint(constraints_from_fixed(fixed, "cell"))
    return Reading(atoms, rounding, notes, _name_atoms(atoms, names, counts, labels))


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
        while lines and len(names) <= MAX_ATOMS and _lists_elements(lines.peek()):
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


def _lists_elements(line: str) -> bool:
    return all(_is_name(word) or word == "T" for word in line.split())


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


def _elements(
    names: list[str], counts: list[int], labels: list[str], title: str
) -> tuple[list[str], list[str]]:
    """For each atom the word that names its element, and notes.

    They come from the line of elements, else from the labels at the ends of the positions, else from the title.
    """
    if names:
        symbols = _repeated([parse_element(name) for name in names], counts)
        notes = []
        if all(labels) and [parse_element(label) for label in labels] != symbols:
            notes.append("the labels after the positions contradict the line of elements, which is used")
        return _repeated(names, counts), notes
    groups = [list(filter(None, labels[start:end])) for start, end in pairwise([0, *accumulate(counts)])]
    if any(len(set(map(parse_element, group))) > 1 for group in groups):
        raise ValueError("the elements after the positions do not match the atom counts; correct one of them")
    if all(groups):
        return [label or group[0] for label, group in zip(labels, _repeated(groups, counts))], []
    return _from_title(title, counts)


def _name_atoms(atoms: Atoms, names: list[str], counts: list[int], labels: list[str]) -> list[str] | None:
    """Labels the species that the line of elements tells apart. If it tells none, returns the names of sites.

    "Fe1 Fe2 O" and "Fe Fe O" have two kinds of iron. "Fe O Fe O" is an unsorted list, and so is one name per atom.
    """
    names = [re.split(r"[/,]", name)[0] for name in names]  # VASP 6 appends a hash
    split = {a for a, b in pairwise(names) if a == b and max(counts) > 1}
    species = [index if name in split else names.index(name) for index, name in enumerate(names)]
    if names:
        label_species(atoms, _repeated(species, counts), names)
    labels = [label.rstrip(",") for label in labels]
    agree = all(label and parse_element(label) == symbol for label, symbol in zip(labels, atoms.symbols))
    if atoms.has(LABELS_KEY) or not agree:
        return None
    return site_names(labels, atoms)


def _repeated(items: list[Any], counts: list[int]) -> list[Any]:
    return [item for item, count in zip(items, counts) for _ in range(count)]


def _is_name(word: str) -> bool:
    match = _NAME.fullmatch(word)
    return match is not None and match[1].capitalize() in ELEMENTS


def _label(line: str) -> str:
    """The element after a position and its flags, in a comment or not."""
    ending = " ".join(re.sub(r"[#!]", " ", line).split()[3:])
    word, *others = _FLAGS.sub("", ending).split() or [""]
    check_real_hydrogen(word)
    is_prose = word.islower() and others  # as in: in plane
    return word if _is_name(word) and not is_prose else ""


def _from_title(title: str, counts: list[int]) -> tuple[list[str], list[str]]:
    words = title.split()
    names = words[: len(counts)]
    others = words[len(counts) :]
    for name in names:
        check_real_hydrogen(name)
    if len(names) == len(counts) and all(map(_is_name, names)):
        symbols = [parse_element(name) for name in names]
        if not others and _numbers_fit(names, symbols, counts):
            return _repeated(names, counts), []
        # Plain words may follow plain symbols, but nothing that could be another element or a formula.
        in_doubt = any(_is_name(word) or re.match(r"[A-Z][a-z]?[A-Z\d]", word) for word in others)
        if all(name in ELEMENTS for name in names) and not in_doubt:
            return _repeated(names, counts), [f"the elements {' '.join(symbols)} are taken from the title"]
    raise ValueError(
        f"the elements are not given, and the title {title.strip()[:40]!r} is no list of them; "
        "put a line of chemical symbols above the atom counts"
    )


def _numbers_fit(names: list[str], symbols: list[str], counts: list[int]) -> bool:
    """Numbers must give the formula, as in Ti1 O2, or tell sites apart. B2 and C15 name structure types."""
    numbers = [int(match[1]) if (match := re.fullmatch(r"[A-Za-z]+(\d+),?", name)) else 0 for name in names]
    if not any(number and symbols.count(symbol) == 1 for number, symbol in zip(numbers, symbols)):
        return True
    units = {count / (number or 1) for count, number in zip(counts, numbers)}
    return len(units) == 1 and units.pop().is_integer()
