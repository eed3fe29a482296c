"""Starting magnetic moments."""

from typing import Any

import numpy as np
from ase import Atoms
from jaxtyping import Float

AXIS_KEY = "magnetic_axis"  # of atoms.info: the unit vector along which signed moments count
TOTAL_KEY = "total_moment"  # of atoms.info: what the file fixes for the cell, in Bohr magnetons
COUNT_KEY = (
    "total_moment_atoms"  # of atoms.info: the atoms of that cell, since `repeat` copies the info unchanged
)
_COLLINEAR = 5e-3  # of the largest moment; what the rounding of components leaves across the axis


def unit_vectors(vectors: Float[np.ndarray, "*atom 3"]) -> Float[np.ndarray, "*atom 3"]:
    """Zero stays zero. One Bohr magneton along each atom's field keeps the pattern of the magnetic order."""
    sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(sizes > 0, sizes, 1)


def record_total_moment(atoms: Atoms, total: Float[np.ndarray, "3"] | None) -> list[str]:
    """A signed number or a vector, as the atoms' moments are."""
    if total is None:
        return []
    if atoms.get_initial_magnetic_moments().ndim == 1:
        atoms.info[TOTAL_KEY] = round(float(total @ atoms.info.get(AXIS_KEY, [0, 0, 1])), 9) + 0.0
    else:
        atoms.info[TOTAL_KEY] = total
    atoms.info[COUNT_KEY] = len(atoms)
    return [
        f"the file fixes its cell's total moment at {np.linalg.norm(total):g} Bohr magnetons: the commands and "
        f'the calculator hold it, and a Model does with total_moment=atoms.info["{TOTAL_KEY}"]'
    ]


def fixed_total_moment(atoms: Atoms) -> Any:
    """What the file of these atoms fixes, or None. It grows with a cell that has been repeated."""
    if (total := atoms.info.get(TOTAL_KEY)) is None:
        return None
    repeats, rest = divmod(len(atoms), atoms.info.get(COUNT_KEY, len(atoms)))
    if rest:
        raise ValueError(
            f'atoms.info["{TOTAL_KEY}"] is for {atoms.info[COUNT_KEY]} atoms, and there are {len(atoms)}: '
            "give total_moment yourself, or delete that entry."
        )
    return total if repeats == 1 else np.multiply(total, repeats)


def adopt_calculated_moments(atoms: Atoms) -> None:
    """Moments stored as results, as in a column `magmoms`, serve as initial ones where there are none."""
    if atoms.calc is not None and not atoms.has("initial_magmoms"):
        atoms.set_initial_magnetic_moments(atoms.calc.results.get("magmoms"))


def project_collinear_moments(atoms: Atoms) -> list[str]:
    """Vectors along one axis become signed numbers and that axis. Others stay vectors. Says which happened."""
    vectors = atoms.get_initial_magnetic_moments()
    if vectors.ndim == 1:
        return []
    if vectors.shape[1] != 3:
        raise ValueError(f"each moment has {vectors.shape[1]} components; give one or three")
    sizes = np.linalg.norm(vectors, axis=1)
    axis = vectors[sizes.argmax()] / sizes.max() if sizes.any() else np.array([0.0, 0.0, 1.0])
    axis = axis * np.sign(axis[np.abs(axis).round(6).argmax()])
    if np.linalg.norm(np.cross(vectors, axis), axis=1).max() > _COLLINEAR * sizes.max():
        return ["the moments are non-collinear and stay vectors, so a calculation takes spinors and longer"]
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments((np.sign(vectors @ axis) * sizes).round(12) + 0.0)
    if sizes.any():
        atoms.info[AXIS_KEY] = axis.round(12) + 0.0
    if np.abs(axis[:2]).max() < _COLLINEAR:
        return []
    return [
        f"the moments along {(axis.round(3) + 0.0).tolist()} are read as signed numbers; that axis, which matters "
        f'only with spin-orbit coupling, is in atoms.info["{AXIS_KEY}"] and is the default of --axis'
    ]
