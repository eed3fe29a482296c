"""The derivative of a converged state, by the implicit function theorem.

At the fixed point n = K(n, p) of the Kohn-Sham map, (1 - dK/dn) dn = dK/dp dp. That is solved matrix-free,
with the cycle's own preconditioner and mixer; for a linear problem Anderson's method is GMRES. Radial
functions, core, occupations and Fermi level respond because they are all part of K.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlapw.cycle.anderson import History, empty_history, extrapolate
from jlapw.cycle.bands import Factors, as_matrix, factorise, ready_factors, solve_bands
from jlapw.cycle.kohn_sham import Solution, kohn_sham
from jlapw.cycle.screening import build_screening, hartree_potential, metric_times
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.density.occupations import Bands
from jlapw.derivatives.linear import last_derivative, linear_map, nan_unless, zeros_like
from jlapw.derivatives.sternheimer import perturbed_bands
from jlapw.derivatives.symmetric import Move, displaced, guard_direction, no_move
from jlapw.eigen.davidson import Davidson
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.system.model import Model

_HISTORY = 20
Scalar = Float[Array, ""]
Change = tuple[Move, Model]

# (change of the unknown, 1 to add the source or 0, tolerance) -> (its image under the map, the result)
Evaluate = Callable[[Field, Scalar, Scalar], tuple[Field, PyTree]]
# residual -> (the metric times it, the step that it suggests)
Assess = Callable[[Field], tuple[Field, Field]]


class _Iteration(NamedTuple):
    guess: Field
    increment: Field
    totals: tuple[Field, PyTree]
    history: History
    first: Scalar  # norms of the residual
    latest: Scalar


def _fixed_point(evaluate: Evaluate, assess: Assess, zero: tuple[Field, PyTree], solver: Solver) -> PyTree:
    """The result at the fixed point of an affine map, or NaN if that takes more than `max_iterations`.

    Only increments are evaluated. They shrink, so their inner solves may be ever less accurate.
    """
    target = solver.response_tolerance

    def step(current: _Iteration) -> _Iteration:
        starting = current.history.steps == 0
        tolerance = jnp.where(
            starting, target, jnp.clip(target * current.first / current.latest, target, 0.03)
        )
        totals = jax.tree.map(jnp.add, current.totals, evaluate(current.increment, 1.0 * starting, tolerance))
        residual = totals[0] - current.guess
        weighted, direction = assess(residual)
        guess, history = extrapolate(
            current.history, current.guess + direction * solver.mixer.damping, residual, weighted
        )
        norm = jnp.sqrt(abs(residual.dot(weighted)))
        return _Iteration(
            guess, guess - current.guess, totals, history, jnp.where(starting, norm, current.first), norm
        )

    def unfinished(current: _Iteration) -> Array:
        return ~(current.latest <= target * current.first)

    start = _Iteration(
        zero[0], zero[0], zero, empty_history(zero[0], _HISTORY), jnp.float64(0), jnp.float64(1)
    )
    last = jax.lax.while_loop(
        lambda x: unfinished(x) & jnp.isfinite(x.latest) & (x.history.steps < solver.max_iterations),
        step,
        start,
    )
    return nan_unless(~unfinished(last), last.totals[1])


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


def solution_tangent(
    state: State, change: Change, select: Callable[[Solution], PyTree]
) -> tuple[Bands, PyTree]:
    """The tangent of `select(solution)`, linear in `change`. It refers to the returned bands, not the state's."""
    arrays, static = eqx.partition(state, eqx.is_inexact_array)
    state = eqx.combine(last_derivative(arrays), static)
    basis, solver, solution = state.basis, state.solver, state._carry.solution
    geometry, density = Geometry(state.crystal, basis), solution.input_density
    bands, factors = _exact_bands(state, build_hamiltonian(geometry, solution.potential, solution.radial))
    screening = build_screening(geometry, solution.sphere_dos, solution.total_dos)
    parameters, fixed = eqx.partition(state.model, eqx.is_inexact_array)
    point = density, (no_move(state.crystal), parameters)
    no_density, no_change, no_result = zeros_like((density, change, select(solution)))

    def the_map(tolerance: Scalar, n: Field, arguments: Change) -> tuple[Field, PyTree]:
        moved, model = (
            Geometry(displaced(state.crystal, arguments[0]), basis),
            eqx.combine(arguments[1], fixed),
        )
        result, _ = kohn_sham(
            moved, model, solver, n, lambda h: perturbed_bands(h, bands, factors, tolerance, solver.devices)
        )
        return result.density, select(result)

    def forward(source: Change) -> PyTree:
        def evaluate(increment: Field, weight: Scalar, tolerance: Scalar) -> tuple[Field, PyTree]:
            return jax.jvp(
                partial(the_map, tolerance), point, (increment, jax.tree.map(lambda x: weight * x, source))
            )[1]

        def assess(residual: Field) -> tuple[Field, Field]:
            hartree = hartree_potential(geometry, residual)
            return metric_times(geometry, residual, hartree), screening.precondition(residual, hartree)

        return _fixed_point(evaluate, assess, (no_density, no_result), solver)

    def backward(source: PyTree) -> Change:
        def evaluate(increment: Field, weight: Scalar, tolerance: Scalar) -> tuple[Field, Change]:
            image, result = jax.vjp(partial(the_map, tolerance), *point)[1](
                (increment, jax.tree.map(lambda x: weight * x, source))
            )
            return symmetrise(basis, image), result

        def assess(residual: Field) -> tuple[Field, Field]:
            """The unknown is a potential, which holds the weights of the quadrature."""
            weighted = Field(
                residual.spheres / (geometry.radial_weights[:, None] + 1e-6), residual.waves / geometry.volume
            )
            spins = state.model.spins
            charge = screening.charge(residual.total() * (1 / spins)).repeated(1)
            return weighted, residual + hartree_potential(geometry, charge).repeated(spins)

        return _fixed_point(evaluate, assess, (no_density, no_change), solver)

    # `linear_map` needs one space for both sides: (change, result).
    guarded = guard_direction(basis, change[0]), change[1]
    _, tangent = linear_map(
        lambda x: (no_change, forward(x[0])), lambda x: (backward(x[1]), no_result), (guarded, no_result)
    )
    return bands, nan_unless(state.converged, tangent)
