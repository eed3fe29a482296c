"""The interaction erfc(omega r) / r, in plane waves and within a sphere.

A mesh of N points makes the density matrix periodic in N cells. So that an electron does not exchange with its own
images, the interaction ends at the radius of a sphere of that volume: Spencer and Alavi, Phys. Rev. B 77, 193110
(2008). It is then finite and smooth at q = 0, for every omega, and no term needs a correction of its own. Where
the N cells are much longer than wide, as in a slab with a fine mesh, their width bounds the radius instead.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import erf, erfc
from jaxtyping import Array, Float
from numpy.polynomial.legendre import leggauss, legvander

from jlapw.numerics.bessel import bessel_series, chebyshev, series_length

_EDGE = 1 / 7  # the width of the cut, erfc((r - R) / width) / 2, over its radius R
_REACH = 1 + 4.5 * _EDGE  # where it has fallen to 1e-10
_SMOOTH_UP_TO = 64.0  # Q R beyond which so soft a cut changes nothing: exp(-(Q width / 2)^2) is 1e-9


@cache
def _quadrature() -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, "term node"]]:
    """Radii over R; and the series of j_0(Q r) there, times 4 pi r dr and the cut."""
    x, weights = leggauss(96)
    r = _REACH * (x + 1) / 2
    series = bessel_series(0, r, _SMOOTH_UP_TO, series_length(_SMOOTH_UP_TO, _REACH))[0]
    return r, series * np.pi * _REACH * weights * r * scipy.special.erfc((r - 1) / _EDGE)


class Interaction(NamedTuple):
    screening: Float[Array, ""]
    radius: Float[Array, ""]
    series: Float[Array, " term"]  # for long waves

    def at(self, vectors: Float[Array, "n 3"], unroll: bool = False) -> Float[Array, " n"]:
        """Its Fourier transform. For short waves that is the uncut one, 4 pi (1 - exp(-Q^2 / 4 omega^2)) / Q^2."""
        scaled = vectors * self.radius / _SMOOTH_UP_TO
        is_long = jnp.sum(scaled**2, axis=1) < 1
        squares = jnp.where(is_long, 1, jnp.sum(vectors**2, axis=1))
        uncut = -4 * np.pi / squares * jnp.expm1(-squares / (4 * self.screening**2 + 1e-14))
        cut = self.series @ chebyshev(scaled * is_long[:, None], len(self.series), unroll)
        return jnp.where(is_long, cut, uncut)


def interaction(screening: Float[Array, ""], volume: Float[Array, ""]) -> Interaction:
    """`volume` is that within the cut."""
    radius = (3 * volume / (4 * np.pi)) ** (1 / 3)
    r, series = _quadrature()
    return Interaction(screening, radius, radius**2 * series @ erfc(screening * radius * r))


def within_sphere(
    screening: Float[Array, ""], coulomb: Float[Array, "L r r"], r: Float[Array, " r"]
) -> Float[Array, "L r r"]:
    """v_L(r, r') of v = sum v_L Y_LM Y_LM. It is Coulomb's less that of erf(omega d) / d, which is smooth."""
    cosines, weights = leggauss(32)
    distances = jnp.sqrt(r[:, None] ** 2 + r**2 - 2 * cosines[:, None, None] * r[:, None] * r)
    legendre = 2 * np.pi * legvander(cosines, len(coulomb) - 1).T * weights
    return coulomb - jnp.tensordot(legendre, erf(screening * distances) / distances, 1)
