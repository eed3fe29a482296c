"""When the operator of an `OrbitalTerm` is made anew. It costs far more than a step, so most steps hold it.

A run begins with the semilocal functional. Then the operator is updated each time the density has nearly settled under
the old one. Only the step that follows an update tells the true residual, so only that step can end the run.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlapw.basis.basis import BasisArrays
from jlapw.cycle.anderson import History, for_shifted_map
from jlapw.cycle.orbital_operator import MeshOperator
from jlapw.hamiltonian.compressed import Compressed

# Ends the semilocal start: the first update then raises the residual about tenfold.
_SEMILOCAL_RESIDUAL = 2e-3
_SEMILOCAL_STEPS = 30  # at most: the semilocal functional may make a metal that settles slowly
# An update is due when the residual is this part of the last update's; the new one will have 0.2.
_SETTLED = 0.05
_LONGEST_WAIT = 8  # steps between two updates
_LARGEST_GAIN = 8.0  # the most by which one update lowers the residual
_SINGLE_RESIDUAL = 2e-5  # below it, the noise of single precision would show


class Start(IntEnum):
    """What a run takes over from an earlier one of the same functional."""

    SEMILOCAL = 0  # nothing
    DENSITY = 1  # the density alone: one semilocal step finds orbitals for it
    NEAR_ORBITALS = 2  # the orbitals, of a nearby geometry
    SAME_ORBITALS = 3


class Plan(NamedTuple):
    is_due: Bool[Array, ""]  # an update, in this step
    precise: Bool[Array, ""]  # it takes double precision


class OuterLoop(NamedTuple):
    operator: MeshOperator
    precise: Bool[Array, ""]  # if not, it was made in single precision, and cannot end the run
    start: Int[Array, ""]
    updates: Int[Array, ""]
    age: Int[Array, ""]  # steps since the last
    residual: Float[Array, ""]  # of the first of those
    energy: Float[Array, ""]  # of that step too: later ones have an error of first order

    def is_due(self, tolerance: Any, steps: Array, residual: Array, cold: Array) -> Bool[Array, ""]:
        """From the density's tolerance, the run's steps so far, and the last one's residual."""
        is_close = residual < jnp.maximum(_SEMILOCAL_RESIDUAL, tolerance)
        has_orbitals = (steps > 0) & (is_close | (self.start == Start.DENSITY))
        first = has_orbitals | (self.start >= Start.NEAR_ORBITALS) | (steps >= _SEMILOCAL_STEPS)
        settled = residual < jnp.maximum(_SETTLED * self.residual, 0.2 * tolerance)
        return ~cold & jnp.where(self.updates > 0, settled | (self.age >= _LONGEST_WAIT), first)

    def is_near(self, tolerance: Any) -> Bool[Array, ""]:
        """Whether the next update may be the last."""
        near = self.residual < jnp.maximum(_LARGEST_GAIN * tolerance, _SINGLE_RESIDUAL)
        return jnp.where(self.updates > 0, near, self.start == Start.SAME_ORBITALS)

    def updated(self, operator: MeshOperator, precise: Any, history: History) -> tuple["OuterLoop", History]:
        """The mixer keeps what it knows of the density's response, unless that was of the semilocal functional."""
        history = for_shifted_map(history._replace(steps=history.steps * (self.updates > 0)))
        counted = self._replace(updates=self.updates + 1, age=0 * self.age)
        return counted._replace(operator=operator, precise=jnp.asarray(precise, bool)), history

    @property
    def is_fresh(self) -> Bool[Array, ""]:
        return (self.updates > 0) & (self.age == 0)

    @property
    def keeps_density(self) -> Bool[Array, ""]:
        """A step of the semilocal functional then only finds the orbitals, and must not draw the density away."""
        return (self.updates == 0) & (self.start == Start.DENSITY)

    def after_step(self, residual: Float[Array, ""], energy: Float[Array, ""]) -> "OuterLoop":
        residual = jnp.where(self.is_fresh, residual, self.residual)
        energy = jnp.where(self.is_fresh, energy, self.energy)
        return self._replace(age=self.age + 1, residual=residual, energy=energy)


def first_outer_loop(basis: BasisArrays, spins: int, start: Any = Start.SEMILOCAL) -> OuterLoop:
    """Its operator is zero."""
    tasks = spins, len(basis.kpoints.weights)
    bands = basis.bands
    zero = jnp.zeros(())
    matrices = (jnp.zeros((*tasks, rows, bands), complex) for rows in (basis.size, bands))
    operator = MeshOperator(Compressed(*matrices, jnp.zeros(tasks)), zero, zero, zero)  # type: ignore[call-arg]
    none = jnp.int32(0)
    return OuterLoop(operator, jnp.array(False), jnp.asarray(start, jnp.int32), none, none, zero, zero)
