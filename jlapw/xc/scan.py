"""The meta-GGAs SCAN and r2SCAN.

They are called at one point, `xc(density, sigma, tau)`, with tau_s = 1/2 sum |grad psi_s|^2. Both interpolate
in alpha ~ (tau - tau_W) / tau_unif between a form for one orbital (alpha = 0) and one for a slowly varying
density (alpha = 1). A grid can have tau < tau_W, near a relativistic nucleus or from noise in vacuum. Nothing
is clamped there: the switching function goes on smoothly to exp(c_1) at alpha = -infinity.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.numerics.types import Scalar
from jlapw.runtime.modules import Module
from jlapw.xc.functionals import BETA, GAMMA, Density, Sigma, cbrt, pw92, seitz_radius, slater

Tau = Float[Array, "2"]
Points = Float[Array, "*points"]

_FERMI2 = (3 * np.pi**2) ** (2 / 3)  # k_F^2 / n^(2/3)

# mu, k_1, h_0x and a_1 of SCAN's exchange.
_MU = 10 / 81
_K1 = 0.065
_H0 = 1.174
_A1 = 4.9479

# b_1c, b_2c, b_3c, chi and the coefficient in G_c of its one-orbital correlation. The last two have libxc's digits.
_B1C = 0.0285764
_B2C = 0.0889
_B3C = 0.125541
_CHI = 0.12802585262625815
_SPIN_SCALING = 2.363

# eta and d_p2 of r2SCAN.
_ETA = 1e-3
_DAMPING = 0.361


class _Switch(NamedTuple):
    """f = exp(-c1 alpha / (1 - alpha)) at small alpha and -d exp(c2 / (1 - alpha)) at large alpha."""

    c1: float
    c2: float
    d: float
    polynomial: tuple[float, ...]  # r2SCAN's f between them, in rising powers of alpha

    def tails(self, alpha: Points, between: Array) -> Points:
        """The two exponentials. Where `between` is set the value is finite and means nothing."""
        gap = jnp.where(between, 1.0, 1 - alpha)
        exponent = jnp.where(gap > 0, self.c1 - self.c1 / gap, self.c2 / gap)
        return jnp.where(gap > 0, 1.0, -self.d) * jnp.exp(exponent)

    @property
    def slope(self) -> float:
        """Of the polynomial at alpha = 1."""
        return sum(power * c for power, c in enumerate(self.polynomial))


# The polynomials are those of Bartok and Yates, J. Chem. Phys. 150, 161101 (2019).
_EXCHANGE = _Switch(
    0.667,
    0.8,
    1.24,
    (1, -0.667, -0.4445555, -0.663086601049, 1.45129704449, -0.887998041597, 0.234528941479, -0.023185843322),
)
_CORRELATION = _Switch(
    0.64,
    1.5,
    0.7,
    (1, -0.64, -0.4352, -1.535685604549, 3.061560252175, -1.915710236206, 0.516884468372, -0.051848879792),
)


def _nonnegative(square: Points) -> Points:
    """Lifts what rounding made negative to zero, and keeps the derivative from above."""
    return square - jax.lax.stop_gradient(jnp.minimum(square, 0))


def _damped(p: Points) -> Points:
    return p * jnp.exp(-p * p / _DAMPING**4)


def _gradient_term(growth: Scalar, y: Scalar) -> Scalar:
    """ln(1 + w (1 - g)) with g = (1 + 4 y)^(-1/4)."""
    return jnp.log1p(growth * (1 - jax.lax.rsqrt(jnp.sqrt(1 + 4 * y))))


def _local_correlations(density: Density) -> tuple[Scalar, Scalar]:
    """Per electron: e_LDA0 of one orbital, and that of the uniform gas."""
    rs = seitz_radius(density)
    return -_B1C / (1 + _B2C * jnp.sqrt(rs) + _B3C * rs), pw92(density)


class _Family(Module):
    """What the two share. p is the squared reduced gradient s^2."""

    uses_gradient: ClassVar[bool] = True
    uses_tau: ClassVar[bool] = True
    eta: ClassVar[float]  # alpha = (tau - tau_W) / (tau_unif + eta tau_W)

    def _switch(self, switch: _Switch, alpha: Points) -> Points:
        raise NotImplementedError

    def _expansion(self, p: Points, alpha: Points) -> Points:
        """The x of h_1x = 1 + k_1 - k_1 / (1 + x / k_1)."""
        raise NotImplementedError

    def _local(self, density: Density, spin_scaling: Scalar, p: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The two local correlations, and Delta y times gamma d_s phi^3 w_1."""
        raise NotImplementedError

    def _indicators(
        self, n: Points, sigma: Points, tau: Points, d_s: Scalar | float
    ) -> tuple[Points, Points]:
        """p and alpha, from tau_unif = 3/10 d_s k_F^2 n and tau_W = p k_F^2 n / 2."""
        scale = _FERMI2 * n * cbrt(n) ** 2
        p = _nonnegative(sigma) / (4 * n * scale)
        return p, (tau / scale - p / 2) / (0.3 * d_s + self.eta * p / 2)

    def _exchange(self, density: Density, sigma: Sigma, tau: Tau) -> Scalar:
        """sum_s e_x,unif g_x(p) [h_1x + f_x(alpha) (h_0x - h_1x)], each spin as an unpolarised gas of density 2 n_s."""
        p, alpha = self._indicators(2 * density, 4 * sigma[::2], 2 * tau, 1.0)
        h1 = 1 + _K1 - _K1**2 / (_K1 + self._expansion(p, alpha))
        g = 1 - jnp.exp(-_A1 * jax.lax.rsqrt(jnp.sqrt(jnp.maximum(p, 1e-6))))  # 1 - 1e-68 at the floor
        energy = slater(density) * g * (h1 + self._switch(_EXCHANGE, alpha) * (_H0 - h1))
        return energy[0] + energy[1]

    def _correlation(self, density: Density, sigma: Sigma, tau: Tau) -> Scalar:
        """n [e_1 + f_c(alpha) (e_0 - e_1)], with e_0 for one orbital and e_1 for a slowly varying density."""
        total = density[0] + density[1]
        share = 2 * density / total  # 1 +- zeta
        root = cbrt(share)
        phi, d_x, d_s = ((x[0] + x[1]) / 2 for x in (root**2, share * root, share * root**2))
        p, alpha = self._indicators(total, sigma[0] + 2 * sigma[1] + sigma[2], tau[0] + tau[1], d_s)
        spin_scaling = (1 - _SPIN_SCALING * (d_x - 1)) * (1 - (share[0] - 1) ** 12)  # G_c
        local0, local1, shift = self._local(density, spin_scaling, p)

        single = spin_scaling * (local0 + _B1C * _gradient_term(jnp.expm1(-local0 / _B1C), _CHI * p))

        rs = seitz_radius(density)
        unit = GAMMA * phi**3
        beta = BETA * (1 + 0.1 * rs) / (1 + 0.1778 * rs)
        t2 = (3 * np.pi**2 / 16) ** (2 / 3) * p / (phi**2 * rs)
        growth = jnp.expm1(-local1 / unit)
        slow = local1 + unit * _gradient_term(growth, (beta / GAMMA * t2 - shift / (unit * d_s)) / growth)
        return total * (slow + self._switch(_CORRELATION, alpha) * (single - slow))

    def __call__(self, density: Density, sigma: Sigma, tau: Tau) -> Scalar:
        return self._exchange(density, sigma, tau) + self._correlation(density, sigma, tau)


class SCAN(_Family):
    """Sun, Ruzsinszky and Perdew, Phys. Rev. Lett. 115, 036402 (2015)."""

    eta: ClassVar[float] = 0.0

    def _switch(self, switch: _Switch, alpha: Points) -> Points:
        flat = jnp.abs(1 - alpha) < 5e-3  # |f| < 1e-55
        return jnp.where(flat, 0.0, switch.tails(alpha, flat))

    def _expansion(self, p: Points, alpha: Points) -> Points:
        b2 = np.sqrt(5913 / 405000)
        b1 = 511 / 13500 / (2 * b2)
        b4 = _MU**2 / _K1 - 1606 / 18225 - b1**2
        mixed = b1 * p + b2 * (1 - alpha) * jnp.exp(-((1 - alpha) ** 2) / 2)
        return p * (_MU + b4 * p * jnp.exp(-b4 / _MU * p)) + mixed**2

    def _local(self, density: Density, spin_scaling: Scalar, p: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        return *_local_correlations(density), jnp.zeros_like(p)


class R2SCAN(_Family):
    """Furness, Kaplan, Ning, Perdew and Sun, J. Phys. Chem. Lett. 11, 8208 (2020)."""

    eta: ClassVar[float] = _ETA

    def _switch(self, switch: _Switch, alpha: Points) -> Points:
        between = (alpha >= 0) & (alpha <= 2.5)
        inside = jnp.where(between, alpha, 0.0)
        value = jnp.zeros_like(alpha)
        for c in reversed(switch.polynomial):
            value = value * inside + c
        return jnp.where(between, value, switch.tails(alpha, between))

    def _expansion(self, p: Points, alpha: Points) -> Points:
        return _MU * p + (20 / 27 + 5 * _ETA / 3) * (_H0 - 1) * _EXCHANGE.slope * _damped(p)

    def _local(self, density: Density, spin_scaling: Scalar, p: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        # At fixed zeta, r_s d/dr_s = -3 n d/dn.
        (local0, local1), (slope0, slope1) = jax.jvp(_local_correlations, (density,), (-3 * density,))
        bracket = 20 * (spin_scaling * slope0 - slope1) - 45 * _ETA * (spin_scaling * local0 - local1)
        return local0, local1, _CORRELATION.slope / 27 * bracket * _damped(p)
