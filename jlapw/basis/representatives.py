"""One plane wave for each star, and one point of the FFT grid for each orbit.

A sum of a symmetric function needs no others, as a sum over k needs only the irreducible points.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlapw.basis.orbits import EquivalentAtoms, Orbits
from jlapw.basis.plane_waves import Waves, bucket
from jlapw.basis.symmetry import Cell, Fractional, Group
from jlapw.numerics.types import Table

_LEAST_GAIN = 1.5  # members of an orbit, in the mean: with fewer, picking one costs more than it saves
_FEWEST_STARS = 256  # with the padding: so few cost nothing, and small crystals share a program


class Stars(NamedTuple):
    """A sum over one wave of each star is wrong in first order if the crystal is a little off its symmetry.

    So it takes the phases and the harmonics of the exactly symmetric crystal, which is given here.
    """

    first: Int[Table, " star"]  # the wave that stands for each, by rising length
    members: Float[Table, " star"]  # 0 on the padding
    coupled_members: Float[Table, " coupled"]  # of the first stars, which hold the waves within 2 K_max
    cell: Float[Table, "3 3"]
    fractional: Float[Table, "atom 3"]

    def padded(self, count: int, coupled: int) -> "Stars":
        """To at least those lengths."""
        tables = zip(self[:3], (count, count, coupled))
        first, members, some = (np.pad(x, (0, max(length - len(x), 0))) for x, length in tables)
        return Stars(first, members, some, self.cell, self.fractional)


class GridOrbits(NamedTuple):
    first: Int[Table, " orbit"]  # the point that stands for each, in the flat grid; padded with point 0
    orbit_of: Int[Table, " point"]


def _symmetric_cell(group: Group, cell: Cell) -> Cell:
    """The cell, strained without a rotation to the group's mean of its metric."""
    rotations = group.point_group
    inverse = np.linalg.inv(cell)
    metric = np.mean(rotations.swapaxes(1, 2) @ cell @ cell.T @ rotations, axis=0)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    return cell @ (axes * np.sqrt(squares)) @ axes.T


def _symmetric_positions(group: Group, fractional: Fractional, atoms: EquivalentAtoms) -> Fractional:
    """Each atom at the mean image of the first of its kind, under the operations that take that one to it."""
    images = np.einsum("aoij,aj->aoi", group.rotations[atoms.carriers], fractional[atoms.first])
    offsets = images + group.translations[atoms.carriers] - fractional[:, None]
    return fractional + np.mean(offsets - np.round(offsets), axis=1)


def wave_stars(
    group: Group, cell: Cell, fractional: Fractional, atoms: EquivalentAtoms, waves: Waves, orbits: Orbits
) -> Stars | None:
    """None where the symmetry would save little."""
    first, members = np.unique(orbits.first[waves.mask > 0], return_counts=True)
    if members.mean() < _LEAST_GAIN:
        return None
    exact = _symmetric_cell(group, cell), _symmetric_positions(group, fractional, atoms)
    stars = Stars(first.astype(np.int32), 1.0 * members, 1.0 * members[first < waves.coupled], *exact)
    return stars.padded(*(bucket(max(len(x), _FEWEST_STARS), 2) for x in stars[1:3]))


def _generators(rotations: Int[np.ndarray, "op 3 3"]) -> list[int]:
    """A few operations whose rotations generate all the others."""
    chosen = []
    reached = np.eye(3, dtype=int)[None]
    for index, rotation in enumerate(rotations):
        if not (reached == rotation).all(axis=(1, 2)).any():
            chosen.append(index)
            count = 0
            while count < len(reached):
                products = (reached[:, None] @ rotations[chosen]).reshape(-1, 3, 3)
                count = len(reached)
                reached = np.unique(np.concatenate([reached, products]), axis=0)
    return chosen


def grid_orbits(group: Group, grid: tuple[int, ...]) -> GridOrbits | None:
    """Under operations that take the grid into itself."""
    shape = np.array(grid)
    turns = group.rotations * shape[:, None] / shape
    shifts = group.translations * shape
    fits = (turns == np.round(turns)).all(axis=(1, 2)) & (abs(shifts - np.round(shifts)) < 1e-8).all(axis=1)
    turns = turns[fits].astype(int)
    shifts = np.round(shifts[fits]).astype(int)
    axes = np.indices(grid, sparse=True)

    def images(op: int) -> Int[np.ndarray, " point"]:
        x, y, z = (sum(w * n for w, n in zip(row, axes) if w) + t for row, t in zip(turns[op], shifts[op]))
        return ((x % grid[0] * grid[1] + y % grid[1]) * grid[2] + z % grid[2]).ravel()

    moves = list(map(images, _generators(turns)))
    points = np.arange(shape.prod())
    first = points
    before = points[:0]
    while not np.array_equal(first, before):  # each point takes the lowest that it can reach
        before = first
        for move in moves:
            first = np.minimum(first, first[move])
    is_first = first == points
    if _LEAST_GAIN * (count := int(is_first.sum())) > len(points):
        return None
    chosen = np.pad(points[is_first], (0, bucket(count, 2) - count))
    return GridOrbits(chosen.astype(np.int32), (np.cumsum(is_first) - 1)[first].astype(np.int32))
