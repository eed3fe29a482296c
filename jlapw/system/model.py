"""The physics: functional, relativity, spin, smearing and the further terms of the energy."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import SPEED_OF_LIGHT
from jlapw.numerics.spin import Z_AXIS
from jlapw.runtime.arguments import as_array, is_concrete
from jlapw.runtime.modules import Module
from jlapw.system.constraints import checked_directions, checked_total_moment
from jlapw.system.core_hole import CoreHole, checked_core_hole
from jlapw.system.hubbard import Hubbard
from jlapw.system.sites import is_label
from jlapw.system.term import Term, checked_terms
from jlapw.xc.catalogue import functional
from jlapw.xc.functionals import Parameter, uses_gradient, uses_tau
from jlapw.xc.hybrid import is_hybrid

RELATIVITIES = "scalar", "spin-orbit", "none"
NEEDS_SEMILOCAL = (
    "jlapw cannot yet give {what} with a hybrid functional, since exact exchange has a part of its own there. "
    'Use a semilocal one, such as xc="pbe" or "r2scan".'
)


class Smearing(Module):
    """Occupation and entropy of one state as functions of x = (energy - Fermi energy) / width."""

    width: Parameter = eqx.field(converter=as_array)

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
    """Occupation 1 / (1 + e^x), with x = (energy - Fermi energy) / width. `width` is kT in hartree.

    The free energy is then that of electrons at this temperature.
    """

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


class _Code(Module):
    """A function that is not a leaf."""

    function: Any = eqx.field(static=True)

    @property
    def uses_gradient(self) -> bool:
        return uses_gradient(self.function)

    @property
    def uses_tau(self) -> bool:
        return uses_tau(self.function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def with_static_code(xc: Any) -> Any:
    """Plain jax.jit and jax.grad refuse leaves that are functions, such as the activation of an MLP."""
    return jax.tree.map(lambda leaf: _Code(leaf) if callable(leaf) else leaf, xc)


class Model(Module):
    """The physics. Its numbers are leaves, so they change without recompiling and can be differentiated.

    xc: "lda", "vwn", "pbe", "pbesol", "scan", "r2scan", "mbj", "hse06", "pbe0", "hf", a `Hybrid`, or an
        Equinox module.
    relativity: "scalar", "spin-orbit" or "none".
    axis: with spin, the magnetisation is fixed along it; z by default. Vector moments leave it free instead.
    hubbard: {symbol or label: Hubbard(shell, u, j)}. A label wins over its element.
    dipole_correction, electric_field: for a slab. The field, in hartree/bohr, lies along its normal.
    total_moment: with spin, fixes the cell's spin moment, in Bohr magnetons. It is signed, along the axis. For
        non-collinear moments it is a length, or a vector.
    directions: with spin, fixes the direction of each sphere's moment, [atom, 3]; zero leaves an atom free. The
        magnetism is then non-collinear. `State.constraining_fields` has the fields that hold either constraint.
    core_hole: a `CoreHole`, which takes electrons out of a core level of one atom.
    terms: energies of your own, as instances of subclasses of `Term`.
    """

    xc: Any
    smearing: Smearing
    relativity: str = eqx.field(static=True)
    spin: bool = eqx.field(static=True)
    axis: Float[Array, "3"] | None
    hubbard: dict[str, Hubbard]
    dipole_correction: bool = eqx.field(static=True)
    electric_field: Float[Array, ""] | None
    total_moment: Float[Array, "*vector"] | None
    directions: Float[Array, "atom 3"] | None
    terms: tuple[Term, ...]
    core_hole: CoreHole | None

    def __init__(
        self,
        xc: Any = "pbe",
        relativity: str = "scalar",
        smearing: Smearing | None = None,
        spin: bool = False,
        *,
        axis: Any = None,
        hubbard: Mapping[str, Hubbard] | None = None,
        dipole_correction: bool = False,
        electric_field: Any = None,
        total_moment: Any = None,
        directions: Any = None,
        terms: Sequence[Term] = (),
        core_hole: CoreHole | None = None,
    ) -> None:
        self.xc = functional(xc) if isinstance(xc, str) else with_static_code(xc)
        self.smearing = FermiDirac(0.005) if smearing is None else smearing
        self.relativity = relativity
        self.spin = bool(spin)
        self.axis = None if axis is None else _checked_axis(axis, self.spin)
        self.hubbard = _checked_hubbard(hubbard or {})
        self.dipole_correction = bool(dipole_correction)
        self.electric_field = None if electric_field is None else _checked_field(electric_field)
        self.total_moment = None if total_moment is None else checked_total_moment(total_moment, self.spin)
        self.directions = None if directions is None else checked_directions(directions, self.spin)
        self.terms = with_static_code(checked_terms(terms))
        self.core_hole = None if core_hole is None else checked_core_hole(core_hole, self.spin)
        if axis is not None and directions is not None:
            raise ValueError(
                "axis holds all moments along one line, and directions each its own: give one of them."
            )
        if core_hole is not None and is_hybrid(self.xc):
            raise ValueError(NEEDS_SEMILOCAL.format(what="a core hole"))
        if not callable(self.xc):
            raise ValueError(f"xc={xc!r} is not a functional: give a name, or a module xc(density, sigma).")
        if relativity not in RELATIVITIES:
            raise ValueError(f'Unknown relativity {relativity!r}: use "scalar", "spin-orbit" or "none".')
        if not isinstance(self.smearing, Smearing):
            raise ValueError(
                f"smearing={smearing!r} is not a smearing: use FermiDirac(width) or Gaussian(width)."
            )

    @property
    def spins(self) -> int:
        return 2 if self.spin else 1

    @property
    def inverse_c(self) -> float:
        return 0.0 if self.relativity == "none" else 1 / SPEED_OF_LIGHT

    def __repr__(self) -> str:
        def text(value: Any) -> str:
            return " ".join(f"{x:g}" for x in np.ravel(np.asarray(value))) if is_concrete(value) else "traced"

        smearing = f"{type(self.smearing).__name__}({text(self.smearing.width)})"
        parts = [type(self.xc).__name__, f"relativity={self.relativity!r}", smearing, f"spin={self.spin}"]
        if is_hybrid(self.xc):
            correlation = "" if self.xc.correlation else ", False"
            parts[0] += f"({text(self.xc.fraction)}, {text(self.xc.screening)}{correlation})"
        parts += [f"{s} {h.shell}: u={text(h.u)} j={text(h.j)}" for s, h in self.hubbard.items()]
        parts += ["dipole_correction=True"] * self.dipole_correction
        optional = {"axis": self.axis, "electric_field": self.electric_field}
        optional |= {"total_moment": self.total_moment, "directions": self.directions}
        parts += [f"{name}={text(value)}" for name, value in optional.items() if value is not None]
        parts += [type(term).__name__ for term in self.terms]
        parts += [repr(self.core_hole)] * (self.core_hole is not None)
        return f"Model({', '.join(parts)})"


def spin_axis(model: Model) -> Float[Any, "3"]:
    """Along which collinear moments lie."""
    return Z_AXIS if model.axis is None else model.axis


def _checked_axis(axis: Any, spin: bool) -> Float[Array, "3"]:
    if not spin:
        raise ValueError("axis is the direction of a magnetisation: add spin=True, or leave axis out.")
    value = as_array(axis)
    if value.shape != (3,) or (is_concrete(value) and not 0 < np.linalg.norm(np.asarray(value)) < np.inf):
        raise ValueError(f"axis is {axis}: give a Cartesian vector that is not zero, such as (0, 0, 1).")
    return value


def _checked_hubbard(hubbard: Any) -> dict[str, Hubbard]:
    if not isinstance(hubbard, Mapping) or not all(isinstance(each, Hubbard) for each in hubbard.values()):
        raise ValueError(
            f'hubbard is {hubbard!r}: give a dict such as {{"Ni": Hubbard("d", u=0.22, j=0.037)}}.'
        )
    for key in hubbard:
        if not is_label(key):
            raise ValueError(
                f'hubbard has the key {key!r}: use an element or a label, such as "Fe" or "Fe2".'
            )
    return {str(key): hubbard[key] for key in sorted(hubbard)}


def _checked_field(field: Any) -> Float[Array, ""]:
    value = as_array(field)
    if value.shape or (is_concrete(value) and not abs(float(value)) < 0.1):
        raise ValueError(
            f"electric_field is {field}: give one number, along the slab's normal, in hartree/bohr and below 0.1 "
            "(divide V/angstrom by 51.42)."
        )
    return value
