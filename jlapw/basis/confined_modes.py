"""The functions inside a sphere that the plane waves can nearly build. The preconditioner needs them.

Augmentation removes from a plane wave the part that vanishes on the sphere's surface. A sum of plane waves that
lies almost wholly inside a sphere is therefore almost zero in the basis. Such sums are near the functions
f(r) Y_lm, with f(R) = 0, that have the largest share of their energy D = K^2 / 2 + shift below K_max.
"""

from functools import cache

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.special import eval_jacobi, spherical_jn

from jlapw.numerics.bessel import bessel_series

SHIFT = 0.1  # hartree: keeps D positive at K = 0
_POLYNOMIALS = 10  # trial functions for each l, in which the modes are expanded


@cache
def _quadrature() -> tuple[Float[np.ndarray, " x"], Float[np.ndarray, " x"]]:
    """Points in (0, 1), and weights of x^2 dx."""
    x, weights = np.polynomial.legendre.leggauss(40)
    return (x + 1) / 2, weights * (x + 1) ** 2 / 8


def mode_counts(rk_max: float, lmax: int) -> tuple[int, ...]:
    """For each l, the zeros of j_l below R K_max: the standing waves that fit into the sphere."""
    values = spherical_jn(np.arange(lmax + 1)[:, None], np.linspace(1, max(rk_max, 4), 40))
    return tuple(int(n) for n in (values[:, 1:] * values[:, :-1] < 0).sum(axis=1) if n)


def _modes(l: int, count: int, radius: float, k_max: float) -> Float[np.ndarray, "mode x"]:
    """The `count` radial functions with the largest share of <f|D|f> below K_max, normalised to <f|D|f> = 1.

    They solve D_below f = share D f among the x^l (1 - x^2) P_n(2 x^2 - 1), with x = r / R and Jacobi's P_n.
    """
    x, weights = _quadrature()
    n = np.arange(_POLYNOMIALS)[:, None]
    y = 2 * x**2 - 1
    b = l + 0.5
    jacobi = eval_jacobi(n, 1, b, y)
    jacobi_slope = 2 * x * (n + b + 2) * eval_jacobi(np.maximum(n - 1, 0), 2, b + 1, y) * (n > 0)
    f = x**l * (1 - x**2) * jacobi
    slope = l * f / x + x**l * ((1 - x**2) * jacobi_slope - 2 * x * jacobi)
    potential = l * (l + 1) / (2 * x**2) + SHIFT * radius**2
    energy = radius * ((slope * weights) @ slope.T / 2 + (f * weights * potential) @ f.T)

    k = k_max * x
    transform = radius**3 * (f * weights) @ spherical_jn(l, np.outer(radius * x, k))
    below_cutoff = 2 / np.pi * k_max**3 * (transform * weights * (k**2 / 2 + SHIFT)) @ transform.T
    return scipy.linalg.eigh(below_cutoff, energy)[1][:, ::-1][:, :count].T @ f


def mode_series(
    counts: tuple[int, ...], radius: float, k_max: float, k_top: float, terms: int
) -> Float[np.ndarray, "mode term"]:
    """int j_l(K r) f(r) r^2 dr for each mode, by rising l, as a Chebyshev series of `numerics/bessel.py`."""
    x, weights = _quadrature()
    bessel = bessel_series(len(counts) - 1, radius * x, k_top, terms) * weights * radius**3
    return np.concatenate([_modes(l, count, radius, k_max) @ bessel[l].T for l, count in enumerate(counts)])
