"""The physics: functional, relativity, spin and smearing."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import SPEED_OF_LIGHT
from jlapw.numerics.arguments import as_parameter, is_concrete
from jlapw.xc.functionals import Parameter, functional, uses_gradient


class Smearing(eqx.Module):
    """Occupation and entropy of one state as functions of x = (energy - Fermi energy) / width."""

    width: Parameter = eqx.field(converter=as_parameter)

    def __check_init__(self) -> None:
        if is_concrete(self.width) and not 0 < float(self.width) < np.inf:
            raise ValueError(f"The smearing width is {self.width}: give a positive number of hartree.")

    @abc.abstractmethod
    def occupation(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]: ...

    @abc.abstractmethod
    def entropy(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]: ...

    @abc.abstractmethod
    def delta(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Minus the slope of the occupation, accurate in both tails."""


class FermiDirac(Smearing):
    """`width` is kT in hartree."""

    def occupation(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return jax.nn.sigmoid(-x)

    def entropy(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return jax.nn.softplus(-x) + x * jax.nn.sigmoid(-x)

    def delta(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return jax.nn.sigmoid(x) * jax.nn.sigmoid(-x)


class Gaussian(Smearing):
    """Occupation erfc(x) / 2, with `width` in hartree."""

    def occupation(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return erfc(x) / 2

    def entropy(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return self.delta(x) / 2

    def delta(self, x: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return jnp.exp(-(x**2)) / np.sqrt(np.pi)


class _Code(eqx.Module):
    """A function that is not a leaf."""

    function: Any = eqx.field(static=True)

    @property
    def uses_gradient(self) -> bool:
        return uses_gradient(self.function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def with_static_code(xc: Any) -> Any:
    """Plain jax.jit and jax.grad refuse leaves that are functions, such as the activation of an MLP."""
    return jax.tree.map(lambda leaf: _Code(leaf) if callable(leaf) else leaf, xc)


class Model(eqx.Module):
    """`xc` is "lda", "vwn", "pbe", "pbesol" or an Equinox module; `relativity` is "scalar" or "none".

    The parameters of the functional and the smearing width are leaves, so they can be differentiated.
    """

    xc: Any
    smearing: Smearing
    relativity: str = eqx.field(static=True)
    spin: bool = eqx.field(static=True)

    def __init__(
        self,
        xc: Any = "pbe",
        relativity: str = "scalar",
        smearing: Smearing | None = None,
        spin: bool = False,
    ) -> None:
        self.xc = functional(xc) if isinstance(xc, str) else with_static_code(xc)
        self.smearing = FermiDirac(0.005) if smearing is None else smearing
        self.relativity = relativity
        self.spin = bool(spin)
        if not callable(self.xc):
            raise ValueError(f"xc={xc!r} is not a functional: give a name, or a module xc(density, sigma).")
        if relativity not in ("scalar", "none"):
            raise ValueError(f'Unknown relativity {relativity!r}: use "scalar" or "none".')
        if not isinstance(self.smearing, Smearing):
            raise ValueError(
                f"smearing={smearing!r} is not a smearing: use FermiDirac(width) or Gaussian(width)."
            )

    @property
    def spins(self) -> int:
        return 2 if self.spin else 1

    @property
    def inverse_c(self) -> float:
        return 1 / SPEED_OF_LIGHT if self.relativity == "scalar" else 0.0

    def __repr__(self) -> str:
        width = f"{float(self.smearing.width):g}" if is_concrete(self.smearing) else "traced"
        smearing = f"{type(self.smearing).__name__}({width})"
        return (
            f"Model({type(self.xc).__name__}, relativity={self.relativity!r}, {smearing}, spin={self.spin})"
        )
