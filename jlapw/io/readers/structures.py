"""Read a periodic structure from a file."""

import warnings
from importlib import import_module
from numbers import Real
from pathlib import Path

from ase import Atoms

from .checks import check_structure, check_vacuum
from .formats import FORMATS, detect_format, named_format
from .labels import check_labels, label_sites
from .masses import check_masses
from .moments import adopt_calculated_moments, project_collinear_moments, record_total_moment
from .primitive import primitive_cell
from .reading import Reading
from .symmetrise import symmetrise
from .text import DECOMPRESSORS, decode, read_bytes

MAX_TOLERANCE = 0.5  # angstrom


def read_structure(
    path: str | Path, format: str | None = None, *, tolerance: float | None = None, primitive: bool = False
) -> Atoms:
    """The one structure in a file, in angstrom and periodic in all three directions.

    `format` is "cif", "vasp", "xsf", "extxyz", "struct" (WIEN2k), "elk", "exciting", "espresso-in", "abinit-in",
    "castep-cell" or another of ASE's names; by default the file's name or contents decide. Initial moments, the masses
    of isotopes and constraints are kept, labels in `atoms.arrays["labels"]`, and a fixed moment in
    `atoms.info["total_moment"]`.

    Symmetry that holds within `tolerance`, in angstrom, is made exact. The default undoes only what the
    rounding of the printed digits can explain, and 0 turns this off. `primitive` gives the smallest cell.

    Warns of what was moved, assumed or left out. Raises FileNotFoundError, or ValueError with the file, the
    cause and the cure.
    """
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= float(tolerance) <= MAX_TOLERANCE):
        raise ValueError(f"the tolerance is {tolerance!r}; give a length from 0 to {MAX_TOLERANCE} angstrom")
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file; check the name and the working directory")
    try:
        reading = _read(path, format)
        atoms = reading.atoms
        adopt_calculated_moments(atoms)
        check_structure(atoms)
        notes = reading.notes + check_vacuum(atoms) + project_collinear_moments(atoms)
        notes += record_total_moment(atoms, reading.total_moment) + check_labels(atoms) + check_masses(atoms)
        atoms.calc = None
        atoms.pbc = True
        notes += symmetrise(atoms, reading.rounding, tolerance)
        if reading.site_names:
            label_sites(atoms, reading.site_names)
        if primitive:
            atoms = primitive_cell(atoms)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return atoms


def _read(path: Path, format: str | None) -> Reading:
    """Imports only the reader that is needed: ase.io alone takes longer than a small calculation."""
    if not path.is_file():
        raise ValueError("this is a directory or a device; give the path of a structure file")
    data = read_bytes(path)
    name = path.stem if path.suffix.lower() in DECOMPRESSORS else path.name
    format = detect_format(name, data) if format is None else named_format(format)
    if format in FORMATS:
        module = FORMATS[format].module
        return getattr(import_module(f".{module}", __package__), f"parse_{module}")(decode(data))
    from .ase_formats import read_with_ase

    return read_with_ase(data, name, format)
