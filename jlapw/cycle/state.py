"""The state of a calculation: its inputs, its last step, and what the next step needs."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlapw.basis.basis import Basis
from jlapw.cycle.anderson import History
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.kohn_sham import Energies, Solution
from jlapw.cycle.solver import Solver
from jlapw.density.occupations import BandMatrix, PerBand, diagonal
from jlapw.numerics.arguments import is_concrete
from jlapw.numerics.programs import Program
from jlapw.numerics.schedule import Schedule
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status, raise_if_failed


@Program
def _eigenvalues(hamiltonian: BandMatrix) -> PerBand:
    values = diagonal(hamiltonian)
    fixed = jax.lax.stop_gradient(values)
    degenerate = abs(fixed[..., None] - fixed[..., None, :]) < 1e-8
    return fixed + jnp.sum(degenerate * (values - fixed)[..., None, :], axis=-1) / degenerate.sum(axis=-1)


class Carry(NamedTuple):
    """What changes from step to step."""

    solution: Solution
    next_density: Field
    history: History
    cold: Bool[Array, ""]  # the vectors are random
    iterations: Int[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]


def laid_out(carry: Carry, schedule: Schedule) -> Carry:
    """The vectors and the mixer's history stay shared out over the devices. Every host can read the rest."""
    if not schedule.devices:
        return carry

    def large(carry: Carry) -> tuple[Array, ...]:
        return carry.solution.bands.vectors, carry.history.proposals, carry.history.residuals

    vectors, *history = large(carry)
    return eqx.tree_at(
        large, schedule.whole(carry), (schedule.split(vectors, 2), *schedule.split(history, 1))
    )


class State(eqx.Module):
    """Hartree and bohr. Check `converged`, or call `check()`, before using anything but `free_energy`."""

    crystal: Crystal
    model: Model
    basis: Basis
    solver: Solver
    _carry: Carry

    @property
    def status(self) -> Int[Array, ""]:
        """Flags of `Status`; 0 for a converged, sound result."""
        return self._carry.status

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == 0

    @property
    def iterations(self) -> Int[Array, ""]:
        return self._carry.iterations

    @property
    def residual(self) -> Float[Array, ""]:
        """What `Solver.density_tolerance` bounds."""
        return self._carry.residual

    @property
    def energies(self) -> Energies:
        """The terms of the last step's free energy and their `total`, converged or not."""
        return self._carry.solution.energies

    @property
    def free_energy(self) -> Float[Array, ""]:
        """E - TS. NaN unless `converged`."""
        return self.energies.total * jnp.where(self.converged, 1, jnp.nan)

    @property
    def fermi_energy(self) -> Float[Array, ""]:
        return self._carry.solution.fermi_energy

    @property
    def eigenvalues(self) -> Float[Array, "spin k band"]:
        """Degenerate bands share the mean of their derivatives, which no choice of vectors can change."""
        return _eigenvalues(self._carry.solution.bands.hamiltonian)

    @property
    def occupations(self) -> Float[Array, "spin k band"]:
        """Electrons in each state: up to 2 without spin, up to 1 with it."""
        return diagonal(self._carry.solution.bands.occupation) * (2 / self.model.spins)

    @property
    def kpoints(self) -> Float[Array, "k 3"]:
        """The irreducible points, in units of the reciprocal cell."""
        return self.basis.kpoints.points

    @property
    def kweights(self) -> Float[Array, " k"]:
        return self.basis.kpoints.weights

    @property
    def density(self) -> Field:
        """A pytree of the coefficients of the electron density; `density_at` gives values."""
        return self._carry.solution.density

    @property
    def sphere_charges(self) -> Float[Array, " atom"]:
        """Electrons in each sphere, core included."""
        return self._carry.solution.sphere_electrons.sum(axis=-2)

    @property
    def electrons(self) -> Float[Array, ""]:
        """The integral of the density."""
        return self.sphere_charges.sum(axis=-1) + self._carry.solution.interstitial_electrons.sum(axis=-1)

    @property
    def moments(self) -> Float[Array, " atom"]:
        """The spin moment in each sphere, in Bohr magnetons."""
        electrons = self._carry.solution.sphere_electrons
        return electrons[..., 0, :] - electrons[..., -1, :]

    @property
    def moment(self) -> Float[Array, ""]:
        """The spin moment of the cell, in Bohr magnetons."""
        between = self._carry.solution.interstitial_electrons
        return self.moments.sum(axis=-1) + between[..., 0] - between[..., -1]

    def _schedule(self, **keywords: bool) -> Schedule:
        return schedule_for(self.basis, self.solver, self.model.spins, **keywords)

    def _anonymous(self) -> "State":
        return State(self.crystal._anonymous(), self.model, self.basis._anonymous(), self.solver, self._carry)

    def _geometry(self) -> Geometry:
        return Geometry(self.crystal, self.basis, self._schedule())

    def check(self) -> "State":
        """Raises CalculationError, with the cause and the cure, unless converged. Outside jit only."""
        raise_if_failed(self.status)
        return self

    def __repr__(self) -> str:
        if not is_concrete(self._carry) or jnp.ndim(self.status):
            return f"State({self.crystal.formula}, traced or batched)"
        outcome = (
            f"free_energy={float(self.free_energy):.8f} Ha"
            if self.converged
            else Status(int(self.status)).name
        )
        moment = f", moment={float(self.moment):.4f}" if self.model.spin else ""
        return f"State({self.crystal.formula}, {outcome}{moment}, iterations={int(self.iterations)})"
