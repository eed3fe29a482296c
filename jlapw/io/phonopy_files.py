"""The files that phonopy's own tools read, in their default units: eV and angstrom."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jlapw.io.atomic_write import replacing, require_writable
from jlapw.numerics.advice import warn

if TYPE_CHECKING:
    from phonopy import Phonopy

_NAMES = "phonopy_params.yaml", "FORCE_SETS", "BORN"


def require_phonopy_folder(folder: str | Path, overwrite: bool) -> Path:
    """Checks that the files can be written. The folder itself may be missing."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file: give the name of a folder.")
    for path in [folder / name for name in _NAMES] if folder.exists() else [folder]:
        require_writable(path, overwrite)
    return folder


def _fits_born_file(phonons: "Phonopy", charges: np.ndarray, dielectric: np.ndarray) -> bool:
    """BORN lists one atom of each orbit, and phonopy reads it with a symmetry that joins Fe1 and Fe2."""
    from phonopy.structure.symmetry import symmetrize_borns_and_epsilon

    if all(symbol.isalpha() for symbol in phonons.primitive.symbols):
        return True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the symmetry is broken
        joined = symmetrize_borns_and_epsilon(charges, dielectric, phonons.primitive)
    if all(np.allclose(*pair, rtol=0, atol=1e-3) for pair in zip(joined, (charges, dielectric))):
        return True
    warn(f"A BORN file cannot tell labelled atoms apart, so none is written: {_NAMES[0]} has their charges.")
    return False


def write_phonopy_files(folder: str | Path, phonons: "Phonopy", overwrite: bool) -> None:
    from phonopy.file_IO import write_BORN, write_FORCE_SETS

    folder = require_phonopy_folder(folder, overwrite)
    folder.mkdir(exist_ok=True)
    parameters, force_sets, born = (folder / name for name in _NAMES)
    with replacing(parameters, overwrite) as temporary:
        phonons.save(temporary, settings={"force_constants": True})
    with replacing(force_sets, overwrite) as temporary:
        write_FORCE_SETS(phonons.dataset, temporary)  # type: ignore[arg-type]
    polar = phonons.nac_params
    if polar is None or not _fits_born_file(phonons, polar["born"], polar["dielectric"]):
        born.unlink(missing_ok=True)  # phonopy would apply that of an earlier run
    else:
        with replacing(born, overwrite) as temporary:
            write_BORN(phonons.primitive, polar["born"], polar["dielectric"], temporary)
