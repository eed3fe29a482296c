"""The state of a calculation: its inputs, its last step, and what the next step needs."""

from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlapw.basis.basis import Basis, BasisArrays, basis_arrays
from jlapw.cycle.anderson import History
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.idle_field import idle_part
from jlapw.cycle.kohn_sham import Energies, Solution
from jlapw.cycle.orbital_operator import mesh_operator, operator_elsewhere
from jlapw.cycle.outer_loop import OuterLoop
from jlapw.cycle.solver import Solver
from jlapw.density.occupations import BandMatrix, Bands, PerBand, diagonal
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.jax_settings import require_unforked
from jlapw.numerics.linear import refusing
from jlapw.numerics.schedule import Schedule
from jlapw.numerics.spin import magnetisation, unit
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import Constraint, MomentTerm, OrbitalTerm, ShellTerm
from jlapw.runtime.arguments import is_concrete
from jlapw.runtime.modules import Module, as_base, replaced
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal, CrystalArrays, crystal_arrays
from jlapw.system.model import Model, spin_axis
from jlapw.system.status import Status, raise_if_failed
from jlapw.terms.catalogue import require, supports, term_of, terms_of

_NO_HYBRID_DERIVATIVE = (
    "With a hybrid functional, bands off the state's mesh have no derivative. Those of `state.eigenvalues` and "
    "`band_gap` have one."
)


def with_shared_slopes(values: PerBand) -> PerBand:
    """Degenerate bands get the mean of their derivatives."""
    fixed = jax.lax.stop_gradient(values)
    degenerate = abs(fixed[..., None] - fixed[..., None, :]) < 1e-8
    return fixed + jnp.sum(degenerate * (values - fixed)[..., None, :], axis=-1) / degenerate.sum(axis=-1)


@Program
def _eigenvalues(hamiltonian: BandMatrix) -> PerBand:
    return with_shared_slopes(diagonal(hamiltonian))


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
    shared_out = schedule.split(vectors, 2), *schedule.split(history, 1)
    return eqx.tree_at(large, schedule.whole(carry), shared_out)


class StateArrays(Module):
    """What compiled code takes of a `State`, and the results that need no more."""

    crystal: CrystalArrays
    model: Model
    basis: BasisArrays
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
        require(self.model, "energy")
        return self._carry.solution.energies

    @property
    def free_energy(self) -> Float[Array, ""]:
        """E - TS. NaN unless `converged`."""
        return self.energies.total * jnp.where(self.converged, 1, jnp.nan)

    @property
    def fermi_energy(self) -> Float[Array, ""]:
        return idle_field(self)[1] if has_rigid_field(self) else self._carry.solution.fermi_energy

    @property
    def eigenvalues(self) -> Float[Array, "spin k band"]:
        """Degenerate bands share the mean of their derivatives, which no choice of vectors can change."""
        values = _eigenvalues(self._carry.solution.bands.hamiltonian)
        return values - idle_field(self)[0][..., None, None] if has_rigid_field(self) else values

    @property
    def occupations(self) -> Float[Array, "spin k band"]:
        """Electrons in each state: up to 2 without spin, up to 1 with it or with spinors."""
        return diagonal(self._carry.solution.bands.occupation) * self.basis.capacity(self.model.spins)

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
        return self._carry.solution.sphere_electrons[..., :2, :].sum(axis=-2)

    @property
    def electrons(self) -> Float[Array, ""]:
        """The integral of the density."""
        return self._carry.solution.cell_electrons[..., :2].sum(axis=-1)

    @property
    def spin_moments(self) -> Float[Array, "atom 3"]:
        """The spin moment in each sphere, in Bohr magnetons. Collinear ones lie along the model's axis."""
        if self.basis.spinors == "free":
            electrons = jnp.moveaxis(self._carry.solution.sphere_electrons, -2, 0)
            return jnp.moveaxis(magnetisation(electrons), 0, -1)
        return self.moments[..., None] * unit(spin_axis(self.model))[..., None, :]

    @property
    def orbital_moments(self) -> Float[Array, "atom 3"]:
        """In each sphere, in Bohr magnetons; parallel to the spin moment in a shell that is over half full."""
        moments = self._carry.solution.orbital_moments
        return jnp.zeros_like(self.spin_moments) if moments is None else moments

    @property
    def moments(self) -> Float[Array, " atom"]:
        """The spin moment in each sphere, in Bohr magnetons: signed, or its length if non-collinear."""
        if self.basis.spinors == "free":
            return jnp.sqrt(jnp.sum(self.spin_moments**2, axis=-1) + 1e-300)
        electrons = self._carry.solution.sphere_electrons
        return electrons[..., 0, :] - electrons[..., -1, :]

    @property
    def moment(self) -> Float[Array, ""]:
        """The spin moment of the cell, in Bohr magnetons: signed, or for spinors its length."""
        electrons = jnp.moveaxis(self._carry.solution.cell_electrons, -1, 0)
        if self.basis.spinors == "free":
            return jnp.sqrt(jnp.sum(magnetisation(electrons) ** 2, axis=0) + 1e-300)
        return electrons[0] - electrons[-1] if self.basis.nspinor == 1 else abs(electrons[0] - electrons[-1])

    @property
    def constraining_fields(self) -> Float[Array, "atom 3"]:
        """The field B in each sphere that holds `total_moment` and `directions`, in hartree per Bohr magneton.

        It is the slope of the free energy: dF = sum B . dm. So dF/d(total_moment) is its uniform part, and a moment
        m that is held feels the torque -m x B. It is zero without a constraint.
        """
        electrons = self._carry.solution.cell_electrons
        constraints = terms_of(self.model, Constraint)
        fields = (term.constraining_fields(self.density, electrons) for term in constraints)
        return sum(fields, jnp.zeros((*self.sphere_charges.shape, 3)))

    def check(self) -> Self:
        """Raises CalculationError, with the cause and the cure, unless converged. Outside jit only."""
        raise_if_failed(self.status)
        return self


class State(StateArrays):
    """The inputs of a run, and the results of its last step.

    It is a pytree, in hartree and bohr. Check `converged`, or call `check()`, before using anything but `free_energy`.
    Pass it to `forces`, `band_structure` and the like, to `save`, or as `initial` to another run.
    """

    crystal: Crystal
    basis: Basis

    @property
    def occupation_matrices(self) -> dict[str, Array]:
        """For each key of `model.hubbard`: [its atoms, spin, m, m] in real harmonics, with eigenvalues from 0 to 1.

        An element's atoms are those whose labels are no keys themselves.
        For spinors: complex [its atoms, 2 m, 2 m], with spin up along z before spin down.
        """
        shells = ((term, term.atoms(self.crystal)) for term in terms_of(self.model, ShellTerm))
        return {t.key: self.density.terms[t.name].as_reported()[atoms] for t, atoms in shells if atoms.any()}

    def __repr__(self) -> str:
        if not is_concrete(self._carry) or jnp.ndim(self.status):
            return f"State({self.crystal.formula}, traced or batched)"
        outcome = Status(int(self.status)).name
        if self.converged:
            has_energy = supports(self.model, "energy")
            outcome = f"free_energy={float(self.free_energy):.8f} Ha" if has_energy else "converged"
        moment = f", moment={float(self.moment):.4f}" if self.model.spin else ""
        return f"State({self.crystal.formula}, {outcome}{moment}, iterations={int(self.iterations)})"


# What the package needs of a state, and users do not.

AnyState = TypeVar("AnyState", bound=StateArrays)


def state_arrays(state: StateArrays) -> StateArrays:
    return as_base(state, StateArrays, crystal=crystal_arrays(state.crystal), basis=basis_arrays(state.basis))


def carry_of(state: StateArrays) -> Carry:
    return state._carry


def last_solution(state: StateArrays) -> Solution:
    """All that the last step found."""
    return state._carry.solution


def with_carry(state: AnyState, **fields: Any) -> AnyState:
    """With other values in some fields of its `Carry`."""
    return replaced(state, _carry=state._carry._replace(**fields))


def with_bands(state: AnyState, bands: Bands) -> AnyState:
    return with_carry(state, solution=last_solution(state)._replace(bands=bands))


def schedule_of(state: StateArrays, **keywords: bool) -> Schedule:
    return schedule_for(state.basis, state.solver, state.model.spins, **keywords)


def state_geometry(state: StateArrays) -> Geometry:
    """For use inside a program."""
    return Geometry(state.crystal, state.basis, schedule_of(state))


def state_hamiltonian(
    state: StateArrays, schedule: Schedule, elsewhere: BasisArrays | None = None
) -> Hamiltonian:
    """Of the last step, on its mesh or `elsewhere`. With an `OrbitalTerm` it holds for the basis's bands alone."""
    solution = last_solution(state)
    geometry = Geometry(state.crystal, state.basis if elsewhere is None else elsewhere, schedule)
    hamiltonian = build_hamiltonian(geometry, solution.potential, solution.radial, terms_of(state.model))
    if (term := term_of(state.model, OrbitalTerm)) is None:
        return hamiltonian
    if elsewhere is None:
        vectors, _, occupation = solution.bands
        compressed = mesh_operator(geometry, term, solution.problem, vectors, occupation).compressed
    else:
        hamiltonian, state = refusing(_NO_HYBRID_DERIVATIVE, (hamiltonian, state))
        solution = last_solution(state)
        compressed = operator_elsewhere(state_geometry(state), state.model, term, solution, hamiltonian)
    return hamiltonian._replace(compressed=compressed)


def has_rigid_field(state: StateArrays) -> bool:
    """Whether a fixed total moment moves the bands of each spin as a whole."""
    return term_of(state.model, MomentTerm) is not None and state.basis.nspinor == 1


def field_shifts(state: StateArrays) -> Float[Array, " spin"]:
    """What that field adds to the bands of each spin."""
    field = jnp.sum(state.constraining_fields[..., 0, :] * unit(spin_axis(state.model)), axis=-1)
    return field[..., None] * np.array([-1.0, 1.0])


def idle_field(state: StateArrays) -> tuple[Float[Array, " spin"], Float[Array, ""]]:
    """The part of `field_shifts` that is left out of all results, and the Fermi level without it."""
    function: Any = idle_part
    for _ in range(jnp.ndim(state.status)):
        function = jax.vmap(function)
    solution = last_solution(state)
    filling = diagonal(solution.bands.hamiltonian), diagonal(solution.bands.occupation), state.kweights
    return function(state.model.smearing, *filling, solution.fermi_energy, field_shifts(state))
