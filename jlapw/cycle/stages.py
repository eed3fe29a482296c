"""The stages of a step, as they are compiled.

Outside jit each is a program of its own. They compile side by side, and only those whose arguments have changed.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jlapw.cycle.bands import AllVectors, Effort, inner_inverses, solve_bands
from jlapw.cycle.checks import FATAL, has_lasting_ghost, solution_status
from jlapw.cycle.effort import bands_are_within, choose_effort
from jlapw.cycle.kohn_sham import (
    Filling,
    Problem,
    Solution,
    fill_bands,
    pose_problem,
    solution_of,
)
from jlapw.cycle.mixing import mix
from jlapw.cycle.outer_loop import OuterLoop, Plan
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import Carry, laid_out
from jlapw.density.occupations import PerBand
from jlapw.density.valence import Sums, band_sums
from jlapw.eigen.interface import Eigenpairs
from jlapw.hamiltonian.compressed import Compressed
from jlapw.hamiltonian.operator import build_hamiltonian
from jlapw.hamiltonian.preconditioner import Prepared, SphereParts, sphere_parts
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.potential.effective import effective_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry, without_bands
from jlapw.potential.term import Terms, orbital_term
from jlapw.runtime.programs import stage
from jlapw.system.model import Model, Smearing
from jlapw.system.status import Status, flag
from jlapw.terms.catalogue import terms_of


@stage(geometry=without_bands)
def _potential(
    geometry: Geometry, model: Model, spherical_steps: int, density: Field, iterations: Array
) -> tuple[Field, Array]:
    potential, energies = geometry.schedule.whole(
        effective_potential(geometry, model, density, terms_of(model))
    )
    if spherical_steps:
        keep = (iterations >= spherical_steps) | (jnp.arange(potential.spheres.shape[2]) == 0)
        potential = Field(potential.spheres * keep[:, None], potential.waves, potential.terms)
    return potential, energies


@stage()
def _sphere_parts(geometry: Geometry, problem: Problem, terms: Terms) -> SphereParts:
    return sphere_parts(build_hamiltonian(geometry, problem.potential, problem.radial, terms))


@stage(hot=True, solver=("mixed_precision",))
def _inner_inverses(solver: Solver, series: Array, geometry: Geometry, tasks: Bool[Array, "spin k"]) -> Array:
    return inner_inverses(geometry, solver, series, tasks)


@stage(hot=True, solver=("eigensolver", "mixed_precision"))
def _bands(
    solver: Solver,
    problem: Problem,
    terms: Terms,
    parts: SphereParts | None,
    geometry: Geometry,
    data: tuple[AllVectors, Effort, Compressed | None, Array | None],
) -> Eigenpairs:
    guess, effort, compressed, inverses = data
    hamiltonian = build_hamiltonian(geometry, problem.potential, problem.radial, terms)
    prepared = None if parts is None or inverses is None else Prepared(parts, inverses)
    return solve_bands(hamiltonian._replace(compressed=compressed), solver, guess, effort, prepared)


@stage()
def _filling(
    geometry: Geometry, smearing: Smearing, terms: Terms, values: PerBand, wanted: Bool[Array, "spin k"]
) -> Filling:
    """On the coarse mesh, each point that was left out shows the bands of its nearest, with no weight."""
    basis = geometry.basis
    if basis.coarse is not None:
        values = jnp.where(wanted[..., None], values, values[:, basis.coarse.nearest])
        weights = jnp.where(wanted.all(), basis.kpoints.weights, basis.coarse.weights)
        geometry = eqx.tree_at(lambda g: g.basis.kpoints.weights, geometry, weights)
    matrix = geometry.schedule.whole(values[..., None] * jnp.eye(basis.bands)).astype(basis.dtype)
    return fill_bands(geometry, smearing, matrix, terms)


@stage(hot=True, solver=("interstitial_density", "block_size"))
def _sums(solver: Solver, terms: Terms, radial: RadialFunctions, geometry: Geometry, data: Any) -> Sums:
    vectors, weights, precise = data
    method = solver.interstitial_density, solver.block_size
    return band_sums(geometry, radial, vectors, weights, *method, terms, precise)


@stage(solver=("mixer", "spherical_steps", "energy_tolerance", "density_tolerance"))
def _next(geometry: Geometry, solver: Solver, carry: Carry, solution: Solution, errors: PerBand) -> Carry:
    """Mixes, and judges the step."""
    # The spherical steps solved another problem, so their history is dropped.
    history = carry.history._replace(
        steps=jnp.where(carry.iterations == solver.spherical_steps, 0, carry.history.steps)
    )
    coarse = jnp.isinf(errors).any()
    density, history, residual = mix(geometry, solver, solution, history, coarse)

    outer = carry.outer
    energy = solution.energies.total
    converged = (
        (
            abs(energy - (carry.solution.energies.total if outer is None else outer.energy))
            < solver.energy_tolerance
        )
        & (residual < solver.density_tolerance)
        & bands_are_within(geometry.basis, solution, errors, 50 * solver.density_tolerance)
        & (carry.iterations > solver.spherical_steps)
    )
    if outer is not None:
        density = jax.tree.map(partial(jnp.where, outer.keeps_density), solution.input_density, density)
        converged &= outer.is_fresh & outer.precise
        outer = outer.after_step(residual, energy)
    goes_on = ~converged & ~has_lasting_ghost(carry, solution)
    status = (
        carry.status & FATAL
        | solution_status(geometry, solution, residual, 0.0 if outer is None else outer.operator.lowest)
        | flag(Status.NOT_CONVERGED, goes_on)
    )
    new = Carry(solution, density, history, coarse, carry.iterations + 1, residual, status, outer)
    return laid_out(new, geometry.schedule)


@stage(solver=("density_tolerance",))
def _outer_plan(
    model: Model, solver: Solver, outer: OuterLoop, progress: tuple[Array, ...]
) -> tuple[Model, Plan]:
    is_due = outer.is_due(solver, *progress)
    term = orbital_term(terms_of(model))
    assert term is not None
    return term.switched(model, is_due | (outer.updates > 0)), Plan(is_due, outer.is_near(solver))


# In the order of a step.
outer_plan = _outer_plan
outer_update = stage()(OuterLoop.updated)
potential = _potential
problem = stage(geometry=without_bands)(pose_problem)
effort = stage(solver=("max_iterations", "density_tolerance"))(choose_effort)
preconditioner_parts = _sphere_parts
preconditioner_inverses = _inner_inverses
bands = _bands
filling = _filling
sums = _sums
solution = stage()(solution_of)
next_carry = _next
