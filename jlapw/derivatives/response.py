"""The derivative of a converged state, by the implicit function theorem.

At the fixed point n = K(n, p) of the Kohn-Sham map, (1 - dK/dn) dn = dK/dp dp. K is cut in two where the
eigensolver stands, and the Sternheimer equation joins the halves. Radial functions, core, occupations and
Fermi level respond because they are all part of K. dK/dp is taken once, and only dK/dn is iterated.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jlapw.cycle.bands import Factors, as_matrix, factorise, ready_factors, solve_bands
from jlapw.cycle.kohn_sham import Problem, Solution, complete_solution, pose_problem
from jlapw.cycle.screening import build_screening
from jlapw.cycle.state import State
from jlapw.density.occupations import Bands
from jlapw.derivatives.dyson import Cut, Drive, Effective, LinearisedMap, induced_result
from jlapw.derivatives.linear import last_derivative, nan_unless, zeros_like
from jlapw.derivatives.moves import Move, displaced, no_move
from jlapw.derivatives.sternheimer import Coupling, couple
from jlapw.derivatives.symmetric import guard_direction
from jlapw.eigen.davidson import Davidson
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.potential.effective import effective_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.system.model import Model

Change = tuple[Move, Model]  # a leaf that is None is held


def _exact_bands(state: State, hamiltonian: Hamiltonian) -> tuple[Bands, Factors]:
    """The response needs the empty bands converged as well as the occupied ones."""
    solver, carry = (
        eqx.tree_at(lambda s: s.eigensolver, state.solver, Davidson(max_expansions=100)),
        state._carry,
    )
    kept = state.solver.eigensolver.needs_factor
    factors = ready_factors(hamiltonian, solver, carry.factors) if kept else factorise(hamiltonian, solver)
    tolerance = jnp.full(state.eigenvalues.shape, 0.01 * solver.response_tolerance**2)
    pairs = solve_bands(
        hamiltonian, solver, carry.solution.bands.vectors, factors, tolerance, jnp.array(False)
    )
    vectors = nan_unless(jnp.all(pairs.errors < solver.response_tolerance**2), pairs.vectors)
    return Bands(vectors, as_matrix(pairs), carry.solution.bands.occupation), factors


def _direct(state: State, change: Change, stage: Callable[[Geometry, Model], PyTree], zero: PyTree) -> PyTree:
    """The tangent of `stage` along `change`."""

    def moved(move: Move, model: Model) -> PyTree:
        return stage(Geometry(displaced(state.crystal, move), state.basis), model)

    def isolated(move: Move, model: Model) -> PyTree:
        # XLA gives a branch its memory only while it runs, which halves the peak of a reverse pass.
        return jax.lax.cond(state.converged, lambda: eqx.filter_checkpoint(moved)(move, model), lambda: zero)

    return eqx.combine(eqx.filter_jvp(isolated, (no_move(state.crystal), state.model), change)[1], zero)


def solution_tangent(
    state: State, change: Change, select: Callable[[Solution], PyTree]
) -> tuple[Bands, PyTree]:
    """The tangent of `select(solution)`, linear in `change`. It refers to the returned bands, not the state's."""
    arrays, static = eqx.partition(state, eqx.is_inexact_array)
    state = eqx.combine(last_derivative(arrays), static)
    basis, model, solver, solution = state.basis, state.model, state.solver, state._carry.solution
    geometry, density = Geometry(state.crystal, basis), solution.input_density
    hamiltonian = build_hamiltonian(geometry, solution.potential, solution.radial)
    bands, factors = _exact_bands(state, hamiltonian)

    def coupling_in(geometry: Geometry, problem: Problem) -> Coupling:
        return couple(build_hamiltonian(geometry, problem.potential, problem.radial), bands, solver.devices)

    def first_half(density: Field, added: Effective) -> Cut:
        effective = jax.tree.map(jnp.add, effective_potential(geometry, model, density), added)
        problem = pose_problem(geometry, model, density, *effective)
        return problem, coupling_in(geometry, problem)

    def second_half(geometry: Geometry, model: Model, cut: Cut) -> tuple[Field, PyTree]:
        problem, (change, matrix, _) = cut
        vectors = bands.vectors.at[..., : basis.bands].add(change)
        result = complete_solution(geometry, model, solver, problem, vectors, bands.hamiltonian + matrix)
        return result.density, select(result)

    no_effective = zeros_like(density), jnp.zeros(2)
    (problem, coupling), first = jax.linearize(first_half, density, no_effective)
    cut = problem, zeros_like(coupling)
    output, second = jax.linearize(partial(second_half, geometry, model), cut)
    no_problem, no_coupling, no_density, no_result = zeros_like((*cut, *output))
    screening = build_screening(geometry, solution.sphere_dos, solution.total_dos)
    no_drive = Drive(no_effective, no_coupling, no_density)
    linearised = LinearisedMap(
        first, second, hamiltonian, bands, factors, screening, solver, no_problem, no_drive, no_result
    )

    # A failed state gives NaN at both ends, so that each mode meets it last.
    change = nan_unless(state.converged, (guard_direction(basis, change[0]), change[1]))
    d_effective = _direct(state, change, partial(effective_potential, density=density), no_effective)
    d_coupling, d_density, d_result = _direct(
        state,
        change,
        lambda geometry, model: (coupling_in(geometry, problem), *second_half(geometry, model, cut)),
        (no_coupling, no_density, no_result),
    )
    induced = induced_result(linearised, Drive(d_effective, d_coupling, d_density))
    return bands, nan_unless(state.converged, jax.tree.map(jnp.add, d_result, induced))
