"""The vectors b from each point of a mesh to its neighbours, chosen so that Wannier90 finds the same.

Its finite differences need sum_b w_b b b^T = 1 (Marzari and Vanderbilt, Phys. Rev. B 56, 12847 (1997), appendix B),
with one weight for each shell of equal length. Its keyword `shell_list` names the shells, by rising length. A linear
program chooses those with positive weights and the least error, sum_b w_b b^4.

Round lattice constants can give unrelated vectors one length, and so one weight. The cell that Wannier90 is given is
then stretched a little, which parts them.
"""

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Float, Int

Lattice = Float[np.ndarray, "3 3"]  # by rows
_MOST_NEIGHBOURS = 12  # that Wannier90 allows
_REACH = 5  # reciprocal cells, within which it searches
_STRETCHES = 2e-5, 2e-4  # relative; the second is for a cell whose digits are rounded


class Shells(NamedTuple):
    numbers: list[int]  # from 1
    steps: Int[np.ndarray, "neighbour 3"]  # of the mesh
    weights: Float[np.ndarray, " neighbour"]  # in square angstrom
    tolerance: float  # of the lengths in one shell, in 1/angstrom


def _candidates(
    lattice: Lattice, mesh: tuple[int, ...]
) -> tuple[Int[np.ndarray, "n 3"], Float[np.ndarray, " n"]]:
    """The steps that Wannier90 sees and their rising lengths, up to the longest that could be needed."""
    radius = 1.01 * np.linalg.norm(minkowski_reduce(lattice)[0], axis=1).sum()
    spans = radius * np.linalg.norm(np.linalg.inv(lattice), axis=0)
    lines = [
        np.arange(-min(int(s), _REACH * n), min(int(s) + 1, (_REACH + 1) * n)) for s, n in zip(spans, mesh)
    ]
    steps = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)
    lengths = np.linalg.norm(steps @ lattice, axis=1)
    rising = np.argsort(lengths, kind="stable")[1 : np.sum(lengths < radius)]
    return steps[rising], lengths[rising]


def neighbour_shells(reciprocal: Lattice, mesh: tuple[int, ...]) -> Shells:
    """`reciprocal` is in 1/angstrom, with 2 pi."""
    from scipy.optimize import linprog  # slow to import

    lattice = reciprocal / np.array(mesh)[:, None]
    steps, lengths = _candidates(lattice, mesh)
    # A cell with rounded digits splits its shells slightly. The tolerance must lie far from every such splitting.
    gaps = np.diff(lengths)
    tolerances = np.geomspace(1e-6, 1e-3, 13)
    tolerance = float(tolerances[np.argmin([np.sum((x / 30 < gaps) & (gaps < 2 * x)) for x in tolerances])])
    shells = np.split(steps, 1 + np.flatnonzero(gaps > tolerance))
    vectors = [shell @ lattice / lengths[0] for shell in shells]
    moments = np.array([(b.T @ b)[np.triu_indices(3)] for b in vectors]).T
    errors = [np.sum(np.sum(b**2, axis=1) ** 2) for b in vectors]
    sizes = np.array([len(shell) for shell in shells])
    allowed = (sizes <= _MOST_NEIGHBOURS) & [(abs(shell) < _REACH * np.array(mesh)).all() for shell in shells]

    # Within the tolerance, so that a right angle that is rounded needs no further shell.
    identity = np.eye(3)[np.triu_indices(3)]
    slack = tolerance / 4
    inequalities = np.vstack([moments, -moments]), np.concatenate([identity, -identity]) + slack
    while (found := linprog(errors, *inequalities, bounds=[(0, None if x else 0) for x in allowed])).success:
        chosen = np.flatnonzero(found.x * moments[[0, 3, 5]].sum(axis=0) > 4 * slack)
        for some in chosen, np.flatnonzero(found.x > 0):
            weights, _, rank, _ = np.linalg.lstsq(moments[:, some], identity)
            misfit = abs(moments[:, some] @ weights - identity).max()
            if rank == len(some) and misfit < 0.9 * tolerance and sizes[some].sum() <= _MOST_NEIGHBOURS:
                each = np.repeat(weights / lengths[0] ** 2, sizes[some])
                return Shells((some + 1).tolist(), np.concatenate([shells[n] for n in some]), each, tolerance)
        allowed[max(chosen, key=lambda n: (sizes[n], n))] = False  # lengths that are equal by accident
    raise ValueError(
        f"Wannier90 can find no {_MOST_NEIGHBOURS} neighbours on the mesh {mesh} of this cell: use a mesh with "
        "similar steps along all axes, or a cell whose vectors are the shortest."
    )


def cell_and_shells(cell: Lattice, mesh: tuple[int, ...]) -> tuple[Lattice, Shells]:
    """The cell to give to Wannier90, in angstrom, and its shells. It is the given one wherever that has any."""
    shortest = minkowski_reduce(cell)[1]
    patterns = [*np.eye(3)[::-1], np.array([0.0, 1.0, -1.3])]
    for size, pattern in [(0.0, np.zeros(3)), *itertools.product(_STRETCHES, patterns)]:
        stretched = cell + np.linalg.solve(shortest, size * pattern[:, None] * shortest @ cell)
        with suppress(ValueError):
            return stretched, neighbour_shells(2 * np.pi * np.linalg.inv(stretched).T, mesh)
    return cell, neighbour_shells(2 * np.pi * np.linalg.inv(cell).T, mesh)  # raises, with the cure
