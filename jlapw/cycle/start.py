"""The state before the first step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis, BasisArrays, basis_arrays
from jlapw.bloch.solve import random_vectors
from jlapw.cycle.anderson import empty_history
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.checks import geometry_status, model_status
from jlapw.cycle.kohn_sham import Energies, Solution
from jlapw.cycle.outer_loop import Start, first_outer_loop
from jlapw.cycle.restart import Earlier, carried_bands, earlier_from, followed
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import Carry, State, StateArrays, laid_out, schedule_of, state_arrays
from jlapw.cycle.validation import require_matching
from jlapw.density.atomic import Before, Moments, carry_density, overlapping_atoms
from jlapw.density.core import CoreOrbitals, CoreStates
from jlapw.density.occupations import Bands
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.numerics.advice import warn
from jlapw.numerics.schedule import Schedule
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry, geometry_of
from jlapw.potential.term import Constraint, CoreTerm, KineticTerm, MomentTerm, OrbitalTerm, joined
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal, CrystalArrays, crystal_arrays
from jlapw.system.model import Model
from jlapw.system.status import Status
from jlapw.terms.catalogue import hole_in, term_of, terms_of

_SMALL_MOVE = 0.3  # bohr: the plane waves of an orbital do not follow its atom
# Guesses at the first residual, which set the eigensolver's tolerance: from free atoms, from an earlier state, and
# for each bohr of a known move. Of the last, water has 0.04 and CO on Pt 0.3.
_ATOMS_RESIDUAL = 0.3
_RESTART_RESIDUAL = 3e-3
RESIDUAL_PER_BOHR = 0.2


def blank_solution(basis: BasisArrays, model: Model, density: Field, bands: Bands) -> Solution:
    """Zeros in the shapes of a step's results, since the carry of a loop keeps its structure."""

    def zeros(*shape: int) -> Float[Array, "..."]:
        return jnp.zeros(shape)

    parts, atoms, _, points = density.spheres.shape
    spins = model.spins
    functions = basis.layout.functions.shape[1]
    channels = basis.tables.channels.l.shape[1]
    states, extended = basis.tables.core.large.shape[2:]
    square = zeros(spins, atoms, functions, functions)
    directions = zeros(atoms, 3) if basis.spinors == "free" else None
    tau = zeros(atoms, extended) if terms_of(model, KineticTerm) else None
    components = zeros(spins, atoms, 3 if model.inverse_c else 1, functions, points)
    hole = None
    if terms_of(model, CoreTerm):
        shape = (2 if parts == 2 else 1, states)
        values = zeros(*shape)
        curves = zeros(*shape, extended)
        hole = CoreOrbitals(values, curves, curves, values, None if tau is None else curves)
    on_core = zeros(atoms, states), zeros(atoms, states, extended), zeros(atoms, extended), zeros(atoms)
    return Solution(
        input_density=density,
        potential=density * 0,
        radial=RadialFunctions(components, square, square, zeros(spins, atoms, channels), directions),
        core=CoreStates(*on_core, tau, hole),
        bands=bands,
        fermi_energy=zeros(),
        density=density,
        energies=Energies(*zeros(4)),
        sphere_electrons=zeros(parts, atoms),
        interstitial_electrons=zeros(parts),
        sphere_dos=zeros(atoms),
        total_dos=zeros(),
        core_in_bands=zeros(),
        orbital_moments=zeros(atoms, 3) if basis.nspinor == 2 else None,
    )


class Inputs(NamedTuple):
    """The arguments of a run, as compiled code takes them."""

    crystal: CrystalArrays
    model: Model
    basis: BasisArrays
    solver: Solver
    schedule: Schedule
    moments: Moments = None
    earlier: Earlier | None = None

    def geometry(self) -> Geometry:
        return geometry_of(self.crystal, self.basis, self.schedule)


def inputs_of(state: StateArrays, **keywords: bool) -> Inputs:
    """For steps that go on from a state. The keywords are those of `schedule_for`."""
    schedule = schedule_of(state, **keywords)
    arrays = state_arrays(state)
    return Inputs(arrays.crystal, state.model, arrays.basis, state.solver, schedule)


def run_inputs(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver,
    initial: State | None,
    derivative: bool = False,
) -> Inputs:
    """All that is checked on the host is checked here, since a stored program is not traced again."""
    require_matching(crystal, model, basis)
    earlier = None if initial is None else earlier_from(initial, crystal, model, basis)
    is_polarised = term_of(model, MomentTerm) or ((hole := hole_in(model)) and hole.spin != "both")
    if initial is None and model.spin and not any(crystal.moments) and not is_polarised:
        warn("spin=True with no starting moments stays unpolarised: set the atoms' initial magnetic moments.")
    schedule = schedule_for(basis, solver, model.spins, derivative)
    moments = np.array(crystal.moments) if model.spin else None
    return Inputs(crystal_arrays(crystal), model, basis_arrays(basis), solver, schedule, moments, earlier)


def _first_density(model: Model, geometry: Geometry, moments: Moments, before: Before | None) -> Field:
    if before is None:
        density = overlapping_atoms(geometry, moments)
    else:
        density = carry_density(before.density.with_terms({}), before, geometry, moments)
    density = density.with_terms(joined(term.start(geometry, moments, before) for term in terms_of(model)))
    return sum((term.starting_change(geometry, density) for term in terms_of(model, CoreTerm)), density)


def _outer_start(inputs: Inputs, geometry: Geometry, before: Before | None, cold: Array) -> Any:
    """The old orbitals are kept where they can be: semilocal ones might lose a polaron, or an orbital order."""
    earlier = inputs.earlier
    crystal = inputs.crystal
    if earlier is None or before is None or not earlier.had_orbital_operator:
        return Start.SEMILOCAL
    old = earlier.crystal
    moves = (geometry.fractional - before.geometry.fractional) @ crystal.cell
    fits = ~cold & (abs(moves).max() < _SMALL_MOVE) & (earlier.basis.size == inputs.basis.size)
    is_same = jnp.all(old.positions == crystal.positions) & jnp.all(old.cell == crystal.cell)
    choices = [fits & is_same, fits, before.usable], [Start.SAME_ORBITALS, Start.NEAR_ORBITALS, Start.DENSITY]
    return jnp.select(*choices, Start.SEMILOCAL)


@Program
def start(inputs: Inputs, geometry: Geometry) -> Carry:
    """The carry before the first step: free atoms and random vectors, or what an earlier state leaves."""
    crystal, model, basis, solver, schedule, moments, earlier = inputs
    spins = basis.band_spins(model.spin)
    orbitals = basis.electrons_in_bands / 2 + len(basis.kinds) / 4
    shape = (spins, len(basis.kpoints.weights), basis.bands, basis.bands)
    filled = jnp.diag(jnp.arange(basis.bands) < basis.nspinor * orbitals)
    noise = random_vectors(basis, basis.kpoints.mask)
    vectors = jnp.broadcast_to(noise, (spins, *noise.shape))
    bands = Bands(vectors, jnp.zeros(shape, basis.dtype), jnp.broadcast_to(filled, shape).astype(basis.dtype))
    before = None
    cold = jnp.array(True)
    residual = jnp.float64(_ATOMS_RESIDUAL)
    for term in terms_of(model, Constraint):
        moments = term.starting_moments(moments)
    if earlier is not None:
        before, moments = followed(earlier, model, geometry, moments)
        bands, cold = carried_bands(earlier, before, basis, moments, bands)
        residual = jnp.where(before.usable, _RESTART_RESIDUAL, residual)
    density = _first_density(model, geometry, moments, before)
    solution = blank_solution(basis, model, density, bands)
    history = empty_history(density, solver.mixer.history)
    faults = geometry_status(crystal, geometry) | model_status(model, geometry, density)
    status = faults | jnp.int32(Status.NOT_CONVERGED)
    outer = None
    if term_of(model, OrbitalTerm):
        outer = first_outer_loop(basis, spins, _outer_start(inputs, geometry, before, cold))
    carry = Carry(solution, density, history, cold, jnp.int32(0), residual, status, outer)
    return laid_out(carry, schedule)


def initial_state(
    crystal: Crystal, model: Model, basis: Basis, solver: Solver | None = None, initial: State | None = None
) -> State:
    """The state before the first step, to give to `scf_step`. The arguments are those of `scf`.

    Its density is that of overlapping free atoms, or that of `initial` moved to this crystal. It has no bands or
    energies yet, and is not converged.
    """
    solver = Solver() if solver is None else solver
    inputs = run_inputs(crystal, model, basis, solver, initial)
    return State(crystal, model, basis, solver, start(inputs, inputs.geometry()))
