"""Lattice vectors, translations and distances in a periodic structure."""

import warnings
from itertools import product
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from jaxtyping import Float

Vector = Float[np.ndarray, "3"]
Vectors = Float[np.ndarray, "atom 3"]
Matrix = Float[np.ndarray, "3 3"]  # a cell has its vectors as rows
Matrices = Float[np.ndarray, "number 3 3"]

SAME_POSITION = 1e-5  # angstrom; for spglib, once the rounding is undone
_NEIGHBOURS = 64  # of each element
_SAME_VOLUME = 3e-4  # relative; about what five digits leave, and less than 20 K of thermal expansion
_SAME_DISTANCE = 5e-3  # angstrom


def call_spglib(function: str, *arguments: Any, **keywords: Any) -> Any:
    """None where spglib fails, in both of its styles of error handling."""
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib announces the change of style
        try:
            return getattr(spglib, function)(*arguments, **keywords)
        except getattr(spglib, "SpglibError", ()):
            return None


def rhombohedron(cosine: float, azimuth: float) -> Matrix:
    """Unit vectors around z at equal angles alpha to each other, the first at `azimuth` degrees from x.

    Their angle theta to z follows from cos(alpha) = cos^2(theta) - sin^2(theta) / 2.
    """
    across = np.sqrt(2 * (1 - cosine) / 3)
    along = np.sqrt((1 + 2 * cosine) / 3)
    turns = np.radians(azimuth + 120 * np.arange(3))
    return np.column_stack([across * np.cos(turns), across * np.sin(turns), np.full(3, along)])


def wrapped(offsets: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return offsets - np.rint(offsets)


def short_distances(atoms: Atoms) -> Float[np.ndarray, "atom atom"]:
    """Between different atoms, over periodic images. Exact below half the thickness of the reduced cell."""
    cell = np.array(minkowski_reduce(atoms.cell.array)[0])
    fractions = atoms.positions @ np.linalg.inv(cell)
    distances = np.linalg.norm(wrapped(fractions[:, None] - fractions) @ cell, axis=2)
    np.fill_diagonal(distances, np.inf)
    return distances


def is_same_crystal(first: Atoms, second: Atoms) -> bool:
    """Whether two cells hold one crystal, whatever their size, axes and origin.

    Compares the volume per atom, and each atom's distances to its neighbours of each element.
    """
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
