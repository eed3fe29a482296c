"""What a relaxation may move."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float

from jlapw.runtime.modules import changed
from jlapw.system.crystal import Crystal
from jlapw.system.sites import free_projectors


def with_fixed_atoms(crystal: Crystal, atoms: Collection[int]) -> Crystal:
    """With these atoms fixed, besides the coordinates that the crystal fixes itself."""
    indices = np.asarray(list(atoms))
    flags = np.array(crystal.fixed)
    count = len(flags)
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < -count or indices.max() >= count):
        raise ValueError(f"fixed is {atoms!r}: give indices of atoms, from 0 to {count - 1}.")
    flags[indices.astype(int)] = True
    return changed(crystal, fixed=flags)


def fixed_atoms(crystal: Crystal) -> list[int]:
    """Those that cannot move at all."""
    return np.flatnonzero(np.all(crystal.fixed, axis=1)).tolist()


def free_moves(crystal: Crystal) -> Float[np.ndarray, "atom 3 3"]:
    """For each atom, the projector onto the directions in which it may move."""
    axes = np.asarray(crystal.cell) if crystal.fixed_axes == "cell" else np.eye(3)
    return free_projectors(crystal.fixed, axes)


def free_forces(start: Crystal, crystal: Crystal, force: np.ndarray) -> Float[np.ndarray, "atom 3"]:
    """The part of `force` along the free directions of `start`, which follow the strain of the cell to `crystal`."""
    directions = free_moves(start) @ np.linalg.solve(start.cell, crystal.cell)
    return np.einsum("aij,aj->ai", np.linalg.pinv(directions, 1e-9) @ directions, force)


def free_directions(crystal: Crystal, cell: bool) -> Float[np.ndarray, "3*atom+9 3*atom+9"]:
    """The projector for all the coordinates of a relaxation: displacements, and then a symmetric strain."""
    from scipy.linalg import block_diag

    transposition = np.eye(9)[np.arange(9).reshape(3, 3).T.ravel()]
    return block_diag(*free_moves(crystal), cell * (np.eye(9) + transposition) / 2)
