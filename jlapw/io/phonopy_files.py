"""The files that phonopy's own tools read, in their default units: eV and angstrom."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jlapw.io.atomic_write import replacing, require_writable, together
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


def would_be_averaged(phonons: "Phonopy", charges: np.ndarray, dielectric: np.ndarray) -> bool:
    """phonopy symmetrises these tensors, and lists them in BORN, with a symmetry that joins Fe1 and Fe2."""
    from phonopy.structure.symmetry import symmetrize_borns_and_epsilon

    if all(symbol.isalpha() for symbol in phonons.primitive.symbols):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the symmetry is broken
        joined = symmetrize_borns_and_epsilon(charges, dielectric, phonons.primitive)
    return not all(np.allclose(*pair, rtol=0, atol=1e-3) for pair in zip(joined, (charges, dielectric)))


def write_phonopy_files(folder: str | Path, phonons: "Phonopy", overwrite: bool) -> None:
    from phonopy.file_IO import write_BORN, write_FORCE_SETS

    folder = require_phonopy_folder(folder, overwrite)
    folder.mkdir(exist_ok=True)
    parameters, force_sets, born = (folder / name for name in _NAMES)
    polar = phonons.nac_params
    if polar is not None and would_be_averaged(phonons, polar["born"], polar["dielectric"]):
        polar = None
        warn(
            "A BORN file cannot tell the labelled atoms apart, so none is written. "
            f'Use phonopy.load("{parameters}", is_symmetry=False).'
        )
    with together():
        with replacing(parameters, overwrite) as temporary:
            phonons.save(temporary, settings={"force_constants": True})
        with replacing(force_sets, overwrite) as temporary:
            write_FORCE_SETS(phonons.dataset, temporary)  # type: ignore[arg-type]
        if polar is not None:
            with replacing(born, overwrite) as temporary:
                write_BORN(phonons.primitive, polar["born"], polar["dielectric"], temporary)
    if polar is None:
        born.unlink(missing_ok=True)  # phonopy would apply that of an earlier run
