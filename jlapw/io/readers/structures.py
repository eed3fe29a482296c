"""Read a periodic structure from a file."""

from pathlib import Path

from ase import Atoms

from .ase_formats import read_with_ase
from .checks import check_structure
from .cif import parse_cif
from .elk import parse_elk
from .extxyz import parse_extxyz
from .formats import detect_format, named_format
from .poscar import parse_poscar
from .text import DECOMPRESSORS, decode, read_bytes
from .wien2k import parse_wien2k
from .xsf import parse_xsf

_PARSERS = {
    "cif": parse_cif,
    "elk": parse_elk,
    "extxyz": parse_extxyz,
    "struct": parse_wien2k,
    "vasp": parse_poscar,
    "xsf": parse_xsf,
}


def read_structure(path: str | Path, format: str | None = None) -> Atoms:
    """The one structure in a file, in angstrom and periodic in all three directions.

    `format` is "cif", "vasp", "xsf", "extxyz", "struct" (WIEN2k), "elk" or another of ASE's names; by
    default the file's name or contents decide. Initial magnetic moments and constraints are kept.

    Raises FileNotFoundError, or ValueError with the file, the cause and the cure.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file; check the name and the working directory")
    try:
        atoms = _read(path, format)
        _adopt_calculated_moments(atoms)
        check_structure(atoms)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    atoms.calc = None
    atoms.pbc = True
    return atoms


def _read(path: Path, format: str | None) -> Atoms:
    if not path.is_file():
        raise ValueError("this is a directory or a device; give the path of a structure file")
    data = read_bytes(path)
    name = path.stem if path.suffix.lower() in DECOMPRESSORS else path.name
    format = detect_format(name, data) if format is None else named_format(format)
    return _PARSERS[format](decode(data)) if format in _PARSERS else read_with_ase(data, name, format)


def _adopt_calculated_moments(atoms: Atoms) -> None:
    """Moments stored as results, as in a column `magmoms`, serve as initial ones where there are none."""
    if atoms.calc is not None and not atoms.has("initial_magmoms"):
        atoms.set_initial_magnetic_moments(atoms.calc.results.get("magmoms"))
