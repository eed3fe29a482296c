"""Starting moments from the moments that another code is told to hold fixed."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from jaxtyping import Float

from jlapw.atom.elements import HEAVIEST, Shell, configuration

from .moments import unit_vectors

Vectors = Float[np.ndarray, "atom 3"]


class FixedSpin(NamedTuple):
    """In Elk and exciting. `scheme` is 1 for the total, 2 for the atoms, 3 for both, and negative for directions."""

    scheme: int
    total: Float[np.ndarray, "3"]
    local: Vectors  # NaN for a free atom


def start_from_fields(
    atoms: Atoms, fields: Vectors, fixed: FixedSpin, notes: list[str]
) -> Float[np.ndarray, "3"] | None:
    """Sets the moments from the fields that break the symmetry, and from what is fixed. Returns the fixed total."""
    if abs(fixed.scheme) > 3:
        raise ValueError("the type of fixed spin moment is unknown; give fsmtype from -3 to 6")
    moments = unit_vectors(fields)
    held = ~np.isnan(fixed.local[:, 0]) & (abs(fixed.scheme) > 1)
    if held.any():
        local = fixed.local if fixed.scheme > 0 else unit_vectors(fixed.local)
        moments = np.where(held[:, None], local, -moments)  # a moment opposes its field
        notes.append("the run starts from the atoms' fixed moments, but does not hold them")
    total = fixed.total if fixed.scheme in (1, 3) else None
    if total is not None and held.any() and not held.all():
        rest = total - moments[held].sum(axis=0)
        moments[~held] = with_total(atoms[~held], moments[~held], rest)
    elif total is not None:
        moments = with_total(atoms, moments, total)
    elif fixed.scheme in (-1, -3) and fixed.total.any() and not held.any():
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


def with_total(atoms: Atoms, moments: Vectors, total: Float[np.ndarray, "3"]) -> Vectors:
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
    shells = {symbol: open_shells(symbol) for symbol in set(atoms.symbols)}
    for chosen in (("3d", "f"), ("d",), ("s", "p")):
        unpaired = {
            symbol: sum(
                min(n, shell.capacity - n) for shell, n in held.items() if str(shell).endswith(chosen)
            )
            + (symbol == "Cu")  # its ion has a d hole
            for symbol, held in shells.items()
        }
        if any(unpaired.values()):
            return np.array([unpaired[symbol] for symbol in atoms.symbols], float)
    return np.ones(len(atoms))
