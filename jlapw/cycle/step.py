"""One step of the self-consistent cycle:

    density -> potential -> radial functions, core -> H, S -> bands -> occupations -> density -> mixer

Under jit the stages merge into one program. Outside, each is its own: see `stages.py`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jlapw.cycle import stages
from jlapw.cycle.bands import uses_single_precision
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.kohn_sham import (
    Problem,
    Solution,
)
from jlapw.cycle.lanes import map_lanes, sum_lanes
from jlapw.cycle.orbital_operator import held_operator, with_energy
from jlapw.cycle.outer_loop import Plan
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import Carry, State
from jlapw.density.occupations import PerBand
from jlapw.hamiltonian.preconditioner import Prepared
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import band_terms, core_terms, filling_terms, kinetic_terms, orbital_term
from jlapw.runtime.programs import either
from jlapw.system.model import Model
from jlapw.terms.catalogue import terms_of


def advance(geometry: Geometry, model: Model, solver: Solver, carry: Carry) -> Carry:
    """From one input density to the next."""
    return advance_in_run(geometry, model, solver, carry, None, may_be_coarse=False)[0]


def advance_in_run(
    geometry: Geometry,
    model: Model,
    solver: Solver,
    carry: Carry,
    prepared: Prepared | None,
    may_be_coarse: bool = True,
) -> tuple[Carry, Prepared | None]:
    """`advance` with the preconditioner that the run's first step has made. An early step may take fewer k-points."""
    model, plan = outer_plan(model, solver, carry)
    potential, energies = next_potential(geometry, model, solver, carry)
    problem = radial_problem(geometry, model, carry.next_density, potential, energies)
    carry = with_operator(geometry, model, solver, problem, plan, carry)
    prepared = with_preconditioner(geometry, model, solver, problem, carry, prepared)
    solution, errors = solve_problem(geometry, model, solver, problem, carry, prepared, may_be_coarse)
    return stages.next_carry(geometry, solver, carry, solution, errors), prepared


def next_potential(geometry: Geometry, model: Model, solver: Solver, carry: Carry) -> tuple[Field, Array]:
    """V = dE/dn at the input density, with its electrostatic and exchange-correlation energies."""
    return stages.potential(geometry, model, solver.spherical_steps, carry.next_density, carry.iterations)


def radial_problem(
    geometry: Geometry, model: Model, density: Field, potential: Field, energies: Array
) -> Problem:
    """The radial functions and the core, in the spherical part of V."""
    terms = kinetic_terms(terms_of(model), density) + core_terms(terms_of(model))
    return stages.problem(geometry, model.inverse_c, terms, density, potential, energies)


def outer_plan(model: Model, solver: Solver, carry: Carry) -> tuple[Model, Plan | None]:
    """For an `OrbitalTerm`: the model of this step, which at first is the semilocal one, and what is due in it."""
    if carry.outer is None:
        return model, None
    return stages.outer_plan(model, solver, carry.outer, (carry.iterations, carry.residual, carry.cold))


def with_operator(
    geometry: Geometry, model: Model, solver: Solver, problem: Problem, plan: Plan | None, carry: Carry
) -> Carry:
    """Updates that term's operator from the last step's bands, if that is due."""
    if plan is None:
        return carry
    may_round = uses_single_precision(geometry.basis, solver) and not geometry.basis.layout.nearly_dependent
    precise = plan.precise if may_round else True

    def updated(carry: Carry) -> Carry:
        term = orbital_term(terms_of(model))
        bands = carry.solution.bands
        assert term is not None and carry.outer is not None
        operator = held_operator(geometry, term, problem, bands.vectors, bands.occupation, precise)
        outer, history = stages.outer_update(carry.outer, operator, precise, carry.history)
        return carry._replace(outer=outer, history=history)

    return either(plan.is_due, updated, lambda same: same, carry)


def with_preconditioner(
    geometry: Geometry,
    model: Model,
    solver: Solver,
    problem: Problem,
    carry: Carry,
    prepared: Prepared | None,
) -> Prepared | None:
    """Makes it if there is none. A compiled loop starts with a blank one, which its first step replaces."""

    def prepare(_: Prepared | None) -> Prepared:
        parts = stages.preconditioner_parts(geometry, problem, band_terms(terms_of(model), problem.density))
        tasks = np.ones(carry.solution.bands.vectors.shape[:2], bool)
        inverses = partial(stages.preconditioner_inverses, solver, parts.series)
        return Prepared(parts, map_lanes(inverses, geometry, tasks))

    if not solver.eigensolver.needs_preconditioner:
        return None
    if prepared is None:
        return prepare(None)
    return either(carry.iterations == 0, prepare, lambda same: same, prepared)


def blank_preconditioner(geometry: Geometry, model: Model, solver: Solver, carry: Carry) -> Prepared | None:
    shapes = jax.eval_shape(
        lambda: with_preconditioner(geometry, model, solver, carry.solution.problem, carry, None)
    )
    return jax.tree.map(jnp.zeros_like, shapes)


def solve_problem(
    geometry: Geometry,
    model: Model,
    solver: Solver,
    problem: Problem,
    carry: Carry,
    prepared: Prepared | None = None,
    may_be_coarse: bool = False,
) -> tuple[Solution, PerBand]:
    """H c = e S c at each k, then the occupations, the output density and the energy.

    The estimated errors of the bands come too. They are infinite at the points that a coarse mesh leaves out.
    """
    terms = terms_of(model)
    on_bands = band_terms(terms, problem.density)
    is_cheaper = may_be_coarse and not geometry.schedule.wide and solver.eigensolver.matrix_free
    effort = stages.effort(geometry.basis, solver, carry, np.bool_(is_cheaper))

    prepared = prepared or with_preconditioner(geometry, model, solver, problem, carry, None)
    parts, inverses = prepared or (None, None)
    eigenpairs = partial(stages.bands, solver, problem, on_bands, parts)
    compressed = carry.outer and carry.outer.operator.compressed
    values, vectors, errors = map_lanes(
        eigenpairs, geometry, (carry.solution.bands.vectors, effort, compressed, inverses)
    )
    filling = stages.filling(geometry, model.smearing, filling_terms(terms), values, effort.wanted)

    density_sums = partial(stages.sums, solver, on_bands, problem.radial)
    precise = effort.precise if uses_single_precision(geometry.basis, solver) else None
    sums = sum_lanes(density_sums, geometry, (vectors, (filling.electrons, filling.dos), precise))
    if carry.outer is not None:
        problem = with_energy(problem, carry.outer.operator)
    results = stages.solution(geometry, model, problem, filling, sums)
    return Solution(bands=filling.bands(vectors), **results), errors


def scf_step(state: State) -> State:
    """One step of the self-consistent cycle, from `initial_state` or from any later state.

    It is pure, and its result has the structure of its argument, so it can be the carry of `lax.scan` or
    `lax.while_loop`. It raises nothing: read `converged` and `status` of the result.
    """
    return with_warnings(state._after(partial(advance, state._step_geometry(), state.model, state.solver)))
