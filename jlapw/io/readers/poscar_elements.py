"""The elements of a POSCAR: from their own line, else from the ends of the positions, else from the title."""

import re
from itertools import pairwise
from typing import Any

from ase import Atoms

from jlapw.system.sites import LABELS_KEY

from .fields import ELEMENTS, check_real_hydrogen, parse_element
from .labels import label_species, site_names

# Fe, Fe2, Fe2+ or Fe_pv, but neither a formula such as FeAl nor a longer word.
_NAME = re.compile(r"([A-Z][A-Za-z]?|[a-z]{1,2})(?:(\d+)|\d*[+-]|[_/:]\S*)?,?")
_FLAGS = re.compile(r"^(?:\.?(?:t|f|true|false)\.?(?:\s+|$)){3}", re.I)


def find_elements(
    names: list[str], counts: list[int], position_lines: list[str], title: str
) -> tuple[list[str], list[str]]:
    """For each atom the word that names its element, and notes."""
    labels = [_label(line) for line in position_lines]
    labelled = [parse_element(label) for label in labels] if all(labels) else []
    if names:
        if labelled in ([], _repeated([parse_element(name) for name in names], counts)):
            return _repeated(names, counts), []
        note = "the labels after the positions contradict the line of elements, which is used"
        return _repeated(names, counts), [note]
    starts = [sum(counts[:kind]) for kind in range(len(counts))]
    groups = [{parse_element(x) for x in labels[start : start + n] if x} for start, n in zip(starts, counts)]
    if any(len(group) > 1 for group in groups):
        raise ValueError("the elements after the positions do not match the atom counts; correct one of them")
    if all(groups):
        firsts = [next(filter(None, labels[start:])) for start in starts]
        return [label or first for label, first in zip(labels, _repeated(firsts, counts))], []
    return _from_title(title, counts)


def name_atoms(
    atoms: Atoms, names: list[str], counts: list[int], position_lines: list[str]
) -> list[str] | None:
    """Labels the species that the line of elements tells apart. If it tells none, returns the names of sites.

    "Fe1 Fe2 O" and "Fe Fe O" have two kinds of iron. "Fe O Fe O" is an unsorted list, and so is one name per atom.
    """
    names = [re.split(r"[/,]", name)[0] for name in names]  # VASP 6 appends a hash
    split = {a for a, b in pairwise(names) if a == b and max(counts) > 1}
    species = [index if name in split else names.index(name) for index, name in enumerate(names)]
    if names:
        label_species(atoms, _repeated(species, counts), names)
    labels = [_label(line).rstrip(",") for line in position_lines]
    agree = all(label and parse_element(label) == symbol for label, symbol in zip(labels, atoms.symbols))
    if atoms.has(LABELS_KEY) or not agree:
        return None
    return site_names(labels, atoms)


def _repeated(items: list[Any], counts: list[int]) -> list[Any]:
    return [item for item, count in zip(items, counts) for _ in range(count)]


def is_name(word: str) -> bool:
    match = _NAME.fullmatch(word)
    return match is not None and match[1].capitalize() in ELEMENTS


def _label(line: str) -> str:
    """The element after a position and its flags, in a comment or not."""
    ending = " ".join(re.sub(r"[#!]", " ", line).split()[3:])
    word, *others = _FLAGS.sub("", ending).split() or [""]
    check_real_hydrogen(word)
    is_prose = word.islower() and others  # as in: in plane
    return word if is_name(word) and not is_prose else ""


def _from_title(title: str, counts: list[int]) -> tuple[list[str], list[str]]:
    words = title.split()
    names = words[: len(counts)]
    others = words[len(counts) :]
    for name in names:
        check_real_hydrogen(name)
    if len(names) == len(counts) and all(map(is_name, names)):
        symbols = [parse_element(name) for name in names]
        if not others and _numbers_fit(names, symbols, counts):
            return _repeated(names, counts), []
        # Plain words may follow plain symbols, but nothing that could be another element or a formula.
        if [ELEMENTS.get(name) for name in names] == symbols and not any(
            is_name(word) or re.match(r"[A-Z][a-z]?[A-Z\d]", word) for word in others
        ):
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
