"""The structure in Elk's elk.in or GEOMETRY.OUT."""

import re

import numpy as np
from ase.units import Bohr
from jaxtyping import Float

from .checks import check_atom_count
from .fields import Rows, is_number, parse_count, parse_element, parse_logical, parse_number, parse_vector
from .labels import label_species
from .lattices import Vectors
from .moments import FixedSpin, start_from_fields, unit_vectors
from .reading import Reading, named_atoms, parse_cell, parse_positions
from .text import Lines, content_lines

_SCALES = ("scale", "scale1", "scale2", "scale3", "scalex", "scaley", "scalez")
_SWITCHES = ("molecule", "spinpol", "spinorb", "spinsprl")
_NOTES = re.compile(r"^[ \t]*notes\b.*\n(?:[ \t]*\S.*\n)*", re.IGNORECASE | re.MULTILINE)


def parse_elk(text: str) -> Reading:
    """As in Elk, a block that is given again replaces the earlier one."""
    lines = Lines(content_lines(_NOTES.sub("", text)))
    numbers = dict.fromkeys(_SCALES, 1.0) | {"chgexs": 0.0, "momfixm": 0.0}
    triples = {"bfieldc": [0.0] * 3, "momfix": [0.0] * 3}
    switches = dict.fromkeys(_SWITCHES, False)
    tables: dict[str, list[list[str]]] = {"mommtfix": [], "mommtfixm": []}
    vectors = []
    rows = []
    scheme = 0
    while lines:
        block = re.split(r"[\s,:]", lines.take("a block").lower())[0]
        if block in numbers:
            numbers[block] = parse_number(_words(lines, f"the value of {block}")[0])
        elif block in triples:
            triples[block] = parse_vector(_words(lines, f"the value of {block}"))
        elif block in switches:
            switches[block] = parse_logical(_words(lines, f"the value of {block}")[0])
        elif block in tables:
            while lines.peek()[:1].isdigit():
                tables[block].append(_words(lines, f"the values of {block}"))
        elif block in ("fsmtype", "fixspin"):  # the oldest versions have a logical here
            word = _words(lines, f"the value of {block}")[0]
            scheme = int(parse_number(word) if is_number(word) else parse_logical(word))
        elif block == "avec":
            vectors = [_words(lines, "the lattice vectors") for _ in range(3)]
        elif block == "atoms":
            rows = _atom_rows(lines)
    if not vectors:
        raise ValueError("the cell is missing; add an avec block")
    check_atom_count(len(rows))

    by_vector = [numbers[f"scale{index}"] for index in "123"]
    by_axis = [numbers[f"scale{axis}"] for axis in "xyz"]
    cell = parse_cell(vectors, numbers["scale"] * np.outer(by_vector, by_axis) * Bohr)
    species, names, coordinates = zip(*rows)
    # Cartesian coordinates are not scaled.
    positions, rounding = parse_positions(coordinates, Bohr if switches["molecule"] else None, cell, vectors)
    atoms = named_atoms(names, positions, cell)
    label_species(atoms, species, dict(zip(species, names)))
    reading = Reading(atoms, rounding)
    if switches["spinpol"] or switches["spinorb"] or switches["spinsprl"] or scheme:
        fields = np.array([_local_field(words[3:6]) for words in coordinates]) + triples["bfieldc"]
        if scheme > 3:  # 4 to 6 are 1 to 3 for sizes alone
            sizes = _local_moments(tables["mommtfixm"], species, 1)
            fixed = _against_fields(scheme - 3, numbers["momfixm"], sizes, fields)
        else:
            local = _local_moments(tables["mommtfix"] if abs(scheme) > 1 else [], species, 3)
            fixed = FixedSpin(scheme, np.array(triples["momfix"]), local)
        reading.total_moment = start_from_fields(atoms, fields, fixed, reading.notes)
    if switches["spinsprl"]:
        reading.notes.append("the spin spiral is ignored")
    if numbers["chgexs"]:
        reading.notes.append("the charge chgexs is ignored; give it with --charge or charge=")
    return reading


def _against_fields(
    scheme: int, total: float, sizes: Float[np.ndarray, "atom 1"], fields: Vectors
) -> FixedSpin:
    """Moments of the given sizes, which oppose the atoms' fields or else lie along z. A negative size is free."""
    directions = np.where(fields.any(axis=1, keepdims=True), -unit_vectors(fields), [0, 0, 1])
    along = directions.sum(axis=0) if directions.sum(axis=0).any() else directions[0]
    return FixedSpin(scheme, total * unit_vectors(along), directions * np.where(sizes < 0, np.nan, sizes))


def _words(lines: Lines, expected: str) -> list[str]:
    """The values of a Fortran list: commas separate them too, and 3*0.0 repeats one."""
    line = lines.take(expected).partition(":")[0]
    if re.search(r"(?<!\S)[+-]?\d+,\d+(?!\S)", line):
        raise ValueError(f"the line {line[:60]!r} seems to have a decimal comma; write a decimal point")
    line = re.sub(r"\b(\d)\*([^\s,]+)", lambda repeat: f"{repeat[2]} " * int(repeat[1]), line)
    return line.replace(",", " ").split() or [""]


def _atom_rows(lines: Lines) -> list[tuple[int, str, list[str]]]:
    """For each atom: the index of its species, the name of that file, and the words of its line."""
    rows: list[tuple[int, str, list[str]]] = []
    for species in range(parse_count(_words(lines, "the number of species")[0])):
        species_file = _words(lines, "the name of a species file")[0].strip("'\"")
        name = re.sub(r"(?i)\.in$", "", species_file.rpartition("/")[2])
        symbol = parse_element(name)
        count = parse_count(_words(lines, f"the number of {symbol} atoms")[0])
        check_atom_count(len(rows) + count)
        for atom in range(count):
            rows.append((species, name, _words(lines, f"{symbol} atom {atom + 1} of {count}")))
    following = lines.peek()
    if following.startswith(("'", '"')) or is_number(re.split(r"[\s,]", following)[0]):
        raise ValueError("the atoms block has more lines than it counts; correct nspecies and natoms")
    return rows


def _local_moments(rows: Rows, species: tuple[int, ...], width: int) -> Float[np.ndarray, "atom _"]:
    """From lines of a species, an atom of it and its moment. NaN where none is fixed, which Elk marks by 1000."""
    moments = np.full((len(species), width), np.nan)
    for words in rows:
        if len(words) < 2 + width:
            raise ValueError("a line of mommtfix is short; give a species, an atom and its moment")
        kind, atom = (parse_count(word) - 1 for word in words[:2])
        if not 0 <= atom < species.count(kind):
            named = f"atom {atom + 1} of species {kind + 1}"
            raise ValueError(f"mommtfix names {named}, which is absent; correct it")
        moment = [parse_number(word) for word in words[2 : 2 + width]]
        moments[species.index(kind) + atom] = moment if max(map(abs, moment)) < 1000 else np.nan
    return moments


def _local_field(words: list[str]) -> list[float]:
    """bfcmt, which may follow a position."""
    return parse_vector(words) if words and is_number(words[0]) else [0.0] * 3
