"""One step of the self-consistent cycle."""

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlapw.cycle.anderson import History, extrapolate
from jlapw.cycle.bands import AllVectors, Effort, solve_bands
from jlapw.cycle.checks import FATAL, solution_status
from jlapw.cycle.effort import bands_are_within, choose_effort
from jlapw.cycle.kohn_sham import (
    Filling,
    Problem,
    Solution,
    fill_bands,
    pose_problem,
    solution_of,
    with_vectors,
)
from jlapw.cycle.lanes import map_lanes, sum_lanes
from jlapw.cycle.screening import build_screening, hartree_potential, metric_times
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import Carry, State, laid_out
from jlapw.density.occupations import PerBand
from jlapw.density.valence import Sums, band_sums
from jlapw.eigen.interface import Eigenpairs
from jlapw.hamiltonian.operator import build_hamiltonian
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.numerics.programs import Program, only
from jlapw.potential.effective import effective_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry, geometry_of, without_bands
from jlapw.potential.term import Terms, band_terms, filling_terms, kinetic_terms
from jlapw.system.model import Model, Smearing
from jlapw.system.status import Status, flag
from jlapw.terms.catalogue import terms_of

_NONLINEARITY = 0.2  # atoms per hartree


def mix(
    geometry: Geometry, solver: Solver, solution: Solution, history: History, coarse: Any = False
) -> tuple[Field, History, Float[Array, ""]]:
    """The next input density, the new history, and the size of the residual."""
    residual = solution.density - solution.input_density
    hartree = hartree_potential(geometry, residual)
    weighted = metric_times(geometry, residual, hartree)
    direction = residual
    if solver.mixer.screening:
        direction = build_screening(geometry, solution.sphere_dos, solution.total_dos).precondition(
            residual, hartree
        )
    atoms, proposal = len(geometry.fractional), solution.input_density + direction * solver.mixer.damping
    density, history = extrapolate(history, proposal, residual, weighted, _NONLINEARITY / atoms, coarse)
    return density, history, jnp.sqrt(abs(residual.dot(weighted)) / atoms)


@Program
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


_problem = Program(pose_problem)


_effort = Program(choose_effort)


@partial(Program, hot=True)
def _bands(
    solver: Solver, problem: Problem, terms: Terms, geometry: Geometry, data: tuple[AllVectors, Effort]
) -> Eigenpairs:
    return solve_bands(build_hamiltonian(geometry, problem.potential, problem.radial, terms), solver, *data)


@Program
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


@partial(Program, hot=True)
def _sums(method: tuple[str, int, Terms], radial: RadialFunctions, geometry: Geometry, data: Any) -> Sums:
    return band_sums(geometry, radial, *data, *method)


_solution = Program(solution_of)


@Program
def _next(geometry: Geometry, solver: Solver, carry: Carry, solution: Solution, errors: PerBand) -> Carry:
    # The spherical steps solved another problem, so their history is dropped.
    history = carry.history._replace(
        steps=jnp.where(carry.iterations == solver.spherical_steps, 0, carry.history.steps)
    )
    coarse = jnp.isinf(errors).any()
    density, history, residual = mix(geometry, solver, solution, history, coarse)

    converged = (
        (abs(solution.energies.total - carry.solution.energies.total) < solver.energy_tolerance)
        & (residual < solver.density_tolerance)
        & bands_are_within(geometry.basis, solution, errors, 50 * solver.density_tolerance)
        & (carry.iterations > solver.spherical_steps)
    )
    status = (
        carry.status & FATAL
        | solution_status(geometry, solution, residual)
        | flag(Status.NOT_CONVERGED, ~converged)
    )
    new = Carry(solution, density, history, coarse, carry.iterations + 1, residual, status)
    return laid_out(new, geometry.schedule)


def next_potential(geometry: Geometry, model: Model, solver: Solver, carry: Carry) -> tuple[Field, Array]:
    """With the energies of the density."""
    return _potential(
        without_bands(geometry), model, solver.spherical_steps, carry.next_density, carry.iterations
    )


def solve_problem(
    geometry: Geometry,
    model: Model,
    solver: Solver,
    problem: Problem,
    carry: Carry,
    may_be_coarse: bool = False,
) -> tuple[Solution, PerBand]:
    """With the estimated errors of its bands, which are infinite at the points that a coarse mesh leaves out."""
    limits, for_bands = (
        only(solver, "max_iterations", "density_tolerance"),
        only(solver, "eigensolver", "mixed_precision"),
    )
    is_cheaper = may_be_coarse and not geometry.schedule.wide and solver.eigensolver.matrix_free
    effort = _effort(geometry.basis, limits, carry, np.bool_(is_cheaper))
    terms = band_terms(terms_of(model), problem.density)
    stage = partial(_bands, for_bands, problem, terms)
    values, vectors, errors = map_lanes(stage, geometry, (carry.solution.bands.vectors, effort))
    filling = _filling(geometry, model.smearing, filling_terms(terms_of(model)), values, effort.wanted)
    stage = partial(_sums, (solver.interstitial_density, solver.block_size, terms), problem.radial)
    sums = sum_lanes(stage, geometry, (vectors, (filling.electrons, filling.dos)))
    return with_vectors(_solution(geometry, model, problem, filling, sums), vectors), errors


def next_carry(
    geometry: Geometry, solver: Solver, carry: Carry, solution: Solution, errors: PerBand
) -> Carry:
    """Mixes, and judges the step."""
    for_mixing = only(solver, "mixer", "spherical_steps", "energy_tolerance", "density_tolerance")
    return _next(geometry, for_mixing, carry, solution, errors)


def advance(
    geometry: Geometry, model: Model, solver: Solver, carry: Carry, may_be_coarse: bool = False
) -> Carry:
    """Under jit its stages merge into one program.

    Outside, each is its own: they compile side by side, and only those whose arguments have changed.
    """
    effective = next_potential(geometry, model, solver, carry)
    terms = kinetic_terms(terms_of(model), carry.next_density)
    problem = _problem(without_bands(geometry), model.inverse_c, terms, carry.next_density, *effective)
    return next_carry(
        geometry, solver, carry, *solve_problem(geometry, model, solver, problem, carry, may_be_coarse)
    )


def scf_step(state: State) -> State:
    """One pure step. The result has the structure of its argument, so it can be the carry of `lax.scan`."""
    geometry = geometry_of(state.crystal._anonymous(), state.basis._anonymous(), state._schedule())
    carry = advance(geometry, state.model, state.solver, state._carry)
    return State(state.crystal, state.model, state.basis, state.solver, carry)
