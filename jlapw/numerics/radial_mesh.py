"""Spectral elements in ln r.

Each element has its own Gauss-Lobatto points, so the radius between two elements appears twice.
Fields live on these points. A continuous function has one unknown per distinct radius, a *node*.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander
from scipy.special import eval_legendre, roots_jacobi

ORDER = 8  # the degree of the polynomials in each element
POINTS = ORDER + 1  # per element


class RadialMesh(NamedTuple):
    """Arrays of NumPy on the host, of JAX in traced code."""

    r: Float[Any, " r"]
    weights: Float[Any, " r"]  # of r^2 dr
    derivative: Float[Any, "r r"]  # d/dr within each element

    def first(self, points: int) -> "RadialMesh":
        """The inner part, up to an element boundary."""
        inner = slice(points)
        return RadialMesh(self.r[..., inner], self.weights[..., inner], self.derivative[..., inner, inner])


@cache
def _lobatto() -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    """The Gauss-Lobatto points on [-1, 1], their weights, and the matrix that differentiates a polynomial on them."""
    x = np.concatenate([[-1], roots_jacobi(ORDER - 1, 1, 1)[0], [1]])
    legendre = eval_legendre(ORDER, x)
    derivative = legendre[:, None] / legendre / (x[:, None] - x + np.eye(POINTS))
    return x, 2 / (ORDER * POINTS * legendre**2), derivative - np.diag(derivative.sum(axis=1))


@cache
def node_matrix(points: int) -> Float[np.ndarray, "r node"]:
    """Takes values at the nodes to values at the points."""
    node = np.arange(points) - np.arange(points) // POINTS
    return np.eye(node[-1] + 1)[node]


def at_points(nodes: Float[Any, " node"]) -> Float[Any, " r"]:
    """`node_matrix` times a vector."""
    points = np.arange((len(nodes) - 1) // ORDER * POINTS)
    return nodes[points - points // POINTS]


def element_edges(z: float, inner: float, outer: float, count: int) -> Float[np.ndarray, " edge"]:
    """Wide elements where orbitals are power laws, narrow ones where they oscillate and at the surface.

    The edges, in bohr, are evenly spaced in a sum of three terms for those three regions: ln r, (Z r)^(1/3) and r /
    outer.
    """
    log_r = np.linspace(np.log(inner), np.log(outer), 4000)
    phase = 0.35 * log_r + 0.55 * np.cbrt(z * np.exp(log_r)) + 1.5 * np.exp(log_r) / outer
    return np.exp(np.interp(np.linspace(phase[0], phase[-1], count + 1), phase, log_r))


def radial_mesh(edges: Float[np.ndarray, " edge"]) -> RadialMesh:
    """The points of the elements between `edges`, with r^2 dr = r^3 d(ln r) and d/dr = d/d(ln r) / r."""
    x, weights, derivative = _lobatto()
    half = np.diff(np.log(edges))[:, None] / 2
    r = (edges[:-1, None] * np.exp(half * (x + 1))).ravel()
    by_log_r = np.kron(np.diag(1 / half[:, 0]), derivative)
    return RadialMesh(r, (half * weights).ravel() * r**3, by_log_r / r[:, None])


def interpolation_matrix(
    mesh_r: Float[np.ndarray, " r"], r: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n r"]:
    """Takes values on a mesh to other radii; constant beyond its ends."""
    low = np.log(mesh_r[::POINTS])
    high = np.log(mesh_r[ORDER::POINTS])
    log_r = np.log(np.clip(r, mesh_r[0], mesh_r[-1]))
    element = np.minimum(np.searchsorted(high, log_r), len(high) - 1)
    x = 2 * (log_r - low[element]) / (high - low)[element] - 1
    cardinal = legvander(x, ORDER) @ np.linalg.inv(legvander(_lobatto()[0], ORDER))
    matrix = np.zeros((len(r), len(high), POINTS))
    matrix[np.arange(len(r)), element] = cardinal
    return matrix.reshape(len(r), len(mesh_r))
