"""Real spherical harmonics, indexed lm = l^2 + l + m, and their integrals."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jlapw.runtime.disk_cache import kept_on_disk

Y00 = 0.5 / np.sqrt(np.pi)
_LEBEDEV_DEGREES = (*range(3, 33, 2), *range(35, 132, 6))


def degrees(lmax: int) -> Int[np.ndarray, " lm"]:
    """The l of each index lm."""
    return np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)


def orders(lmax: int) -> Int[np.ndarray, " lm"]:
    """The m of each index lm."""
    l = degrees(lmax)
    return np.arange(len(l)) - l * (l + 1)


def times_by_degree(rows: Float[Array, "lm i"], matrices: Float[Array, "l i j"]) -> Float[Array, "lm j"]:
    """Each row times the matrix of its l."""
    lmax = len(matrices) - 1
    l = degrees(lmax)
    m = orders(lmax)
    square = np.minimum(np.arange(lmax + 1)[:, None] ** 2 + np.arange(2 * lmax + 1), len(l) - 1)
    return (rows[square] @ matrices)[l, l + m]


def _recurrence(lmax: int) -> Float[np.ndarray, "l 3 m"]:
    """(a, b, c) of Q_lm = a z Q_{l-1,m} - b r^2 Q_{l-2,m} + c, where r^l Y_lm = Q_lm Re|Im (x + iy)^m."""
    table = np.zeros((lmax + 1, 3, lmax + 1))
    seed = Y00
    for l in range(lmax + 1):
        m = np.arange(l)
        table[l, 0, :l] = np.sqrt((4 * l**2 - 1) / (l**2 - m**2))
        table[l, 1, :l] = table[l, 0, :l] * np.sqrt(((l - 1) ** 2 - m**2) / abs(4 * (l - 1) ** 2 - 1))
        table[l, 2, l] = seed * (np.sqrt(2) if l else 1)
        seed *= np.sqrt((2 * l + 3) / (2 * l + 2))
    return table


def _host_scan(step: Any, carry: Any, rows: Any) -> tuple[Any, Any]:
    outputs = []
    for row in rows:
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, np.stack(outputs)


def solid_harmonics(lmax: int, vectors: Any, unroll: bool = False) -> Float[Array, "lm n"]:
    """r^l Y_lm of vectors [n, 3]: polynomials, smooth at the origin. NumPy in, NumPy out."""
    xp: Any = np if isinstance(vectors, np.ndarray) else jnp
    scan = _host_scan if xp is np else partial(jax.lax.scan, unroll=unroll)
    x, y, z = vectors.T
    square = x * x + y * y + z * z

    def raise_l(carry: Any, row: Any) -> tuple[Any, Any]:
        last, before, cos, sin = carry
        new = row[0] * z * last - row[1] * square * before + row[2]
        return (new, last, x * cos - y * sin, x * sin + y * cos), xp.concatenate([new, cos[None], sin[None]])

    zero = xp.zeros((lmax + 1, len(z)))
    _, table = scan(raise_l, (zero, zero, zero[0] + 1, zero[0]), _recurrence(lmax)[..., None])
    l = degrees(lmax)
    m = orders(lmax)
    return table[l, abs(m)] * table[abs(m), lmax + 1 + (m < 0)]


@kept_on_disk
def angular_rule(degree: int) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, " n"]]:
    """Directions and positive weights that integrate harmonics up to `degree` exactly."""
    from scipy.integrate import lebedev_rule  # slow to import

    rules = (lebedev_rule(d) for d in _LEBEDEV_DEGREES if d >= degree)
    points, weights = next(rule for rule in rules if rule[1].min() > 0)
    return points.T, weights


@cache
def gaunt(lmax: int, lmax_field: int) -> Float[np.ndarray, "lm lm LM"]:
    """The Gaunt coefficients int Y_lm Y_l'm' Y_LM over the sphere, by a Lebedev rule that is exact for them."""
    points, weights = angular_rule(2 * lmax + lmax_field)
    y = np.asarray(solid_harmonics(lmax, points))
    weighted = (np.asarray(solid_harmonics(lmax_field, points)) * weights).T
    rows = ((y * first) @ weighted for first in y)  # one at a time, which stays in the cache
    return np.array([row * (abs(row) > 1e-13) for row in rows])


def rotation_matrices(lmax: int, rotations: Float[Any, "op 3 3"]) -> Float[Any, "op lm lm"]:
    """Matrices that take the coefficients of f(r) to those of f(R^-1 r). NumPy in, NumPy out."""
    points, weights = angular_rule(2 * lmax)
    turned = solid_harmonics(lmax, (points @ rotations.swapaxes(1, 2)).reshape(-1, 3), unroll=True)
    turned = turned.reshape(-1, len(rotations), len(points)).swapaxes(0, 1)
    return turned @ (np.asarray(solid_harmonics(lmax, points)) * weights).T


def _slope(lmax: int, points: np.ndarray, directions: np.ndarray) -> Float[Any, "lm n"]:
    """Of r^l Y_lm along a direction at each point, by a complex step, which is exact for polynomials."""
    step = 1e-30
    return solid_harmonics(lmax, points + 1j * step * directions).imag / step


@cache
def angular_tables(lmax: int, degree: int) -> tuple[Float[np.ndarray, "3 lm n"], Float[np.ndarray, " n"]]:
    """Y_lm and the two tangential components of its gradient on a rule, with the rule's weights."""
    points, weights = angular_rule(degree)
    first = np.cross(points, [0.31, 0.57, 0.76])  # any axis that is not a point of the rule
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    slopes = [_slope(lmax, points, tangent) for tangent in (first, np.cross(points, first))]
    return np.stack([solid_harmonics(lmax, points), *slopes]), weights


@cache
def angular_momentum(lmax: int) -> Complex[np.ndarray, "3 lm lm"]:
    """L = -i r x grad between the harmonics."""
    points, weights = angular_rule(2 * lmax)
    turned = [_slope(lmax, points, np.cross(axis, points)) for axis in np.eye(3)]
    return -1j * (np.asarray(solid_harmonics(lmax, points)) * weights) @ np.swapaxes(turned, 1, 2)
