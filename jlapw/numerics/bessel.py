"""Spherical Bessel functions as Chebyshev series in q^2.

    j_l(q r) = (q / q_max)^l sum_n T_n(2 q^2 / q_max^2 - 1) c_ln(r)

The host tabulates c. Traced code evaluates only polynomials, which stay smooth at q = 0 and under strain.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import spherical_jn

_TERMS_PER_RADIAN = 0.6
_LEAST_TERMS = 12


def series_length(q_max: float, radius: float) -> int:
    """Terms for about 1e-12 at r <= radius. In steps of four, so that similar radii share a program."""
    return (int(_TERMS_PER_RADIAN * q_max * radius) + _LEAST_TERMS + 3) // 4 * 4


def largest_argument(terms: int) -> float:
    """A bound on the q_max radius for which `series_length` gives that many terms."""
    return (terms + 2 - _LEAST_TERMS) / _TERMS_PER_RADIAN


def chebyshev_nodes(terms: int) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, "term node"]]:
    """The angles whose cosines are the nodes, and the matrix from values there to coefficients."""
    angle = np.pi * (np.arange(terms) + 0.5) / terms
    transform = np.cos(np.arange(terms)[:, None] * angle) * 2 / terms
    transform[0] /= 2
    return angle, transform


def bessel_series(
    lmax: int, r: Float[np.ndarray, " r"], q_max: float, terms: int, derivative: bool = False
) -> Float[np.ndarray, "l term r"]:
    """The coefficients c_ln(r) of j_l(q r), or of its derivative in r."""
    angle, transform = chebyshev_nodes(terms)
    q = (q_max * np.cos(angle / 2))[:, None]
    l = np.arange(lmax + 1)[:, None, None]
    values = spherical_jn(l, q * r, derivative) * (q if derivative else 1) / (q / q_max) ** l
    return transform @ values


def chebyshev(
    scaled_vectors: Float[Array, "n 3"], terms: int, unroll: bool = False
) -> Float[Array, "term n"]:
    """T_n(2 |v|^2 - 1) for vectors v = q / q_max."""
    return chebyshev_at(2 * jnp.sum(scaled_vectors**2, axis=-1) - 1, terms, unroll)


def chebyshev_at(x: Float[Array, "*n"], terms: int, unroll: bool = False) -> Float[Array, "term *n"]:
    """By the recurrence T_n+1 = 2 x T_n - T_n-1."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        this, following = pair
        return (following, 2 * x * following - this), this

    return jax.lax.scan(step, (jnp.ones_like(x), x), length=terms, unroll=unroll)[1]
