"""The gradient of the energy with the response of radial functions and core, from more steps of the cycle itself.

The Lagrangian L is stationary in the bands, n and V, but not in the radial functions and the core, which follow V and
n. So the exact gradient is the frozen one plus w . dV/dp + u . dn/dp, with w = dL/dV and u = dL/dn through them.

Second derivatives are symmetric, so that sum is also the linear change of the frozen gradient when the cycle, with
radial functions and core held, gains w in its output density and u in its potential. This is the adjoint equation.
It is solved as a difference: with the sources scaled by s, exact = base + (perturbed - base) / s.

Under jit one loop runs the ordinary cycle, then a base step, then the perturbed cycle, so each stage is compiled once.
Outside, the host runs the last two, with the programs that the ordinary cycle has used.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlapw.cycle.effort import bands_are_within
from jlapw.cycle.kohn_sham import Problem, Solution
from jlapw.cycle.loop import unfinished
from jlapw.cycle.solver import Solver
from jlapw.cycle.stages import next_carry
from jlapw.cycle.start import Inputs, start
from jlapw.cycle.state import Carry
from jlapw.cycle.step import next_potential, radial_problem, solve_problem
from jlapw.derivatives.lagrangian import Radial, lagrangian_gradient
from jlapw.derivatives.linear import nan_unless, zeros_like
from jlapw.derivatives.moves import no_move
from jlapw.derivatives.symmetric import Change, guard_gradient
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import Multipliers, with_multipliers
from jlapw.runtime.programs import Program, as_shapes, can_prepare
from jlapw.system.model import Model
from jlapw.system.status import Status
from jlapw.terms.catalogue import terms_of

_LINEAR = 2e-4  # the relative change of a sphere's density up to which a GGA responds linearly
_LEAST_SCALE = 5e-3  # of s: the difference then magnifies rounding at most 200 times
_TIGHTER = 0.1  # of the solver's tolerances: the gradient's error is of first order in the residual
_LEAST_RESIDUAL = 5e-9  # that the eigensolver's rounding lets the cycle reach
_CYCLE, _BASE, _PERTURBED = range(3)


class Slopes(NamedTuple):
    """The derivatives of the Lagrangian: by crystal and model with all else frozen, by V, and by n."""

    frozen: list[Array]  # the leaves of a `Change`
    by_potential: Field  # w, a density
    by_density: Field  # u, a potential


class _Base(NamedTuple):
    """The point about which the cycle is perturbed."""

    potential: Field
    density: Field
    slopes: Slopes  # its w includes what was left of the cycle's residual, which is thereby cured too
    scale: Float[Array, ""]


class Outcome(NamedTuple):
    """Of the ordinary cycle."""

    energy: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    carry: Carry | None  # if it is wanted


class _Loop(NamedTuple):
    carry: Carry
    phase: Int[Array, ""]
    outcome: Outcome
    base: _Base
    latest: Slopes


def _where(condition: Bool[Array, ""], chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(partial(jnp.where, condition), chosen, other)


def _scale(source: Field, density: Field) -> Float[Array, ""]:
    """s: the largest for which the response to `source` is linear, since the difference magnifies rounding by 1 / s."""
    relative = abs(source.spheres[:2, :, 0]).sum(axis=0) / abs(density.total().spheres[:, 0])
    return jnp.clip(_LINEAR / relative.max(), _LEAST_SCALE, 1)


def _tolerance(inputs: Inputs, scale: Any) -> Float[Array, ""]:
    """Of the perturbed cycle's residual. It is proportional to s, by which the difference is divided."""
    asked = jnp.minimum(inputs.solver.density_tolerance, inputs.solver.response_tolerance)
    return jnp.maximum(_TIGHTER * asked * scale, _LEAST_RESIDUAL)


def _with_tolerances(solver: Solver, density: Any, energy: Any) -> Solver:
    return eqx.tree_at(lambda s: (s.density_tolerance, s.energy_tolerance), solver, (density, energy))


def _outcome(carry: Carry, keep: bool) -> Outcome:
    return Outcome(carry.solution.energies.total, carry.status, carry.iterations, carry if keep else None)


def _radial(geometry: Geometry, model: Model, potential: Field, density: Field, energies: Array) -> Radial:
    problem = radial_problem(geometry, model, density, potential, energies)
    return problem.radial, problem.core


def _with_multipliers(geometry: Geometry, model: Model, solution: Solution, w: Field) -> Field:
    """A constraint must hold for the output density with its source w, so w moves the multipliers too."""
    given = solution.input_density
    output = solution.density
    moved = with_multipliers(geometry, terms_of(model), given, output + w, solution.total_dos) - output
    return w.with_terms(w.terms | {name: x for name, x in moved.terms.items() if isinstance(x, Multipliers)})


def _pulled_back(inputs: Inputs, geometry: Geometry, solution: Solution, pull_back: Any) -> Slopes:
    basis = inputs.basis
    at_input = solution._replace(density=solution.input_density)
    frozen, by_radial = lagrangian_gradient(inputs.crystal, inputs.model, basis, at_input, inputs.schedule)
    by_potential, by_density = pull_back(by_radial)
    w = _with_multipliers(geometry, inputs.model, solution, symmetrise(basis, by_potential))
    return Slopes(jax.tree.leaves(frozen), w, symmetrise(basis, by_density, potential=True))


@Program
def lagrangian_slopes(
    inputs: Inputs, geometry: Geometry, solution: Solution, held: tuple[Field, Field]
) -> Slopes:
    radial = partial(_radial, geometry, inputs.model, energies=jnp.zeros(2))
    return _pulled_back(inputs, geometry, solution, jax.vjp(radial, *held)[1])


@Program
def _perturbed_potential(loop: _Loop, potential: Field) -> tuple[Field, tuple[Field, Field]]:
    """The potential with its source u, and the potential and density that the radial equations get."""
    base = loop.base
    perturbed = loop.phase == _PERTURBED
    # A source is s times its value at the base, plus all of its change since. u is that of the last step.
    u = (loop.latest.by_density - base.slopes.by_density * (1 - base.scale)) * perturbed
    return potential + u, _where(
        perturbed, (base.potential, base.density), (potential, loop.carry.next_density)
    )


@Program
def _perturbed_density(
    inputs: Inputs, loop: _Loop, potential: Field, solution: Solution, errors: Array
) -> tuple[Field, _Base, Solver, Bool[Array, ""]]:
    """The output density with its source w, the base, this step's tolerances, and whether the base was just found."""
    solver = inputs.solver
    phase = loop.phase
    latest = loop.latest
    density = loop.carry.next_density
    source = latest.by_potential + solution.density - solution.input_density
    here = _Base(potential, density, latest._replace(by_potential=source), _scale(source, density))
    base = _where(phase == _BASE, here, loop.base)
    w = latest.by_potential - base.slopes.by_potential * (1 - base.scale)

    tolerance = _tolerance(inputs, base.scale)
    tighter = _with_tolerances(solver, tolerance, jnp.where(phase == _PERTURBED, jnp.inf, 0))
    has_base = (phase == _BASE) & bands_are_within(inputs.basis, solution, errors, tolerance)
    return solution.density + w, base, _where(phase == _CYCLE, solver, tighter), has_base


def _step(inputs: Inputs, geometry: Geometry, loop: _Loop, on_host: bool = False) -> _Loop:
    """One step of whichever phase the loop is in: the ordinary cycle, the base step or the perturbed cycle."""
    model = inputs.model
    solver = inputs.solver
    carry = loop.carry
    potential, energies = next_potential(geometry, model, solver, carry)
    perturbed, held = _perturbed_potential(loop, potential)
    radial = partial(_radial, geometry, model, energies=energies)
    functions, pull_back = (radial(*held), None) if on_host else jax.vjp(radial, *held)
    problem = Problem(carry.next_density, perturbed, energies, *functions)
    solution, errors = solve_problem(geometry, model, solver, problem, carry)
    if on_host:
        latest = lagrangian_slopes(inputs, geometry, solution, held)
    else:
        slopes = partial(_pulled_back, inputs, geometry, solution, pull_back)
        latest = jax.lax.cond(loop.phase == _CYCLE, lambda: loop.latest, slopes)

    loop = loop._replace(latest=latest)
    density, base, step_solver, has_base = _perturbed_density(inputs, loop, potential, solution, errors)
    carry = next_carry(geometry, step_solver, carry, solution._replace(density=density), errors)
    return _with_next_phase(loop._replace(carry=carry, base=base), has_base)


@Program
def _with_next_phase(loop: _Loop, has_base: Any) -> _Loop:
    """The base step is repeated until its bands are exact. It has no u yet, so the mixer forgets it."""
    carry = loop.carry
    in_cycle = loop.phase == _CYCLE
    at_base = loop.phase == _BASE
    converged = in_cycle & (carry.status == 0)
    again = at_base & jnp.logical_not(has_base)
    outcome = _where(in_cycle, _outcome(carry, loop.outcome.carry is not None), loop.outcome)
    carry = carry._replace(
        next_density=_where(again, loop.base.density, carry.next_density),
        status=jnp.where(converged, jnp.int32(Status.NOT_CONVERGED), carry.status),
        residual=jnp.where(converged | again, _LEAST_RESIDUAL, carry.residual),
        history=carry.history._replace(steps=jnp.where(converged | at_base, 0, carry.history.steps)),
    )
    return loop._replace(carry=carry, phase=loop.phase + (converged | has_base), outcome=outcome)


def no_change(inputs: Inputs) -> Change:
    return zeros_like((no_move(inputs.crystal), eqx.filter(inputs.model, eqx.is_inexact_array)))


@Program
def _first(inputs: Inputs, carry: Carry, keep: bool) -> _Loop:
    zero = zeros_like(carry.next_density)
    slopes = Slopes(jax.tree.leaves(no_change(inputs)), zero, zero)
    base = _Base(zero, zero, slopes, jnp.ones(()))
    return _with_next_phase(_Loop(carry, jnp.int32(_CYCLE), _outcome(carry, keep), base, slopes), False)


@Program
def _goes_on(limit: Int[Array, ""], loop: _Loop) -> Bool[Array, ""]:
    earlier = jnp.where(loop.phase == _CYCLE, 0, loop.outcome.iterations)
    return unfinished(loop.carry.status, loop.carry.iterations - earlier, limit)


@Program
def _gradient(inputs: Inputs, last: _Loop) -> Change:
    """base + (perturbed - base) / s, symmetrised. NaN unless both cycles have converged."""
    base = last.base
    leaves = [x + (y - x) / base.scale for x, y in zip(base.slopes.frozen, last.latest.frozen)]
    gradient = jax.tree.unflatten(jax.tree.structure(no_change(inputs)), leaves)
    solved = (last.outcome.status == 0) & (last.carry.status == 0)
    return nan_unless(solved, guard_gradient(inputs.basis, gradient))


@Program
def _gradient_in_one_program(inputs: Inputs, carry: Carry | None, keep: bool) -> tuple[Outcome, Change]:
    geometry = inputs.geometry()
    first = _first(inputs, start(inputs, geometry) if carry is None else carry, keep)
    goes_on = partial(_goes_on, inputs.solver.max_iterations)
    last = jax.lax.while_loop(goes_on, partial(_step, inputs, geometry), first)
    return last.outcome, _gradient(inputs, last)


def _step_by_step(inputs: Inputs, carry: Carry) -> tuple[Outcome, Change]:
    shapes = as_shapes(inputs)  # each stage compiles while the next is traced
    _gradient(shapes, _step(shapes, shapes.geometry(), _first(shapes, as_shapes(carry), False), on_host=True))
    geometry = inputs.geometry()
    loop = _first(inputs, carry, False)
    while _goes_on(inputs.solver.max_iterations, loop):
        loop = _step(inputs, geometry, loop, on_host=True)
    return loop.outcome, _gradient(inputs, loop)


def exact_gradient(inputs: Inputs, carry: Carry | None, keep: bool = False) -> tuple[Outcome, Change]:
    """The outcome of the cycle, and the free energy's gradient by crystal and model. It is NaN if either cycle fails.

    It runs from the start, or from a `carry` that has converged. Any eigensolver but `Dense` is replaced by the default
    `Davidson`. With `keep`, the outcome of a run from the start holds the last carry of the ordinary cycle.
    """
    if not isinstance(inputs.solver.eigensolver, Dense):  # the other schemes are too slow to give exact bands
        inputs = inputs._replace(solver=dataclasses.replace(inputs.solver, eigensolver=Davidson()))
    if carry is not None and can_prepare((inputs, carry)) and not inputs.schedule.devices:
        return _step_by_step(inputs, carry)
    return _gradient_in_one_program(inputs, carry, keep)
