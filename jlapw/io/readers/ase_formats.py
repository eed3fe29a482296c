"""The formats that are left to ASE."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import ase.io
from ase.io.formats import ioformats

from .checks import check_structure, check_structure_count
from .reading import Reading
from .rounding import rounding_of_values
from .text import decode

# Bundles can hold pickles, and the other two are servers.
_REFUSED = ("bundletrajectory", "mysql", "postgresql")
_BINARY_BUT_UNMARKED = ("abinit-gsr", "db", "gpw", "netcdftrajectory")

ASE_FORMATS = frozenset(ioformats).difference(_REFUSED)


@contextmanager
def explained_failure(format: str) -> Iterator[None]:
    """ASE's readers fail with exceptions of any type, often without a message."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"cannot be read as {format} ({type(error).__name__}: {str(error)[:200]}); "
            "check that the file is complete and in that format"
        ) from error


def read_with_ase(data: bytes, name: str, format: str) -> Reading:
    binary = ioformats[format].isbinary or format in _BINARY_BUT_UNMARKED
    if not binary:
        data = decode(data).encode()
    with TemporaryDirectory() as folder, explained_failure(format):
        copy = Path(folder, name)
        copy.write_bytes(data)
        structures = list(islice(ase.io.iread(copy, ":", format, do_not_split_by_at_sign=True), 2))
    check_structure_count(len(structures))
    (atoms,) = structures
    if binary or format == "json":  # these hold the numbers exactly as a program had them
        return Reading(atoms, None)
    check_structure(atoms)
    return Reading(atoms, rounding_of_values(atoms))
