"""The derivative of a converged state, by the implicit function theorem.

At the fixed point n = K(n, p) of the Kohn-Sham map, (1 - dK/dn) dn = dK/dp dp. K is cut in two where the
eigensolver stands, and the Sternheimer equation joins the halves. Radial functions, core, occupations and
Fermi level respond because they are all part of K. dK/dp is taken once, and only dK/dn is iterated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jlapw.bloch.sternheimer import Coupling, couple
from jlapw.cycle.kohn_sham import Problem, Solution, complete_solution, pose_problem
from jlapw.cycle.screening import build_screening
from jlapw.cycle.state import StateArrays, last_solution, schedule_of, state_hamiltonian
from jlapw.density.occupations import Bands
from jlapw.derivatives.dyson import Effective, Intermediate, LinearisedMap, Perturbation
from jlapw.derivatives.moves import Move, displaced, no_move
from jlapw.derivatives.orbitals import hamiltonian_of, with_orbitals, without_orbitals
from jlapw.derivatives.symmetric import Change
from jlapw.eigen.interface import Eigenpairs
from jlapw.eigen.subspace import iterate, with_errors
from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.hamiltonian.preconditioner import SphereParts, preconditioner, sphere_parts
from jlapw.numerics.linear import nan_unless, zeros_like
from jlapw.potential.effective import effective_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.system.model import Model
from jlapw.terms.catalogue import terms_of

_MAX_EXPANSIONS = 100


def _exact_bands(state: StateArrays, hamiltonian: Hamiltonian, parts: SphereParts) -> Bands:
    """The response needs the empty bands converged as well as the occupied ones."""
    solver = state.solver
    bands = last_solution(state).bands
    count = state.basis.bands
    is_band = jnp.arange(state.basis.vectors) < count
    tolerance = jnp.where(is_band, 0.01 * solver.response_tolerance**2, jnp.inf)

    def one_kpoint(shared: Any, spin: Array, k: Array, guess: Array) -> Eigenpairs:
        hamiltonian, parts, tolerance = shared
        operator = hamiltonian.at(spin, k)
        correct = with_errors(preconditioner(operator, parts, solver.mixed_precision))
        return iterate(operator.apply, correct, guess, tolerance, _MAX_EXPANSIONS)

    shared = hamiltonian, parts, tolerance
    values, vectors, errors = hamiltonian.geometry.schedule.map_tasks(one_kpoint, shared, bands.vectors)
    vectors = nan_unless(jnp.all(errors[..., :count] < solver.response_tolerance**2), vectors)
    matrix = values[..., :count, None] * jnp.eye(count)
    return Bands(vectors, matrix.astype(vectors.dtype), bands.occupation)


def _direct(
    state: StateArrays, change: Change, stage: Callable[[Geometry, Model], PyTree], zero: PyTree
) -> PyTree:
    """The tangent of `stage` along `change`."""
    schedule = schedule_of(state, derivative=True)

    def moved(move: Move, model: Model) -> PyTree:
        return stage(Geometry(displaced(state.crystal, move), state.basis, schedule), model)

    def isolated(move: Move, model: Model) -> PyTree:
        # XLA gives a branch its memory only while it runs, which halves the peak of a reverse pass.
        return jax.lax.cond(state.converged, lambda: eqx.filter_checkpoint(moved)(move, model), lambda: zero)

    return eqx.combine(eqx.filter_jvp(isolated, (no_move(state.crystal), state.model), change)[1], zero)


class Linearisation(NamedTuple):
    """A converged state with exact bands, and the derivatives of the two halves of K there."""

    state: StateArrays
    problem: Problem
    linear: LinearisedMap
    select: Callable[[Solution], PyTree]


def _second_half(
    state: StateArrays,
    bands: Bands,
    select: Callable[[Solution], PyTree],
    geometry: Geometry,
    model: Model,
    middle: Intermediate,
) -> tuple[Field, PyTree]:
    problem, (change, matrix, _) = middle
    basis = state.basis
    vectors = bands.vectors + jnp.pad(change, ((0, 0), (0, 0), (0, 0), (0, basis.vectors - basis.bands)))
    result = complete_solution(geometry, model, state.solver, problem, vectors, bands.hamiltonian + matrix)
    return with_orbitals(model, result.density, result.bands), select(result)


def potential_stage(state: StateArrays, geometry: Geometry, model: Model) -> Effective:
    """K up to the potential, with the density held."""
    return effective_potential(geometry, model, last_solution(state).input_density, terms_of(model))


def rest_stage(
    state: StateArrays,
    problem: Problem,
    bands: Bands,
    select: Callable[[Solution], PyTree],
    geometry: Geometry,
    model: Model,
) -> tuple[Coupling, Field, PyTree]:
    """K from there on, with the input of each half held."""
    unknown = with_orbitals(model, problem.density, bands)
    problem, hamiltonian = hamiltonian_of(geometry, model, problem, unknown)
    coupling = couple(hamiltonian, bands)
    return coupling, *_second_half(state, bands, select, geometry, model, (problem, zeros_like(coupling)))


def exact_hamiltonian(state: StateArrays) -> tuple[Hamiltonian, SphereParts, Bands]:
    hamiltonian = state_hamiltonian(state, state.basis, schedule_of(state, derivative=True))
    parts = sphere_parts(hamiltonian)
    return hamiltonian, parts, _exact_bands(state, hamiltonian, parts)


def linearise(
    state: StateArrays,
    hamiltonian: Hamiltonian,
    parts: SphereParts,
    bands: Bands,
    select: Callable[[Solution], PyTree],
) -> Linearisation:
    """The wanted result is `select(solution)`."""
    model = state.model
    solver = state.solver
    solution = last_solution(state)
    geometry = hamiltonian.geometry
    density = solution.input_density

    def first_half(unknown: Field, added: Effective) -> Intermediate:
        density = without_orbitals(unknown)
        own = effective_potential(geometry, model, density, terms_of(model))
        effective = jax.tree.map(jnp.add, own, added)
        problem = pose_problem(geometry, model.inverse_c, terms_of(model), density, *effective)
        problem, changed = hamiltonian_of(geometry, model, problem, unknown)
        return problem, couple(changed, bands)

    no_effective = zeros_like(density), jnp.zeros(2)
    (problem, coupling), first = jax.linearize(first_half, with_orbitals(model, density, bands), no_effective)
    middle = problem, zeros_like(coupling)
    output, second = jax.linearize(partial(_second_half, state, bands, select, geometry, model), middle)
    no_problem, no_coupling, no_density, no_result = zeros_like((*middle, *output))
    screening = build_screening(geometry, solution.sphere_dos, solution.total_dos)
    no_perturbation = Perturbation(no_effective, no_coupling, no_density)
    linear = LinearisedMap(
        first, second, hamiltonian, bands, parts, screening, solver, no_problem, no_perturbation, no_result
    )
    return Linearisation(state, problem, linear, select)


def bare_perturbation(at: Linearisation, change: Change) -> tuple[Perturbation, PyTree]:
    """dK/dp dp, and the change of the result with the density held."""
    state, problem, linear, select = at
    no_effective, no_coupling, no_density = linear.no_perturbation
    d_effective = _direct(state, change, partial(potential_stage, state), no_effective)
    rest = partial(rest_stage, state, problem, linear.bands, select)
    no_rest = no_coupling, no_density, linear.no_result
    d_coupling, d_density, d_result = _direct(state, change, rest, no_rest)
    return Perturbation(d_effective, d_coupling, d_density), d_result
