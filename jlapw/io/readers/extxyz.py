"""Extended XYZ files: checked and rewritten in the strict form that ASE reads correctly."""

import re
from io import StringIO

import numpy as np
from ase.io.extxyz import read_xyz

from jlapw.system.sites import LABELS_KEY

from .ase_formats import explained_failure
from .checks import check_atom_count, check_cell, check_structure_count
from .fields import parse_count, parse_element, parse_flag, parse_number
from .labels import site_names
from .masses import set_named_isotopes
from .reading import Reading
from .rounding import Rounding, position_errors, rounding_of_values, vector_errors
from .text import Lines, content_lines

_ARRAY = r"""\s*=\s*("[^"]*"|'[^']*'|\{[^}]*\}|\[(?:[^][]|\[[^][]*\])*\]|\S+)"""
_LATTICE = re.compile(rf"(?<!\S)lattice{_ARRAY}", re.I)
# Results that the structure does not need, and that ASE takes only as nine numbers.
_TENSORS = re.compile(rf"(?<!\S)(?:stress|virial){_ARRAY}", re.I)
_MOMENT_COLUMNS = ("magmom", "initial_magmom", "magnetic_moment", "magnetic_moments")
_OTHER_NAMES = {("label", "s"): LABELS_KEY, ("mass", "r"): "masses"}
_PROPERTIES = re.compile(r"""(?<!\S)properties\s*=\s*["']?([\w:-]+)["']?""", re.I)
_COLUMN = re.compile(r"([\w-]+):([srli]):(\d{1,2})(?::|$)")


def parse_extxyz(text: str) -> Reading:
    count_line, comment, body = (text.lstrip() + "\n").split("\n", 2)
    count = parse_count(count_line.split()[0])
    check_atom_count(count)
    declared = _PROPERTIES.search(comment)
    columns = _COLUMN.findall(declared[1].lower() if declared else "species:s:1:pos:r:3")
    if "pos" not in (name for name, _, _ in columns):
        raise ValueError("there is no column of positions; write Properties=species:S:1:pos:R:3")
    if not {"magmoms", "initial_magmoms"} & {name for name, _, _ in columns}:
        columns = [("initial_magmoms" if name in _MOMENT_COLUMNS else name, *rest) for name, *rest in columns]
    for (other, kind), usual in _OTHER_NAMES.items():
        if usual not in (name for name, _, _ in columns):
            columns = [(usual, *column[1:]) if column[:2] == (other, kind) else column for column in columns]
    lattice = _LATTICE.search(comment)
    comment = _TENSORS.sub("", comment)
    properties = ":".join(f"{'Z' if name == 'z' else name}:{kind.upper()}:{n}" for name, kind, n in columns)
    comment = f"Properties={properties} " + _LATTICE.sub(_plain_lattice, _PROPERTIES.sub("", comment))
    comment = re.sub(r"(?<!\S)PBC(?==)", "pbc", comment)

    fields = [(name, kind) for name, kind, width in columns for _ in range(int(width))]
    order = [name for name, _ in fields]
    # A label may hold a #.
    lines = Lines(content_lines(body, r"(?<!\S)[#!].*") if LABELS_KEY in order else content_lines(body))
    printed = [lines.take(f"atom {atom + 1} of {count}") for atom in range(count)]
    rows = [_plain_row(line, fields) for line in printed]
    check_structure_count(1 + sum(line.isdigit() for line in lines))
    if not all(line.startswith("VEC") for line in lines):
        raise ValueError("there are more lines than atoms counted; correct the number on the first line")
    with explained_failure("extxyz"):
        atoms = next(read_xyz(StringIO("\n".join([str(count), comment, *rows, *lines, ""]))))
    cell = atoms.cell.array
    check_cell(cell)
    species = [line.split()[order.index("species")] for line in printed] if "species" in order else []
    if not atoms.has("masses"):
        set_named_isotopes(atoms, species)
    names = None if LABELS_KEY in order else site_names(species, atoms)
    if lattice is None:
        return Reading(atoms, rounding_of_values(atoms), site_names=names)
    words = _lattice_words(lattice)
    start = order.index("pos")
    errors = position_errors([line.split()[start:] for line in printed], np.eye(3), cell, fractional=False)
    rounding = Rounding(vector_errors([words[:3], words[3:6], words[6:]], cell), errors)
    return Reading(atoms, rounding, site_names=names)


def _lattice_words(match: re.Match[str]) -> list[str]:
    words = re.findall(r"""[^][{}\s,"']+""", match[1])
    if len(words) != 9:
        raise ValueError(f"the cell has {len(words)} numbers; give Lattice nine, with decimal points")
    return words


def _plain_lattice(match: re.Match[str]) -> str:
    return f'Lattice="{" ".join(str(parse_number(word)) for word in _lattice_words(match))}"'


def _plain_row(line: str, fields: list[tuple[str, str]]) -> str:
    words = line.split()
    if len(words) < len(fields):
        raise ValueError(f"the line {line[:60]!r} has too few columns; give it {len(fields)}")
    return " ".join(_plain_field(word, name, kind) for word, (name, kind) in zip(words, fields))


def _plain_field(word: str, name: str, kind: str) -> str:
    if name == "species":
        return parse_element(word)
    if kind == "l":
        return "T" if parse_flag(word) else "F"
    return str(parse_number(word)) if kind == "r" else word
