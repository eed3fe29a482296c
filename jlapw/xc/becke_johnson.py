"""The modified Becke-Johnson potential. Its exchange part is not the derivative of any energy."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.numerics.types import Scalar
from jlapw.runtime.arguments import as_array
from jlapw.runtime.modules import Module
from jlapw.xc.functionals import PW92_SHORT, Density, Parameter, Sigma, cbrt, pw92

Points = Float[Array, "*points"]

_HOLE_GAMMA = 0.8  # the value with which Becke and Roussel recover the uniform gas
_TAU_FLOOR = 1e-30  # keeps the derivative of sqrt(tau) finite
_NEWTON_STEPS = 4  # before the differentiable one


def _hole_displacement(y: Points) -> Points:
    """The x > 0 with (1 - 2 / x) exp(2 x / 3) = y, for any real y. Only its first derivative is exact.

    With x = ln(1 + e^u), t = asinh(y / 3) is nearly linear in u: u tends to t + 0.3 on the left and to
    3 t / 2 + 0.6 on the right, and is 1.85 at t = 0. The start joins these three.
    """

    def newton(u: Points, t: Points) -> Points:
        x = jax.nn.softplus(u)
        growth = jnp.exp(2 * x / 3) / 3
        value = (1 - 2 / x) * growth
        slope = (2 / 3 * value + 2 * growth / x**2) * -jnp.expm1(-x) * jax.lax.rsqrt(1 + value**2)
        return u - (jnp.arcsinh(value) - t) / slope

    target = jnp.arcsinh(y / 3)
    t = jax.lax.stop_gradient(target)
    u = 1.25 * t + 0.25 * jnp.sqrt(1 + t * t) + 0.45 + 1.15 / (1 + t * t / 2)
    u = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, u: newton(u, t), u)
    return jax.nn.softplus(newton(u, target))


class MBJ(Module):
    """Tran and Blaha, Phys. Rev. Lett. 102, 226401 (2009): v_x = c v_BR + (3 c - 2) v_tau, and LDA correlation.

    Calling it gives the correlation energy alone. Its parameters are differentiable.
    """

    alpha: Parameter = eqx.field(default=-0.012, converter=as_array)
    beta: Parameter = eqx.field(default=1.023, converter=as_array)  # bohr^(1/2)

    uses_gradient: ClassVar[bool] = True
    uses_tau: ClassVar[bool] = True

    def __call__(self, density: Density, sigma: Sigma, tau: Float[Array, "2"]) -> Scalar:
        return (density[0] + density[1]) * pw92(density, PW92_SHORT)

    def mixing(self, mean: Scalar) -> Scalar:
        """c = alpha + beta sqrt(mean), from the mean of |grad n| / n over the cell, in 1/bohr."""
        return self.alpha + self.beta * jnp.sqrt(mean)

    def exchange_parts(
        self, n: Points, sigma: Points, laplacian: Points, tau: Points
    ) -> tuple[Points, Points]:
        """(v_BR, v_tau) of one spin, from its n > 0, |grad n|^2, laplacian of n and 1/2 sum |grad psi|^2.

        v_BR is the potential of the hydrogenic hole of Becke and Roussel, Phys. Rev. A 39, 3761 (1989),
        whose curvature is Q = (laplacian - 2 gamma (2 tau - sigma / 4 n)) / 6.
        """
        tau = jnp.maximum(tau, _TAU_FLOOR)
        root = cbrt(n)
        curvature = (laplacian - 2 * _HOLE_GAMMA * (2 * tau - sigma / (4 * n))) / 6
        x = _hole_displacement(curvature / (2 / 3 * np.pi ** (2 / 3) * n * root**2))
        shape = jnp.exp(x / 3) * (jnp.expm1(-x) / x + jnp.exp(-x) / 2)
        return 2 * np.pi ** (1 / 3) * root * shape, np.sqrt(5 / 12) / np.pi * jnp.sqrt(2 * tau / n)
