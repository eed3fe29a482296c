"""One step of the self-consistent cycle:

    density -> potential -> radial functions, core -> H, S -> bands -> occupations -> density -> mixer

Under jit the stages merge into one program. Outside, each is its own: see `stages.py`.
"""

from functools import partial

import numpy as np
from jaxtyping import Array

from jlapw.cycle import stages
from jlapw.cycle.kohn_sham import (
    Problem,
    Solution,
)
from jlapw.cycle.lanes import map_lanes, sum_lanes
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import Carry, State
from jlapw.density.occupations import PerBand
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import band_terms, core_terms, filling_terms, kinetic_terms
from jlapw.system.model import Model
from jlapw.terms.catalogue import terms_of


def advance(
    geometry: Geometry, model: Model, solver: Solver, carry: Carry, may_be_coarse: bool = False
) -> Carry:
    """From one input density to the next. With `may_be_coarse`, an early step may take fewer k-points."""
    potential, energies = next_potential(geometry, model, solver, carry)
    problem = radial_problem(geometry, model, carry.next_density, potential, energies)
    solution, errors = solve_problem(geometry, model, solver, problem, carry, may_be_coarse)
    return stages.next_carry(geometry, solver, carry, solution, errors)


def next_potential(geometry: Geometry, model: Model, solver: Solver, carry: Carry) -> tuple[Field, Array]:
    """V = dE/dn at the input density, with its electrostatic and exchange-correlation energies."""
    return stages.potential(geometry, model, solver.spherical_steps, carry.next_density, carry.iterations)


def radial_problem(
    geometry: Geometry, model: Model, density: Field, potential: Field, energies: Array
) -> Problem:
    """The radial functions and the core, in the spherical part of V."""
    terms = kinetic_terms(terms_of(model), density) + core_terms(terms_of(model))
    return stages.problem(geometry, model.inverse_c, terms, density, potential, energies)


def solve_problem(
    geometry: Geometry,
    model: Model,
    solver: Solver,
    problem: Problem,
    carry: Carry,
    may_be_coarse: bool = False,
) -> tuple[Solution, PerBand]:
    """H c = e S c at each k, then the occupations, the output density and the energy.

    The estimated errors of the bands come too. They are infinite at the points that a coarse mesh leaves out.
    """
    terms = terms_of(model)
    on_bands = band_terms(terms, problem.density)
    is_cheaper = may_be_coarse and not geometry.schedule.wide and solver.eigensolver.matrix_free
    effort = stages.effort(geometry.basis, solver, carry, np.bool_(is_cheaper))

    eigenpairs = partial(stages.bands, solver, problem, on_bands)
    values, vectors, errors = map_lanes(eigenpairs, geometry, (carry.solution.bands.vectors, effort))
    filling = stages.filling(geometry, model.smearing, filling_terms(terms), values, effort.wanted)

    density_sums = partial(stages.sums, solver, on_bands, problem.radial)
    sums = sum_lanes(density_sums, geometry, (vectors, (filling.electrons, filling.dos)))
    results = stages.solution(geometry, model, problem, filling, sums)
    return Solution(bands=filling.bands(vectors), **results), errors


def scf_step(state: State) -> State:
    """One step of the self-consistent cycle, from `initial_state` or from any later state.

    It is pure, and its result has the structure of its argument, so it can be the carry of `lax.scan` or
    `lax.while_loop`. It raises nothing: read `converged` and `status` of the result.
    """
    return state._after(partial(advance, state._step_geometry(), state.model, state.solver))
