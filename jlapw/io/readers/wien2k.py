"""The primitive cell in a WIEN2k .struct file."""

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from .checks import check_atom_count, check_structure_count, checked_cell
from .fields import ELEMENTS, parse_count, parse_element, parse_number, parse_position, parse_vector
from .labels import set_labels, spelt
from .masses import set_named_isotopes
from .reading import Reading
from .rounding import Rounding, position_errors
from .text import Lines

# Right-handed primitive vectors (rows) in units of the conventional ones, which are hexagonal for R.
_PRIMITIVE_VECTORS = {
    "P": np.eye(3),
    "H": np.eye(3),
    "F": np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2,
    "B": np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / 2,
    "CXY": np.array([[1, -1, 0], [1, 1, 0], [0, 0, 2]]) / 2,
    "CYZ": np.array([[2, 0, 0], [0, 1, -1], [0, 1, 1]]) / 2,
    "CXZ": np.array([[1, 0, -1], [0, 2, 0], [1, 0, 1]]) / 2,
    "R": np.array([[2, 1, 1], [-1, 1, 1], [-1, -2, 1]]) / 3,
}
_LATTICE_TYPES = ", ".join(_PRIMITIVE_VECTORS)
_POSITION = re.compile(r"X=\s*([^\s=]+)\s*Y=\s*([^\s=]+)\s*Z=\s*(\S+)")
_NAME = re.compile(r"^(.*?)NPT=", re.I | re.M)
_MULTIPLICITY = re.compile(r"MULT=\s*(\d+)")
_NUCLEAR_CHARGE = re.compile(r"\bZ:\s*(\S+)")


def parse_wien2k(text: str) -> Reading:
    lines = Lines([line for line in text.upper().split("\n")[1:] if line.strip()])
    header = lines.take("the lattice type")
    lattice = re.split(r"\s|LATTICE", header.strip())[0]
    if lattice not in _PRIMITIVE_VECTORS:
        raise ValueError(f"unknown lattice type {lattice[:40]!r}; start line 2 with one of {_LATTICE_TYPES}")
    lines.take("the mode of calculation")
    lengths, angles = _cell_parameters(lines.take("the cell"))
    conventional = checked_cell(lengths, [90, 90, 120] if lattice in ("H", "R") else angles) * Bohr
    primitive = _PRIMITIVE_VECTORS[lattice] @ conventional

    check_structure_count(max(1, text.upper().count("NUMBER OF SYMMETRY OPERATIONS")))
    sites = _sites(lines)
    if len(sites) not in _declared_site_counts(header):
        raise ValueError(
            f"line 2 does not count the {len(sites)} sites found; check that the file is complete"
        )
    symbols = [symbol for symbol, positions in sites for _ in positions]
    check_atom_count(len(symbols))
    rows = [position for _, positions in sites for position in positions]
    # Only R lattices have their positions in units of the primitive vectors.
    axes = primitive if lattice == "R" else conventional
    coordinates = [parse_position(words, fractional=True) for words in rows]
    atoms = Atoms(symbols, coordinates @ axes, cell=primitive, pbc=True)
    site_names = [name.strip() for name in _NAME.findall(text.partition("\n")[2])]
    names = [name for name, (_, positions) in zip(site_names, sites) for _ in positions]
    set_named_isotopes(atoms, names)
    # A name that is just the symbol of another element was left behind when Z was changed.
    names = ["" if name.capitalize() in ELEMENTS else name for name in names]
    set_labels(atoms, [spelt(name, symbol) for name, symbol in zip(names, symbols)])
    errors = position_errors(rows, axes, primitive, fractional=True)
    return Reading(atoms, Rounding(np.zeros((0, 3, 3)), errors))


def _declared_site_counts(header: str) -> list[int]:
    """The count in columns 28 to 30, where a space group number may touch it, or typed anywhere else."""
    return [int(word) for word in re.findall(r"\d+", header[27:30]) + re.findall(r"\d+", header)[:1]]


def _cell_parameters(line: str) -> tuple[list[float], list[float]]:
    """Lengths, always in bohr whatever the line above says, and angles."""
    words = line.split()
    if len(words) != 6:  # full fields touch, as in 90.000000120.000000, and a blank angle is 90 degrees
        words = re.findall(r"\d+\.\d{6}", line)
    if len(words) != 6:
        words = [line[start : start + 10].strip() or "0" for start in range(0, 60, 10)]
    return parse_vector(words), [angle or 90 for angle in parse_vector(words[3:])]


def _sites(lines: Lines) -> list[tuple[str, list[list[str]]]]:
    """Each inequivalent site is its positions, with MULT after the first, and then a line with NPT and Z."""
    sites: list[tuple[str, list[list[str]]]] = []
    positions: list[list[str]] = []
    multiplicity = atom_count = 0
    for line in lines:
        if position := _POSITION.search(line):
            positions.append(list(position.groups()))
            atom_count += 1
            check_atom_count(atom_count)
        elif declared := _MULTIPLICITY.search(line):
            multiplicity = parse_count(declared[1])
        elif "NPT=" in line:
            if len(positions) != multiplicity:
                raise ValueError(
                    f"site {len(sites) + 1} has MULT={multiplicity} but {len(positions)} positions; "
                    "make them agree"
                )
            sites.append((_element(line), positions))
            positions = []
    return sites


def _element(line: str) -> str:
    """The nuclear charge decides, as it does in WIEN2k; the name is only a label."""
    charge = _NUCLEAR_CHARGE.search(line)
    if charge is None:
        raise ValueError(f"the line {line[:20]!r} has no nuclear charge; end it with one, as in Z: 14.0")
    number = parse_number(charge[1])
    if not number.is_integer():
        raise ValueError(f"Z: {number:g} is a virtual crystal; build an ordered supercell of real elements")
    return parse_element(str(int(number)))
