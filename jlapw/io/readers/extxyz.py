"""Extended XYZ files: checked and rewritten in the strict form that ASE reads correctly."""

import re
from io import StringIO

from ase import Atoms
from ase.io.extxyz import read_xyz

from .ase_formats import explained_failure
from .fields import parse_count, parse_element, parse_logical, parse_number
from .limits import check_atom_count, check_structure_count
from .text import Lines, content_lines

_LATTICE = re.compile(r"""(?<!\S)lattice\s*=\s*(?:"([^"]*)"|'([^']*)')""", re.I)
_PROPERTIES = re.compile(r"""(?<!\S)properties\s*=\s*["']?([\w:-]+)["']?""", re.I)
_COLUMN = re.compile(r"([\w-]+):([srli]):(\d{1,2})(?::|$)")


def parse_extxyz(text: str) -> Atoms:
    count_line, comment, body = (text.lstrip() + "\n").split("\n", 2)
    count = parse_count(count_line.split()[0])
    check_atom_count(count)
    declared = _PROPERTIES.search(comment)
    columns = _COLUMN.findall(declared[1].lower() if declared else "species:s:1:pos:r:3")
    if "pos" not in (name for name, _, _ in columns):
        raise ValueError("there is no column of positions; write Properties=species:S:1:pos:R:3")
    properties = ":".join(f"{'Z' if name == 'z' else name}:{kind.upper()}:{n}" for name, kind, n in columns)
    comment = f"Properties={properties} " + _LATTICE.sub(_plain_lattice, _PROPERTIES.sub("", comment))
    comment = re.sub(r"(?<!\S)PBC(?==)", "pbc", comment)

    fields = [(name, kind) for name, kind, width in columns for _ in range(int(width))]
    lines = Lines(content_lines(body))
    rows = [_plain_row(lines.take(f"atom {atom + 1} of {count}"), fields) for atom in range(count)]
    rest = lines.rest()
    check_structure_count(1 + sum(line.isdigit() for line in rest))
    if not all(line.startswith("VEC") for line in rest):
        raise ValueError("there are more lines than atoms counted; correct the number on the first line")
    with explained_failure("extxyz"):
        return next(read_xyz(StringIO("\n".join([str(count), comment, *rows, *rest, ""]))))


def _plain_lattice(match: re.Match[str]) -> str:
    numbers = [parse_number(word.rstrip(",")) for word in (match[1] or match[2] or "").split()]
    if len(numbers) != 9:
        raise ValueError(f"the cell has {len(numbers)} numbers; give Lattice nine")
    return f'Lattice="{" ".join(map(str, numbers))}"'


def _plain_row(line: str, fields: list[tuple[str, str]]) -> str:
    words = line.split()
    if len(words) < len(fields):
        raise ValueError(f"the line {line[:60]!r} has too few columns; give it {len(fields)}")
    return " ".join(_plain_field(word, name, kind) for word, (name, kind) in zip(words, fields))


def _plain_field(word: str, name: str, kind: str) -> str:
    if name == "species":
        return parse_element(word)
    if kind == "l":
        return "T" if word == "1" or word != "0" and parse_logical(word) else "F"
    return str(parse_number(word)) if kind == "r" else word
