"""A few of the mesh's points, with weights of their own, for the first steps of a run.

A smooth symmetric function of k is a short sum of stars, sum_W cos(2 pi k . W R), over the lattice vectors R. Points
are added one by one, and their weights fitted so that they sum the shortest stars as the whole mesh does. These are
special points in the sense of Chadi and Cohen, Phys. Rev. B 8, 5747 (1973), chosen from among those of the mesh.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlapw.basis.plane_waves import KPoints
from jlapw.basis.symmetry import Cell, Group
from jlapw.numerics.types import Table

_COARSENING = 5  # points of the mesh for each coarse one
_MIN_MESH_POINTS = 16  # points of a mesh: with fewer, the stages that have no k take as long as those that do
_MIN_LARGE_POINTS = 4  # the same in a large cell
_MAX_COARSE_POINTS = 64  # coarse points: more would not make the first densities better
_CANDIDATES = 2000  # it bounds the cost of the search


class CoarseMesh(NamedTuple):
    weights: Float[Table, " k"]  # 0 for the points that are left out
    nearest: Int[Table, " k"]  # the coarse point whose bands are most alike


def _stars(points: np.ndarray, cell: np.ndarray, group: Group, count: int) -> Float[np.ndarray, "k star"]:
    """The `count` shortest stars at each point, weighted by 1 / R^2, as their coefficients fall in a metal."""
    rotations = group.point_group
    reach = (6 * count * len(rotations) * abs(np.linalg.det(cell)) / (4 * np.pi)) ** (1 / 3)
    span = (reach * np.linalg.norm(np.linalg.inv(cell), axis=0)).astype(int) * points.any(axis=0)
    vectors = np.indices(2 * span + 1).reshape(3, -1).T - span
    by_length = np.argsort(np.linalg.norm(vectors @ cell, axis=1), kind="stable")
    vectors = vectors[by_length[1 : 2 * count * len(rotations)]]
    codes = abs(vectors @ rotations.swapaxes(1, 2) @ [1, 2**16, 2**32]).max(axis=0)
    _, first, members = np.unique(codes, return_index=True, return_counts=True)
    kept = np.argsort(first)[:count]
    representatives = vectors[first[kept]]
    stars = sum(np.cos(2 * np.pi * points @ rotation @ representatives.T) for rotation in rotations)
    return stars * np.sqrt(members[kept]) / np.sum((representatives @ cell) ** 2, axis=1)


def coarse_mesh(kpoints: KPoints, cell: Cell, group: Group, is_large: bool) -> CoarseMesh | None:
    """The points and weights whose sums of the stars are nearest to the whole mesh's, chosen greedily.

    None if the mesh is too small to gain.
    """
    points = kpoints.points
    if len(points) < (_MIN_LARGE_POINTS if is_large else _MIN_MESH_POINTS):
        return None
    count = min(2 * -(-len(points) // (2 * _COARSENING)), _MAX_COARSE_POINTS)
    stars = _stars(points, cell, group, 3 * count)
    stars -= kpoints.weights @ stars
    candidates = np.linspace(0, len(points) - 1, min(len(points), _CANDIDATES)).astype(int)
    # The best weights with unit sum leave the squared error 1 / sum(G^-1 1), with G the chosen points' Gram matrix.
    # Gram-Schmidt on G gives what each candidate would add. A ridge keeps the weights alike.
    rows = stars[candidates]
    norms = np.sum(rows**2, axis=1)
    ridge = 0.01 * np.median(norms) + 1e-300
    factor = np.zeros((count, len(rows)))
    left = np.ones(len(rows))
    norms = norms + ridge
    chosen: list[int] = []
    for step in range(count):
        gains = left / np.sqrt(np.maximum(norms, ridge))
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        factor[step] = (rows @ rows[best] - factor[:, best] @ factor) / np.sqrt(norms[best])
        left = left - factor[step] * gains[best]
        norms = norms - factor[step] ** 2
    fitted = np.linalg.solve(rows[chosen] @ rows[chosen].T + ridge * np.eye(count), np.ones(count))
    coarse = np.zeros(len(points))
    own = candidates[chosen]
    coarse[own] = np.maximum(fitted, 0.05 * fitted.mean())
    nearest = own[np.argmin(np.sum(stars[own] ** 2, axis=1) - 2 * stars @ stars[own].T, axis=1)]
    nearest[own] = own
    return CoarseMesh(coarse / coarse.sum(), nearest)
