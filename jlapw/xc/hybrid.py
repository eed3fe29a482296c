"""Hybrid functionals: PBE, with a fraction of its short-range exchange replaced by that of Hartree and Fock.

    E_xc = E_xc^PBE + fraction (E_x^exact - E_x^PBE),        both with the interaction erfc(screening r) / r

Heyd, Scuseria and Ernzerhof, J. Chem. Phys. 118, 8207 (2003). This file has the semilocal parts, and
`terms/exact_exchange.py` the rest.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jlapw.numerics.types import Scalar
from jlapw.runtime.arguments import as_array, is_concrete
from jlapw.runtime.modules import Module
from jlapw.xc.functionals import PBE, Density, Parameter, Sigma, pbe_exchange, reduced_gradients, slater

_LARGEST_SCREENING = 2.0  # 1/bohr: a shorter interaction would need finer radial meshes
_LARGEST_S = 1e3  # the fit has long been flat there, and its powers stay finite
# The model hole of Henderson, Janesko and Scuseria, J. Chem. Phys. 128, 194105 (2008), and its fit to PBE.
_A = 0.757211
_B = -0.106364
_C = -0.118649
_D = 0.609650
_NUMERATOR = 0.0159941, 0.0852995, -0.160368, 0.152645, -0.0971263, 0.0422061
_DENOMINATOR = 1.0, 5.33319, -12.4780, 11.0988, -5.11013, 1.71468, -0.610380, 0.307555, -0.0770547, 0.0334840


class Hybrid(Module):
    """A hybrid of PBE, for `Model(xc=...)`. The defaults are HSE06, and `Hybrid(0.25, 0)` is PBE0.

    fraction: of exact exchange, from 0 to 1. screening: in 1/bohr; exact exchange acts through erfc(screening r) / r,
    so 0 gives it the whole range. Both change without recompiling, and can be differentiated.
    correlation: False leaves out that of PBE, so `Hybrid(1, 0, False)` is Hartree-Fock.

    Its basis needs the model: `Basis.build(crystal, model=model)`.
    """

    fraction: Parameter = eqx.field(default=0.25, converter=as_array)
    screening: Parameter = eqx.field(default=0.11, converter=as_array)
    correlation: bool = eqx.field(static=True, default=True, converter=bool)

    def __check_init__(self) -> None:
        # A margin leaves room for differences about either end.
        _require_within("fraction", self.fraction, -0.05, 1.05, "from 0 to 1")
        cure = f"from 0 to {_LARGEST_SCREENING:g}, in 1/bohr (multiply 1/angstrom by 0.529)"
        _require_within("screening", self.screening, 0, _LARGEST_SCREENING, cure)

    def __call__(self, *_: Any) -> Scalar:
        raise TypeError(
            "A Hybrid has no energy at one point, so it cannot be part of another functional: give it to "
            "Model(xc=) itself, and add your own part as a Term."
        )


class PBEExchange(Module):
    def __call__(self, density: Density, sigma: Sigma) -> Scalar:
        return pbe_exchange(PBE(), density, sigma).sum()


def _require_within(name: str, value: Array, low: float, high: float, cure: str) -> None:
    if value.shape or (is_concrete(value) and not low <= float(value) <= high):
        raise ValueError(f"The {name} of a hybrid is {value}: give one number {cure}.")


def is_hybrid(xc: Any) -> bool:
    return isinstance(xc, Hybrid)


def semilocal(xc: Any) -> Any:
    """Of a hybrid, the functional before any of it is replaced. Any other is its own."""
    if not is_hybrid(xc):
        return xc
    return PBE() if xc.correlation else PBEExchange()


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Any:
    return coefficients[0] + (x * _polynomial(coefficients[1:], x) if coefficients[1:] else 0)


def hole_enhancement(s2: Array, nu: Any) -> Array:
    """F_x of the model hole under erfc(omega r) / r, at the squared reduced gradient and nu = omega / k_F."""
    s2 = s2 / (1 + s2 / _LARGEST_S**2) + 1e-24
    s = jnp.sqrt(s2)
    zeta = s2**2 * _polynomial(_NUMERATOR, s) / _polynomial(_DENOMINATOR, s)
    eta = _A + zeta
    lam = _D + zeta
    cf = _C - s2 / (27 * (1 + s2 / 4)) - zeta / 2
    tails = 0.8 * np.sqrt(np.pi) + 2.4 * (jnp.sqrt(zeta) - jnp.sqrt(eta))
    eg = -0.4 * cf / lam**2 - 4 / 15 * _B / lam - 1.2 * _A - jnp.sqrt(lam) * tails  # over lambda^3
    root_zeta, root_eta, root_lam = (jnp.sqrt(x + nu**2) for x in (zeta, eta, lam))
    chi = nu / root_lam
    return (
        _A
        - 4 / 9 * _B / lam * (1 - chi)
        - 4 / 9 * cf / lam**2 * (1 - 1.5 * chi + 0.5 * chi**3)
        - 8 / 9 * eg * (1 - 15 / 8 * chi + 1.25 * chi**3 - 3 / 8 * chi**5)
        - 2 * nu * _A / (root_zeta + root_eta)
        + 2 * zeta * jnp.log((nu + root_zeta) / (nu + root_lam))
        - 2 * eta * jnp.log((nu + root_eta) / (nu + root_lam))
    )


class ShortRangeExchange(Module):
    """PBE's exchange, times the share of the model hole's energy that survives the screening.

    The hole alone would miss PBE by its fit's error, so that no screening would not be PBE0 exactly.
    """

    screening: Parameter

    def __call__(self, density: Density, sigma: Sigma) -> Scalar:
        s2 = reduced_gradients(density, sigma)
        fermi_wave_number = -4 * np.pi / 3 * slater(density) / density
        share = hole_enhancement(s2, self.screening / fermi_wave_number) / hole_enhancement(s2, 0.0)
        return jnp.sum(pbe_exchange(PBE(), density, sigma) * share)
