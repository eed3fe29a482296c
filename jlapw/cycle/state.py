"""The state of a calculation: its inputs, its last step, and what the next step needs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlapw.basis.basis import Basis
from jlapw.cycle.anderson import History
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.idle_field import idle_part
from jlapw.cycle.kohn_sham import Energies, Solution
from jlapw.cycle.orbital_operator import held_operator, operator_elsewhere
from jlapw.cycle.outer_loop import OuterLoop
from jlapw.cycle.solver import Solver
from jlapw.density.occupations import BandMatrix, Bands, PerBand, diagonal
from jlapw.density.shells import HUBBARD
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.jax_settings import require_unforked
from jlapw.numerics.schedule import Schedule
from jlapw.numerics.spin import magnetisation, unit
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry, geometry_of
from jlapw.potential.term import has_bloch_operator, orbital_term
from jlapw.runtime.arguments import is_concrete
from jlapw.runtime.modules import Module
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status, raise_if_failed
from jlapw.terms.catalogue import terms_of
from jlapw.xc.functionals import has_energy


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
    outer: OuterLoop | None = None  # for an `OrbitalTerm`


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


class State(Module):
    """The inputs of a run, and the results of its last step.

    It is a pytree, in hartree and bohr. Check `converged`, or call `check()`, before using anything but `free_energy`.
    Pass it to `forces`, `band_structure` and the like, to `save`, or as `initial` to another run.
    """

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
        require_unforked()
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
        self.model._require_energy()
        return self._solution.energies

    @property
    def free_energy(self) -> Float[Array, ""]:
        """E - TS. NaN unless `converged`."""
        return self.energies.total * jnp.where(self.converged, 1, jnp.nan)

    @property
    def fermi_energy(self) -> Float[Array, ""]:
        return self._idle_field()[1] if self._has_rigid_field else self._solution.fermi_energy

    @property
    def eigenvalues(self) -> Float[Array, "spin k band"]:
        """Degenerate bands share the mean of their derivatives, which no choice of vectors can change."""
        values = _eigenvalues(self._solution.bands.hamiltonian)
        return values - self._idle_field()[0][..., None, None] if self._has_rigid_field else values

    @property
    def occupations(self) -> Float[Array, "spin k band"]:
        """Electrons in each state: up to 2 without spin, up to 1 with it or with spinors."""
        return diagonal(self._solution.bands.occupation) * self.basis.capacity(self.model.spins)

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
        return self._solution.density

    @property
    def sphere_charges(self) -> Float[Array, " atom"]:
        """Electrons in each sphere, core included."""
        return self._solution.sphere_electrons[..., :2, :].sum(axis=-2)

    @property
    def electrons(self) -> Float[Array, ""]:
        """The integral of the density."""
        return self._solution.cell_electrons[..., :2].sum(axis=-1)

    @property
    def spin_moments(self) -> Float[Array, "atom 3"]:
        """The spin moment in each sphere, in Bohr magnetons. Collinear ones lie along the model's axis."""
        if self.basis.spinors == "free":
            return jnp.moveaxis(magnetisation(jnp.moveaxis(self._solution.sphere_electrons, -2, 0)), 0, -1)
        return self.moments[..., None] * unit(self.model._axis)[..., None, :]

    @property
    def orbital_moments(self) -> Float[Array, "atom 3"]:
        """In each sphere, in Bohr magnetons; parallel to the spin moment in a shell that is over half full."""
        moments = self._solution.orbital_moments
        return jnp.zeros_like(self.spin_moments) if moments is None else moments

    @property
    def moments(self) -> Float[Array, " atom"]:
        """The spin moment in each sphere, in Bohr magnetons: signed, or its length if non-collinear."""
        if self.basis.spinors == "free":
            return jnp.sqrt(jnp.sum(self.spin_moments**2, axis=-1) + 1e-300)
        electrons = self._solution.sphere_electrons
        return electrons[..., 0, :] - electrons[..., -1, :]

    @property
    def moment(self) -> Float[Array, ""]:
        """The spin moment of the cell, in Bohr magnetons: signed, or for spinors its length."""
        electrons = jnp.moveaxis(self._solution.cell_electrons, -1, 0)
        if self.basis.spinors == "free":
            return jnp.sqrt(jnp.sum(magnetisation(electrons) ** 2, axis=0) + 1e-300)
        return electrons[0] - electrons[-1] if self.basis.nspinor == 1 else abs(electrons[0] - electrons[-1])

    @property
    def occupation_matrices(self) -> dict[str, Array]:
        """For each key of `model.hubbard`: [its atoms, spin, m, m] in real harmonics, with eigenvalues from 0 to 1.

        An element's atoms are those whose labels are no keys themselves.
        For spinors: complex [its atoms, 2 m, 2 m], with spin up along z before spin down.
        """
        keys = np.array(self.crystal._keys(self.model.hubbard))
        used = [key for key in self.model.hubbard if key in keys]
        return {key: self.density.terms[HUBBARD + key].as_reported()[keys == key] for key in used}

    @property
    def constraining_fields(self) -> Float[Array, "atom 3"]:
        """The field B in each sphere that holds `total_moment` and `directions`, in hartree per Bohr magneton.

        It is the slope of the free energy: dF = sum B . dm. So dF/d(total_moment) is its uniform part, and a moment
        m that is held feels the torque -m x B. It is zero without a constraint.
        """
        electrons = self._solution.cell_electrons
        fields = (term.constraining_fields(self.density, electrons) for term in terms_of(self.model))
        return sum(fields, jnp.zeros((*self.sphere_charges.shape, 3)))

    @property
    def _has_rigid_field(self) -> bool:
        """Whether a fixed total moment moves the bands of each spin as a whole."""
        return self.model.total_moment is not None and self.basis.nspinor == 1

    @property
    def _field_shifts(self) -> Float[Array, " spin"]:
        """What that field adds to the bands of each spin."""
        field = jnp.sum(self.constraining_fields[..., 0, :] * unit(self.model._axis), axis=-1)
        return field[..., None] * np.array([-1.0, 1.0])

    def _idle_field(self) -> tuple[Float[Array, " spin"], Float[Array, ""]]:
        """The part of `_field_shifts` that is left out of all results, and the Fermi level without it."""
        function: Any = idle_part
        for _ in range(jnp.ndim(self.status)):
            function = jax.vmap(function)
        bands = self._solution.bands
        filling = diagonal(bands.hamiltonian), diagonal(bands.occupation), self.kweights
        return function(self.model.smearing, *filling, self._solution.fermi_energy, self._field_shifts)

    def _require_local_operator(self, what: str) -> None:
        """An operator that joins different spheres does not commute with the position."""
        self.model._require_semilocal(what)
        if has_bloch_operator(terms_of(self.model), self.density):
            raise ValueError(
                f"A term reads density_matrix, whose part in the velocity jlapw lacks. For {what}, leave that term out."
            )

    @property
    def _solution(self) -> Solution:
        """All that the last step found."""
        return self._carry.solution

    def _phase(self) -> str:
        """For a line of progress: where the last step stands in the outer loop, if there is one."""
        outer = self._carry.outer
        if outer is None or (outer.updates and outer.age > 1):
            return ""
        return f"  exchange update {int(outer.updates)}" if outer.updates else "  semilocal start"

    def _with(self, **inputs: Any) -> "State":
        """The same arrays, with another crystal, model, basis or solver."""
        return dataclasses.replace(self, **inputs)

    def _after(self, change: Callable[[Carry], Carry]) -> "State":
        return State(self.crystal, self.model, self.basis, self.solver, change(self._carry))

    def _with_solution(self, solution: Solution) -> "State":
        return self._after(lambda carry: carry._replace(solution=solution))

    def _with_bands(self, bands: Bands) -> "State":
        return self._with_solution(self._solution._replace(bands=bands))

    def _step_geometry(self) -> Geometry:
        """As the stages of a step take it."""
        return geometry_of(self.crystal._anonymous(), self.basis._anonymous(), self._schedule())

    def _schedule(self, **keywords: bool) -> Schedule:
        return schedule_for(self.basis, self.solver, self.model.spins, **keywords)

    def _anonymous(self) -> "State":
        return State(self.crystal._anonymous(), self.model, self.basis._anonymous(), self.solver, self._carry)

    def _geometry(self) -> Geometry:
        return Geometry(self.crystal, self.basis, self._schedule())

    def _hamiltonian(self, basis: Basis, schedule: Schedule, bands: int | None = None) -> Hamiltonian:
        """Of the last step, at the k-points of `basis`. With exact exchange it holds for the lowest `bands` alone."""
        solution = self._solution
        geometry = Geometry(self.crystal, basis, schedule)
        terms = terms_of(self.model)
        hamiltonian = build_hamiltonian(geometry, solution.potential, solution.radial, terms)
        if (term := orbital_term(terms)) is None:
            return hamiltonian
        if basis is self.basis and bands is None:
            vectors, _, occupation = solution.bands
            compressed = held_operator(geometry, term, solution.problem, vectors, occupation).compressed
        else:
            count = bands or basis.bands
            compressed = operator_elsewhere(self._geometry(), self.model, term, solution, hamiltonian, count)
        return hamiltonian._replace(compressed=compressed)

    def check(self) -> "State":
        """Raises CalculationError, with the cause and the cure, unless converged. Outside jit only."""
        raise_if_failed(self.status)
        return self

    def __repr__(self) -> str:
        if not is_concrete(self._carry) or jnp.ndim(self.status):
            return f"State({self.crystal.formula}, traced or batched)"
        outcome = Status(int(self.status)).name
        if self.converged:
            outcome = (
                f"free_energy={float(self.free_energy):.8f} Ha" if has_energy(self.model.xc) else "converged"
            )
        moment = f", moment={float(self.moment):.4f}" if self.model.spin else ""
        return f"State({self.crystal.formula}, {outcome}{moment}, iterations={int(self.iterations)})"
