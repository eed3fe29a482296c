"""The stages of a step, as they are compiled.

Outside jit each is a program of its own. They compile side by side, and only those whose arguments have changed.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jlapw.bloch.solve import AllVectors, Effort, EigenOptions, inner_inverses, point_solver, solve_bands
from jlapw.cycle.checks import FATAL, has_lasting_ghost, solution_status
from jlapw.cycle.effort import bands_are_within, choose_effort
from jlapw.cycle.kohn_sham import Filling, Problem, Solution, fill_bands, pose_problem, solution_of
from jlapw.cycle.mixing import mix
from jlapw.cycle.outer_loop import OuterLoop, Plan
from jlapw.cycle.solver import Criteria
from jlapw.cycle.state import Carry, laid_out
from jlapw.density.occupations import PerBand
from jlapw.density.valence import Sums, band_sums
from jlapw.eigen.interface import Eigenpairs
from jlapw.hamiltonian.compressed import Compressed
from jlapw.hamiltonian.operator import build_hamiltonian
from jlapw.hamiltonian.preconditioner import SphereParts, sphere_parts
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.potential.effective import effective_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import OrbitalTerm, Terms
from jlapw.runtime.programs import Program, costly_program
from jlapw.system.model import Model, Smearing
from jlapw.system.status import Status, flag
from jlapw.terms.catalogue import terms_of


@Program
def potential(
    geometry: Geometry, model: Model, spherical_steps: int, density: Field, iterations: Array
) -> tuple[Field, Array]:
    effective = effective_potential(geometry, model, density, terms_of(model))
    potential, energies = geometry.schedule.whole(effective)
    if spherical_steps:
        keep = (iterations >= spherical_steps) | (jnp.arange(potential.spheres.shape[2]) == 0)
        potential = Field(potential.spheres * keep[:, None], potential.waves, potential.terms)
    return potential, energies


@Program
def preconditioner_parts(geometry: Geometry, problem: Problem, terms: Terms) -> SphereParts:
    return sphere_parts(build_hamiltonian(geometry, problem.potential, problem.radial, terms))


@costly_program
def preconditioner_inverses(
    mixed_precision: bool, series: Array, geometry: Geometry, tasks: Bool[Array, "spin k"]
) -> Array:
    return inner_inverses(geometry, mixed_precision, series, tasks)


@costly_program
def bands(
    options: EigenOptions,
    problem: Problem,
    terms: Terms,
    parts: SphereParts | None,
    geometry: Geometry,
    data: tuple[AllVectors, Effort, Compressed | None, Array | None],
) -> Eigenpairs:
    guess, effort, compressed, inverses = data
    hamiltonian = build_hamiltonian(geometry, problem.potential, problem.radial, terms)
    solver = point_solver(hamiltonian._replace(compressed=compressed), options, parts)
    return solve_bands(solver, options, guess, effort, inverses)


@Program
def filling(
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


@costly_program
def sums(
    method: tuple[str, int], terms: Terms, radial: RadialFunctions, geometry: Geometry, data: Any
) -> Sums:
    vectors, weights, precise = data
    return band_sums(geometry, radial, vectors, weights, *method, terms, precise)


@Program
def next_carry(
    geometry: Geometry, criteria: Criteria, carry: Carry, solution: Solution, errors: PerBand
) -> Carry:
    """Mixes, and judges the step."""
    # The spherical steps solved another problem, so their history is dropped.
    steps = jnp.where(carry.iterations == criteria.spherical_steps, 0, carry.history.steps)
    history = carry.history._replace(steps=steps)
    coarse = jnp.isinf(errors).any()
    density, history, residual = mix(geometry, criteria.mixer, solution, history, coarse)

    outer = carry.outer
    energy = solution.energies.total
    last_energy = carry.solution.energies.total if outer is None else outer.energy
    converged = (
        (abs(energy - last_energy) < criteria.energy_tolerance)
        & (residual < criteria.density_tolerance)
        & bands_are_within(geometry.basis, solution, errors, 50 * criteria.density_tolerance)
        & (carry.iterations > criteria.spherical_steps)
    )
    if outer is not None:
        density = jax.tree.map(partial(jnp.where, outer.keeps_density), solution.input_density, density)
        converged &= outer.is_fresh & outer.precise
        outer = outer.after_step(residual, energy)
    goes_on = ~converged & ~has_lasting_ghost(carry, solution)
    faults = solution_status(geometry, solution, residual, 0.0 if outer is None else outer.operator.lowest)
    status = carry.status & FATAL | faults | flag(Status.NOT_CONVERGED, goes_on)
    new = Carry(solution, density, history, coarse, carry.iterations + 1, residual, status, outer)
    return laid_out(new, geometry.schedule)


@Program
def outer_plan(
    model: Model, tolerance: Array, outer: OuterLoop, progress: tuple[Array, ...]
) -> tuple[Model, Plan]:
    is_due = outer.is_due(tolerance, *progress)
    (term,) = terms_of(model, OrbitalTerm)
    return term.switched(model, is_due | (outer.updates > 0)), Plan(is_due, outer.is_near(tolerance))


outer_update = Program(OuterLoop.updated)
problem = Program(pose_problem)
effort = Program(choose_effort)
solution = Program(solution_of)
