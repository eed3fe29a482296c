"""Local and gradient-corrected functionals.

A functional is an Equinox module called at one point, `xc(density, sigma)`, with density = (n_up, n_down)
and sigma = (grad n_up . grad n_up, grad n_up . grad n_down, grad n_down . grad n_down). It returns the
energy per volume. One that sets `uses_gradient = False` is given sigma = 0. One that sets `uses_tau = True` is
called as `xc(density, sigma, tau)`, with the kinetic-energy density 1/2 sum |grad psi|^2 of each spin.
"""

from functools import partial
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.numerics.types import Scalar
from jlapw.runtime import keys
from jlapw.runtime.arguments import as_array
from jlapw.runtime.modules import Module

Density = Float[Array, "2"]
Sigma = Float[Array, "3"]
Parameter: TypeAlias = Any  # given as a number, stored as a scalar array

DENSITY_FLOOR = 1e-12  # electrons per bohr^3 of each spin: keeps powers and logarithms of n finite
BETA = 0.06672455060314922  # this and GAMMA are the beta and gamma of PBE's correlation
GAMMA = (1 - np.log(2)) / np.pi**2
# The A of `pw92` for the unpolarised gas, the polarised gas and the spin stiffness. PBE and SCAN take more digits.
PW92_SHORT = 0.031091, 0.015545, 0.016887
_PW92_LONG = 0.0310907, 0.01554535, 0.0168869
_SPIN_CURVATURE = 8 / (9 * (2 ** (4 / 3) - 2))  # f''(0)


def uses_gradient(xc: Any) -> bool:
    return getattr(xc, "uses_gradient", True)


def uses_tau(xc: Any) -> bool:
    return getattr(xc, "uses_tau", False)


def has_energy(xc: Any) -> bool:
    """False where exchange is a bare potential."""
    return not hasattr(xc, "exchange_parts")


def _every_call(xc: Any) -> tuple[tuple[bool, bool], Scalar]:
    """All that compiled code sees of a user's functional. Its stored programs are keyed by the trace of this."""
    if not has_energy(xc):
        raise keys.Unkeyable(type(xc))
    kinds = bool(uses_gradient(xc)), bool(uses_tau(xc))
    point = jnp.ones(2), jnp.ones(3), jnp.ones(2)  # tracers, whose values take no part
    return kinds, xc(*point[: 2 + uses_tau(xc)])


keys.CALLS["xc"] = _every_call


def cbrt(x: Array) -> Array:
    return jnp.exp(jnp.log(x) / 3)  # vectorises on a CPU, where cbrt does not


def slater(density: Density) -> Density:
    """Exchange energy per volume of each spin in the uniform gas: -3/4 (6 / pi)^(1/3) n_s^(4/3)."""
    return -0.75 * (6 / np.pi) ** (1 / 3) * density * cbrt(density)


def reduced_gradients(density: Density, sigma: Sigma) -> Density:
    """s^2 of each spin, with s = |grad n| / (2 k_F n)."""
    return sigma[::2] / (2 * (6 * np.pi**2) ** (1 / 3) * density * cbrt(density)) ** 2


def seitz_radius(density: Density) -> Scalar:
    """r_s = (3 / (4 pi n))^(1/3), in bohr."""
    return (3 / (4 * np.pi)) ** (1 / 3) / cbrt(density[0] + density[1])


def _spin_interpolation(density: Density, para: Scalar, ferro: Scalar, stiffness: Scalar) -> Scalar:
    """e = e_P + alpha f (1 - zeta^4) / f''(0) + (e_F - e_P) f zeta^4."""
    share = 2 * density / (density[0] + density[1])  # 1 +- zeta
    power = share * cbrt(share)
    f = (power[0] + power[1] - 2) / (2 ** (4 / 3) - 2)
    zeta4 = (share[0] - 1) ** 4
    return para + stiffness * f * (1 - zeta4) / _SPIN_CURVATURE + (ferro - para) * f * zeta4


def pw92(density: Density, amplitudes: tuple[float, float, float] = _PW92_LONG) -> Scalar:
    """Correlation per electron: Perdew and Wang, Phys. Rev. B 45, 13244 (1992).

    Each fit is -2 A (1 + alpha r_s) ln[1 + 1 / (2 A (b1 r_s^(1/2) + b2 r_s + b3 r_s^(3/2) + b4 r_s^2))].
    """
    rs = seitz_radius(density)
    x = jnp.sqrt(rs)

    def fit(a: float, alpha: float, b1: float, b2: float, b3: float, b4: float) -> Scalar:
        return -2 * a * (1 + alpha * rs) * jnp.log1p(1 / (2 * a * x * (b1 + x * (b2 + x * (b3 + x * b4)))))

    para = fit(amplitudes[0], 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
    ferro = fit(amplitudes[1], 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
    stiffness = -fit(amplitudes[2], 0.11125, 10.357, 3.6231, 0.88026, 0.49671)
    return _spin_interpolation(density, para, ferro, stiffness)


class LDA(Module):
    """The local density approximation, for `Model(xc=LDA())` or `Model(xc="lda")`. It takes no arguments.

    Exchange is Slater's, and correlation that of Perdew and Wang, Phys. Rev. B 45, 13244 (1992).
    Called as `xc(density, sigma)` with (n_up, n_down) in electrons per bohr^3, it returns the energy per volume in
    hartree/bohr^3. `sigma` is not used.
    """

    uses_gradient: ClassVar[bool] = False

    def __call__(self, density: Density, sigma: Sigma) -> Scalar:
        return slater(density).sum() + density.sum() * pw92(density, PW92_SHORT)


VWN_UNPOLARISED = 0.0310907, -0.10498, 3.72744, 12.9352


def vwn_fit(x: Any, a: float, x0: float, b: float, c: float) -> Any:
    """Correlation per electron at x = sqrt(r_s). NumPy in, NumPy out."""
    xp = np if isinstance(x, np.ndarray) else jnp
    q = np.sqrt(4 * c - b * b)
    quadratic = x * x + b * x + c
    angle = xp.arctan(q / (2 * x + b))
    shifted = xp.log((x - x0) ** 2 / quadratic) + 2 * (b + 2 * x0) / q * angle
    return a * (xp.log(x * x / quadratic) + 2 * b / q * angle - b * x0 / (x0**2 + b * x0 + c) * shifted)


class VWN(Module):
    """Slater exchange and fit V of Vosko, Wilk and Nusair, Can. J. Phys. 58, 1200 (1980)."""

    uses_gradient: ClassVar[bool] = False

    def __call__(self, density: Density, sigma: Sigma) -> Scalar:
        fit = partial(vwn_fit, jnp.sqrt(seitz_radius(density)))
        para = fit(*VWN_UNPOLARISED)
        ferro = fit(0.01554535, -0.32500, 7.06042, 18.0578)
        stiffness = fit(-1 / (6 * np.pi**2), -0.0047584, 1.13107, 13.0045)
        return slater(density).sum() + density.sum() * _spin_interpolation(density, para, ferro, stiffness)


def pbe_exchange(xc: "PBE", density: Density, sigma: Sigma) -> Density:
    """Of each spin, with F_x = 1 + kappa - kappa / (1 + mu s^2 / kappa)."""
    s2 = reduced_gradients(density, sigma)
    return slater(density) * (1 + xc.kappa - xc.kappa**2 / (xc.kappa + xc.mu * s2))


class PBE(Module):
    """The GGA of Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996), for `Model(xc=PBE(...))`.

    Called as `xc(density, sigma)`, with (n_up, n_down) and the products of their gradients (up up, up down, down down)
    in atomic units, it returns the energy per volume in hartree/bohr^3. The parameters are pure numbers, and
    differentiable. PBE(mu=10 / 81, beta=0.046) is PBEsol.

    Args:
        kappa: sets the bound 1 + kappa of the exchange enhancement F_x = 1 + kappa - kappa / (1 + mu s^2 / kappa).
        mu: the coefficient of s^2 in F_x at a small reduced gradient s.
        beta: the coefficient of the gradient term of correlation. It does not change `mu`.
    """

    kappa: Parameter = eqx.field(default=0.804, converter=as_array)
    mu: Parameter = eqx.field(default=BETA * np.pi**2 / 3, converter=as_array)
    beta: Parameter = eqx.field(default=BETA, converter=as_array)

    def __call__(self, density: Density, sigma: Sigma) -> Scalar:
        exchange = pbe_exchange(self, density, sigma)

        # H = gamma phi^3 ln[1 + (beta / gamma) t^2 (1 + A t^2) / (1 + A t^2 + A^2 t^4)],
        # with t = |grad n| / (2 phi k_s n) and A = (beta / gamma) / (exp(-e_c / (gamma phi^3)) - 1).
        total = density[0] + density[1]
        local = pw92(density)
        root = cbrt(2 * density / total)
        phi = (root[0] ** 2 + root[1] ** 2) / 2
        screening2 = 4 / np.pi * (3 * np.pi**2) ** (1 / 3) * cbrt(total)
        t2 = (sigma[0] + 2 * sigma[1] + sigma[2]) / (4 * phi**2 * screening2 * total**2)
        growth = jnp.expm1(-local / (GAMMA * phi**3))
        y = self.beta / GAMMA * t2 / growth  # A t^2
        gradient = GAMMA * phi**3 * jnp.log1p(growth * (1 - 1 / (1 + y + y * y)))
        return exchange[0] + exchange[1] + total * (local + gradient)
