"""The gradient of the energy with the response of radial functions and core, from more steps of the cycle itself.

The Lagrangian L is stationary in the bands, n and V, but not in the radial functions and the core, which follow V and
n. So the exact gradient is the frozen one plus w . dV/dp + u . dn/dp, with w = dL/dV and u = dL/dn through them.

Second derivatives are symmetric, so that sum is also the linear change of the frozen gradient when the cycle, with
radial functions and core fixed, gains w in its output density and u in its potential. This is the adjoint equation.
It is solved as a difference: with the sources scaled by s, exact = base + (perturbed - base) / s.

Under jit one loop runs the ordinary cycle, then a base step, then the perturbed cycle, so each stage is compiled once.
Outside, the host runs the last two, with the programs that the ordinary cycle has used.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlapw.cycle.checks import unfinished
from jlapw.cycle.effort import bands_are_within
from jlapw.cycle.kohn_sham import Problem, Solution
from jlapw.cycle.loop import iterate
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import Inputs, start
from jlapw.cycle.state import Carry
from jlapw.cycle.step import Loop, Sources, Tolerances, next_potential, radial_problem
from jlapw.density.occupations import PerBand
from jlapw.derivatives.lagrangian import Radial, lagrangian_gradient
from jlapw.derivatives.moves import no_move
from jlapw.derivatives.symmetric import Change, guard_gradient
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.numerics.linear import nan_unless, zeros_like
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import Multipliers, with_multipliers
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import Program, compile_ahead, on_host
from jlapw.system.model import Model
from jlapw.system.status import Status
from jlapw.terms.catalogue import terms_of

_LINEAR = 2e-4  # the relative change of a sphere's density up to which a GGA responds linearly
_LEAST_SCALE = 5e-3  # of s: the difference then magnifies rounding at most 200 times
_TIGHTER = 0.1  # of the solver's tolerances: the gradient's error is of first order in the residual
_LEAST_RESIDUAL = 5e-9  # that the eigensolver's rounding lets the cycle reach
_CYCLE, _BASE, _PERTURBED = range(3)
Felt = tuple[Field, Field]  # the potential and the density that the radial equations get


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
def lagrangian_slopes(inputs: Inputs, geometry: Geometry, solution: Solution, felt: Felt) -> Slopes:
    radial = partial(_radial, geometry, inputs.model, energies=jnp.zeros(2))
    return _pulled_back(inputs, geometry, solution, jax.vjp(radial, *felt)[1])


class _ScaledSources(Sources):
    """Those of whichever phase the loop is in: the ordinary cycle, the base step or the perturbed cycle."""

    phase: Int[Array, ""]
    outcome: Outcome
    base: _Base
    latest: Slopes
    has_base: Bool[Array, ""]  # this step has found it

    def problem(self, inputs: Inputs, geometry: Geometry, carry: Carry) -> tuple[Problem, Any]:
        """Under jit the radial equations are traced once, and the note holds their pull-back."""
        potential, energies = next_potential(inputs, geometry, carry)
        perturbed, felt = _perturbed_potential(self, potential, carry.next_density)
        radial = partial(_radial, geometry, inputs.model, energies=energies)
        functions, pull_back = (radial(*felt), None) if on_host(felt) else jax.vjp(radial, *felt)
        return Problem(carry.next_density, perturbed, energies, *functions), (potential, felt, pull_back)

    def output(
        self, inputs: Inputs, geometry: Geometry, solution: Solution, errors: PerBand, note: Any
    ) -> tuple[Self, Field, Tolerances]:
        potential, felt, pull_back = note
        if pull_back is None:
            latest = lagrangian_slopes(inputs, geometry, solution, felt)
        else:
            slopes = partial(_pulled_back, inputs, geometry, solution, pull_back)
            latest = jax.lax.cond(self.phase == _CYCLE, lambda: self.latest, slopes)
        return _perturbed_density(inputs, replaced(self, latest=latest), potential, solution, errors)

    def after_step(self, carry: Carry) -> tuple[Carry, Self]:
        return _with_next_phase(self, carry)

    def goes_on(self, solver: Solver, carry: Carry) -> Any:
        phase, cycle_steps = jax.device_get((self.phase, self.outcome.iterations))
        status, steps, limit = jax.device_get((carry.status, carry.iterations, solver.max_iterations))
        return unfinished(status, steps - (phase != _CYCLE) * cycle_steps, limit)


@Program
def _perturbed_potential(sources: _ScaledSources, potential: Field, density: Field) -> tuple[Field, Felt]:
    """The potential with its source u, and what the radial equations get."""
    base = sources.base
    perturbed = sources.phase == _PERTURBED
    # A source is s times its value at the base, plus all of its change since. u is that of the last step.
    u = (sources.latest.by_density - base.slopes.by_density * (1 - base.scale)) * perturbed
    return potential + u, _where(perturbed, (base.potential, base.density), (potential, density))


@Program
def _perturbed_density(
    inputs: Inputs, sources: _ScaledSources, potential: Field, solution: Solution, errors: Array
) -> tuple[_ScaledSources, Field, Tolerances]:
    """The sources with their base, the output density with its source w, and this step's tolerances."""
    phase = sources.phase
    latest = sources.latest
    density = solution.input_density
    source = latest.by_potential + solution.density - density
    here = _Base(potential, density, latest._replace(by_potential=source), _scale(source, density))
    base = _where(phase == _BASE, here, sources.base)
    w = latest.by_potential - base.slopes.by_potential * (1 - base.scale)

    tolerance = _tolerance(inputs, base.scale)
    usual = inputs.solver
    of_energy = jnp.select([phase == _CYCLE, phase == _PERTURBED], [usual.energy_tolerance, jnp.inf], 0)
    of_density = jnp.where(phase == _CYCLE, usual.density_tolerance, tolerance)
    has_base = (phase == _BASE) & bands_are_within(inputs.basis, solution, errors, tolerance)
    return replaced(sources, base=base, has_base=has_base), solution.density + w, (of_energy, of_density)


@Program
def _with_next_phase(sources: _ScaledSources, carry: Carry) -> tuple[Carry, _ScaledSources]:
    """The base step is repeated until its bands are exact. It has no u yet, so the mixer forgets it."""
    in_cycle = sources.phase == _CYCLE
    at_base = sources.phase == _BASE
    converged = in_cycle & (carry.status == 0)
    again = at_base & ~sources.has_base
    outcome = _where(in_cycle, _outcome(carry, sources.outcome.carry is not None), sources.outcome)
    carry = carry._replace(
        next_density=_where(again, sources.base.density, carry.next_density),
        status=jnp.where(converged, jnp.int32(Status.NOT_CONVERGED), carry.status),
        residual=jnp.where(converged | again, _LEAST_RESIDUAL, carry.residual),
        history=carry.history._replace(steps=jnp.where(converged | at_base, 0, carry.history.steps)),
    )
    return carry, replaced(sources, phase=sources.phase + (converged | sources.has_base), outcome=outcome)


def no_change(inputs: Inputs) -> Change:
    return zeros_like((no_move(inputs.crystal), eqx.filter(inputs.model, eqx.is_inexact_array)))


@Program
def _first(inputs: Inputs, carry: Carry, keep: bool) -> tuple[Carry, _ScaledSources]:
    zero = zeros_like(carry.next_density)
    slopes = Slopes(jax.tree.leaves(no_change(inputs)), zero, zero)
    base = _Base(zero, zero, slopes, jnp.ones(()))
    sources = _ScaledSources(jnp.int32(_CYCLE), _outcome(carry, keep), base, slopes, jnp.array(False))
    return _with_next_phase(sources, carry)


@Program
def _gradient(inputs: Inputs, sources: _ScaledSources, status: Int[Array, ""]) -> Change:
    """base + (perturbed - base) / s, symmetrised. NaN unless both cycles have converged."""
    base = sources.base
    leaves = [x + (y - x) / base.scale for x, y in zip(base.slopes.frozen, sources.latest.frozen)]
    gradient = jax.tree.unflatten(jax.tree.structure(no_change(inputs)), leaves)
    return nan_unless((sources.outcome.status == 0) & (status == 0), guard_gradient(inputs.basis, gradient))


def _both_cycles(inputs: Inputs, carry: Carry | None, keep: bool) -> tuple[Outcome, Change]:
    geometry = inputs.geometry()
    carry = start(inputs, geometry) if carry is None else carry
    last = iterate(inputs, geometry, Loop(*_first(inputs, carry, keep)))
    return last.sources.outcome, _gradient(inputs, last.sources, last.carry.status)


_in_one_program = Program(_both_cycles)


def exact_gradient(inputs: Inputs, carry: Carry | None, keep: bool = False) -> tuple[Outcome, Change]:
    """The outcome of the cycle, and the free energy's gradient by crystal and model. It is NaN if either cycle fails.

    It runs from the start, or from a `carry` that has converged. Any eigensolver but `Dense` is replaced by the default
    `Davidson`. With `keep`, the outcome of a run from the start holds the last carry of the ordinary cycle.
    """
    if not isinstance(inputs.solver.eigensolver, Dense):  # the other schemes are too slow to give exact bands
        inputs = inputs._replace(solver=dataclasses.replace(inputs.solver, eigensolver=Davidson()))
    if carry is None or inputs.schedule.devices or not on_host((inputs, carry)):
        return _in_one_program(inputs, carry, keep)
    compile_ahead(inputs.schedule.devices, _both_cycles, inputs, carry, keep)
    return _both_cycles(inputs, carry, keep)
