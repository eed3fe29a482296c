"""Translations and distances in a periodic structure."""

import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from jaxtyping import Float

SAME_POSITION = 1e-5  # angstrom; for spglib, once the rounding is undone


def call_spglib(function: str, *arguments: Any, **keywords: Any) -> Any:
    """None where spglib fails, in both of its styles of error handling."""
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib announces the change of style
        try:
            return getattr(spglib, function)(*arguments, **keywords)
        except getattr(spglib, "SpglibError", ()):
            return None


def wrapped(offsets: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return offsets - np.rint(offsets)


def short_distances(atoms: Atoms) -> Float[np.ndarray, "atom atom"]:
    """Between different atoms, over periodic images. Exact below half the thickness of the reduced cell."""
    cell = np.array(minkowski_reduce(atoms.cell.array)[0])
    fractions = atoms.positions @ np.linalg.inv(cell)
    distances = np.linalg.norm(wrapped(fractions[:, None] - fractions) @ cell, axis=2)
    np.fill_diagonal(distances, np.inf)
    return distances
