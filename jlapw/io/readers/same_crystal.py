"""Whether two cells hold one crystal, whatever their size, axes and origin."""

from itertools import product

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from jaxtyping import Float

from .lattices import wrapped

_NEIGHBOURS = 64  # of each element
_SAME_VOLUME = 3e-4  # relative; about what five digits leave, and less than 20 K of thermal expansion
_SAME_DISTANCE = 5e-3  # angstrom


def is_same_crystal(first: Atoms, second: Atoms) -> bool:
    """Compares the volume per atom, and each atom's distances to its neighbours of each element."""
    volumes = [atoms.get_volume() / len(atoms) for atoms in (first, second)]
    if set(first.numbers) != set(second.numbers) or abs(volumes[0] / volumes[1] - 1) > _SAME_VOLUME:
        return False
    moments = [atoms.get_initial_magnetic_moments() for atoms in (first, second)]
    if any(each.any() for each in moments):  # distances do not show the magnetic order
        return first == second and np.array_equal(*moments)
    ours, theirs = (_surroundings(atoms, 2.5 * np.cbrt(volumes[0])) for atoms in (first, second))
    matches = np.array([np.abs(theirs - row).max(axis=1) < _SAME_DISTANCE for row in ours])
    return bool(matches.any(axis=0).all() and matches.any(axis=1).all())


def _surroundings(atoms: Atoms, reach: float) -> Float[np.ndarray, "site _"]:
    """An atom's number and mass, then its sorted distances. These are clipped at `reach`, and so are continuous."""
    cell = np.array(minkowski_reduce(atoms.cell.array)[0])
    inverse = np.linalg.inv(cell)
    repeats = np.minimum(reach * np.linalg.norm(inverse, axis=0) + 0.5, 4).astype(int)
    translations = np.array(list(product(*(range(-n, n + 1) for n in repeats)))) @ cell
    fractions = atoms.positions @ inverse
    rows = []
    for centre, number, mass in zip(fractions, atoms.numbers, atoms.get_masses()):
        distances = np.linalg.norm((wrapped(fractions - centre) @ cell)[:, None] + translations, axis=2)
        row = [number, mass]
        for element in np.unique(atoms.numbers):
            found = distances[atoms.numbers == element]
            row.extend(np.sort(np.append(found[found < reach], [reach] * _NEIGHBOURS))[:_NEIGHBOURS])
        rows.append(row)
    return np.unique(np.round(rows, 4), axis=0)
