"""One step of the self-consistent cycle:

    density -> potential -> radial functions, core -> H, S -> bands -> occupations -> density -> mixer

Under jit the stages merge into one program. Outside, each is its own: see `stages.py`.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jlapw.cycle import stages
from jlapw.cycle.checks import unfinished
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.kohn_sham import Problem, Solution
from jlapw.cycle.lanes import map_lanes, sum_lanes
from jlapw.cycle.orbital_operator import mesh_operator, with_energy
from jlapw.cycle.outer_loop import Plan
from jlapw.cycle.solver import Criteria, Solver, eigen_options
from jlapw.cycle.start import Inputs, inputs_of
from jlapw.cycle.state import Carry, State, carry_of, with_carry
from jlapw.density.occupations import PerBand
from jlapw.hamiltonian.preconditioner import Prepared
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry, without_bands
from jlapw.potential.term import CoreTerm, KineticTerm, MomentTerm, OrbitalTerm, band_terms
from jlapw.runtime.modules import Module
from jlapw.runtime.programs import either
from jlapw.system.model import Model
from jlapw.terms.catalogue import terms_of

Tolerances = tuple[Any, Any]  # of the energy and of the density


class Sources(Module):
    """What a perturbed cycle adds to the potential and to the output density, with all that it keeps between steps.

    This class adds nothing, and so gives the ground state. `derivatives/` has the others.
    """

    def problem(self, inputs: Inputs, geometry: Geometry, carry: Carry) -> tuple[Problem, Any]:
        """What the step solves, and a note for `output`."""
        potential, energies = next_potential(inputs, geometry, carry)
        return radial_problem(geometry, inputs.model, carry.next_density, potential, energies), None

    def output(
        self, inputs: Inputs, geometry: Geometry, solution: Solution, errors: PerBand, note: Any
    ) -> tuple[Self, Field, Tolerances]:
        """The next sources, the density that the mixer gets, and what the step is judged by."""
        return self, solution.density, (inputs.solver.energy_tolerance, inputs.solver.density_tolerance)

    def after_step(self, carry: Carry) -> tuple[Carry, Self]:
        return carry, self

    def goes_on(self, solver: Solver, carry: Carry) -> Any:
        numbers = carry.status, carry.iterations, solver.max_iterations
        return unfinished(*jax.device_get(numbers))


class Loop(NamedTuple):
    """What one step hands to the next. Only the carry outlives the run."""

    carry: Carry
    sources: Any = Sources()
    prepared: Prepared | None = None  # the preconditioner, which the first step makes
    is_first: Any = True


def advance(inputs: Inputs, geometry: Geometry, loop: Loop, coarse: bool = False) -> Loop:
    """From one input density to the next. With `coarse`, an early step may take fewer k-points."""
    carry = loop.carry
    stepping, plan = _planned(inputs, carry)
    problem, note = loop.sources.problem(stepping, geometry, carry)
    if plan is not None:
        carry = _with_operator(stepping, geometry, problem, plan, carry)
    prepare = partial(_preconditioner, stepping, geometry, problem, carry)
    prepared = prepare() if loop.prepared is None else either(loop.is_first, prepare, lambda: loop.prepared)
    solution, errors = _solve(stepping, geometry, problem, carry, prepared, coarse)
    sources, density, tolerances = loop.sources.output(inputs, geometry, solution, errors, note)
    criteria = Criteria(inputs.solver.mixer, inputs.solver.spherical_steps, *tolerances)
    carry = stages.next_carry(geometry, criteria, carry, solution._replace(density=density), errors)
    carry, sources = sources.after_step(carry)
    return Loop(carry, sources, prepared, is_first=False)


def _planned(inputs: Inputs, carry: Carry) -> tuple[Inputs, Plan | None]:
    """For an `OrbitalTerm`: the model of this step, which at first is the semilocal one, and what is due in it."""
    if carry.outer is None:
        return inputs, None
    progress = carry.iterations, carry.residual, carry.cold
    model, plan = stages.outer_plan(inputs.model, inputs.solver.density_tolerance, carry.outer, progress)
    return inputs._replace(model=model), plan


def next_potential(inputs: Inputs, geometry: Geometry, carry: Carry) -> tuple[Field, Array]:
    """V = dE/dn at the input density, with its electrostatic and exchange-correlation energies."""
    steps = inputs.solver.spherical_steps
    tables = without_bands(geometry)
    return stages.potential(tables, inputs.model, steps, carry.next_density, carry.iterations)


def radial_problem(
    geometry: Geometry, model: Model, density: Field, potential: Field, energies: Array
) -> Problem:
    """The radial functions and the core, in the spherical part of V."""
    terms = terms_of(model, KineticTerm) + terms_of(model, CoreTerm)
    return stages.problem(without_bands(geometry), model.inverse_c, terms, density, potential, energies)


def _with_operator(inputs: Inputs, geometry: Geometry, problem: Problem, plan: Plan, carry: Carry) -> Carry:
    """Updates the operator of an `OrbitalTerm` from the last step's bands, if that is due."""
    basis = geometry.basis
    may_round = eigen_options(inputs.solver).rounds(basis) and not basis.layout.nearly_dependent
    precise = plan.precise if may_round else True

    def updated() -> Carry:
        (term,) = terms_of(inputs.model, OrbitalTerm)
        vectors, _, occupation = carry.solution.bands
        operator = mesh_operator(geometry, term, problem, vectors, occupation, precise)
        outer, history = stages.outer_update(carry.outer, operator, precise, carry.history)
        return carry._replace(outer=outer, history=history)

    return either(plan.is_due, updated, lambda: carry)


def _preconditioner(inputs: Inputs, geometry: Geometry, problem: Problem, carry: Carry) -> Prepared | None:
    if not inputs.solver.eigensolver.needs_preconditioner:
        return None
    on_bands = band_terms(terms_of(inputs.model), problem.density)
    parts = stages.preconditioner_parts(geometry, problem, on_bands)
    tasks = np.ones(carry.solution.bands.vectors.shape[:2], bool)
    inverses = partial(stages.preconditioner_inverses, inputs.solver.mixed_precision, parts.series)
    return Prepared(parts, map_lanes(inverses, geometry, tasks))


def blank_preconditioner(inputs: Inputs, geometry: Geometry, carry: Carry) -> Prepared | None:
    """A compiled loop starts with this one, which its first step replaces."""
    shapes = jax.eval_shape(lambda: _preconditioner(inputs, geometry, carry.solution.problem, carry))
    return jax.tree.map(jnp.zeros_like, shapes)


def _solve(
    inputs: Inputs,
    geometry: Geometry,
    problem: Problem,
    carry: Carry,
    prepared: Prepared | None,
    coarse: bool,
) -> tuple[Solution, PerBand]:
    """H c = e S c at each k, then the occupations, the output density and the energy.

    The estimated errors of the bands come too. They are infinite at the points that a coarse mesh leaves out.
    """
    model = inputs.model
    solver = inputs.solver
    options = eigen_options(solver)
    on_bands = band_terms(terms_of(model), problem.density)
    is_cheaper = np.bool_(coarse and not geometry.schedule.batched and solver.eigensolver.matrix_free)
    effort = stages.effort(geometry.basis, solver.max_iterations, solver.density_tolerance, carry, is_cheaper)

    parts, inverses = prepared or (None, None)
    compressed = carry.outer and carry.outer.operator.compressed
    at_each_k = carry.solution.bands.vectors, effort, compressed, inverses
    eigenpairs = partial(stages.bands, options, problem, on_bands, parts)
    values, vectors, errors = map_lanes(eigenpairs, geometry, at_each_k)
    on_filling = terms_of(model, MomentTerm) + terms_of(model, CoreTerm)
    filling = stages.filling(geometry, model.smearing, on_filling, values, effort.wanted)

    method = solver.interstitial_density, solver.block_size
    density_sums = partial(stages.sums, method, on_bands, problem.radial)
    precise = effort.precise if options.rounds(geometry.basis) else None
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
    inputs = inputs_of(state)
    carry = advance(inputs, inputs.geometry(), Loop(carry_of(state))).carry
    return with_warnings(with_carry(state, **carry._asdict()))
