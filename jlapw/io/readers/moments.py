"""Starting magnetic moments, also from those that another code is told to keep fixed."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from jaxtyping import Float
from numpy.typing import ArrayLike

from jlapw.atom.elements import HEAVIEST, Shell, configuration

from .lattices import Vector, Vectors

AXIS_KEY = "magnetic_axis"  # of atoms.info: the unit vector along which signed moments count
TOTAL_KEY = "total_moment"  # of atoms.info: what the file fixes for the cell, in Bohr magnetons
# Of atoms.info: the number of atoms in that cell, since `repeat` copies the info unchanged.
COUNT_KEY = "total_moment_atoms"
_COLLINEAR = 5e-3  # of the largest moment; what the rounding of components leaves across the axis


def unit_vectors(vectors: Float[np.ndarray, "*atom 3"]) -> Float[np.ndarray, "*atom 3"]:
    """Zero stays zero. One Bohr magneton along each atom's field keeps the pattern of the magnetic order."""
    sizes = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(sizes > 0, sizes, 1)


def from_angles(sizes: ArrayLike, polar: ArrayLike, azimuth: ArrayLike) -> Vectors:
    """m = |m| (sin theta cos phi, sin theta sin phi, cos theta), with the angles in degrees."""
    theta = np.radians(polar)
    phi = np.radians(azimuth)
    return (np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]) * sizes).T


def record_total_moment(atoms: Atoms, total: Vector | None) -> list[str]:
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


class FixedSpin(NamedTuple):
    """In Elk and exciting. `scheme` is 1 for the total, 2 for the atoms, 3 for both, and negative for directions."""

    scheme: int
    total: Vector
    local: Vectors  # NaN for a free atom


def start_from_fields(atoms: Atoms, fields: Vectors, fixed: FixedSpin, notes: list[str]) -> Vector | None:
    """Sets the moments from the fields that break the symmetry, and from what is fixed. Returns the fixed total."""
    if abs(fixed.scheme) > 3:
        raise ValueError("the type of fixed spin moment is unknown; give fsmtype from -3 to 6")
    moments = unit_vectors(fields)
    is_fixed = ~np.isnan(fixed.local[:, 0]) & (abs(fixed.scheme) > 1)
    if is_fixed.any():
        local = fixed.local if fixed.scheme > 0 else unit_vectors(fixed.local)
        moments = np.where(is_fixed[:, None], local, -moments)  # a moment opposes its field
        notes.append("the run starts from the atoms' fixed moments, but does not hold them")
    total = fixed.total if fixed.scheme in (1, 3) else None
    if total is not None and is_fixed.any() and not is_fixed.all():
        rest = total - moments[is_fixed].sum(axis=0)
        moments[~is_fixed] = with_total(atoms[~is_fixed], moments[~is_fixed], rest)
    elif total is not None:
        moments = with_total(atoms, moments, total)
    elif fixed.scheme in (-1, -3) and fixed.total.any() and not is_fixed.any():
        size = np.linalg.norm(moments.sum(axis=0)) if moments.any() else 1
        moments = with_total(atoms, moments, size * unit_vectors(fixed.total))
        notes.append("the run starts along the total moment's fixed direction, but does not hold it")
    if moments.any():
        atoms.set_initial_magnetic_moments(moments)
    return total


def open_shells(symbol: str) -> dict[Shell, int]:
    """The electrons in each partly filled shell of the free atom."""
    shells = configuration(symbol) if atomic_numbers[symbol] <= HEAVIEST else {}
    return {shell: electrons for shell, electrons in shells.items() if electrons < shell.capacity}


def with_total(atoms: Atoms, moments: Vectors, total: Vector) -> Vectors:
    """Moments that sum to `total` and keep the order of the given ones. Larger ones take more of the change."""
    if moments.sum(axis=0) @ total < 0:
        moments = -moments
    missing = total - moments.sum(axis=0)
    weights = np.linalg.norm(moments, axis=1) if moments.any() else _likely_moments(atoms)
    shifted = moments + np.outer(weights / weights.sum(), missing)
    aligned = weights * (moments @ missing > 0)
    if aligned.any() and (np.sum(shifted * moments, axis=1) < 1e-9 * weights).any():  # one would turn over
        return moments + np.outer(aligned / aligned.sum(), missing)
    return shifted


def _likely_moments(atoms: Atoms) -> Float[np.ndarray, " atom"]:
    """Hund's unpaired electrons: of the 3d and f shells if there are any, else of d shells, else of all."""
    for chosen in (("3d", "f"), ("d",), ("s", "p")):
        unpaired = [_unpaired(symbol, chosen) for symbol in atoms.symbols]
        if any(unpaired):
            return np.array(unpaired, float)
    return np.ones(len(atoms))


def _unpaired(symbol: str, chosen: tuple[str, ...]) -> int:
    shells = open_shells(symbol).items()
    unpaired = sum(min(n, shell.capacity - n) for shell, n in shells if str(shell).endswith(chosen))
    return unpaired + (symbol == "Cu")  # its ion has a d hole
