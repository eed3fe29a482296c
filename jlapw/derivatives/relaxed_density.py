"""The gradient of the energy of a hybrid functional.

Its core and radial functions solve the semilocal equations, so the energy is not stationary in them. Holding them fixed
would miss a stress by tenths of a GPa. The rest comes from the adjoint equation of `adjoint.py`: the cycle goes on with
w = dL/dV in its output density and u = dL/dn in its potential, and the frozen gradient is taken there. That is the
relaxed density of Handy and Schaefer, J. Chem. Phys. 81, 5031 (1984). Exact exchange is costly, so two things differ:

- The sources are not scaled down, which would magnify what is left of the outer loop's residual. Instead the potential
  and the energy of the density are taken to first order about the converged one. The bands are linear enough.
- Only the first and the last Lagrangian have exact exchange. Between them the sources change as semilocal ones do.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlapw.cycle.checks import FATAL
from jlapw.cycle.kohn_sham import Problem, Solution
from jlapw.cycle.outer_loop import Start
from jlapw.cycle.solver import Solver
from jlapw.cycle.stages import next_carry
from jlapw.cycle.start import Inputs
from jlapw.cycle.state import Carry
from jlapw.cycle.step import outer_plan, solve_problem, with_operator
from jlapw.derivatives.adjoint import Slopes, lagrangian_slopes, no_change
from jlapw.derivatives.linear import nan_unless
from jlapw.derivatives.moves import displaced, no_move
from jlapw.derivatives.symmetric import Change, guard_gradient
from jlapw.potential.effective import density_energies
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import felt_in_radial_equations, without_multipliers
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.programs import Program, can_prepare
from jlapw.terms.catalogue import terms_of
from jlapw.xc.hybrid import semilocal

# The residual after the last update of the operator, over that which the sources caused; by whether it is to be exact.
_REDUCTIONS = {False: 0.03, True: 0.001}
_FIRST_RESIDUAL = 1e-3  # a guess, for the eigensolver's tolerance
Sources = tuple[Field, Field]  # w and u


class _Loop(NamedTuple):
    carry: Carry
    u: Field
    source_residual: Float[Array, ""]


@Program
def _first_order(inputs: Inputs, base: Solution, density: Field) -> tuple[list[Array], Field]:
    """What going from the base's density to `density` adds to the leaves of the gradient, and to the potential."""
    change = density - base.input_density

    def energy_change(arguments: tuple[Change, Field]) -> Float[Array, ""]:
        (move, model), about = arguments
        geometry = Geometry(displaced(inputs.crystal, move), inputs.basis, inputs.schedule)
        energies = partial(density_energies, geometry, model, terms=terms_of(model))
        return jax.jvp(energies, (about,), (change,))[1].sum()

    gradient, potential = eqx.filter_grad(energy_change)(
        ((no_move(inputs.crystal), inputs.model), base.input_density)
    )
    return jax.tree.leaves(gradient), symmetrise(inputs.basis, potential, potential=True)


def _slopes(inputs: Inputs, geometry: Geometry, base: Solution, solution: Solution) -> Slopes:
    """w holds no charge of either spin, and so moves no multiplier."""
    at_base_density = solution._replace(input_density=base.input_density)
    slopes = lagrangian_slopes(inputs, geometry, at_base_density, (base.potential, base.input_density))
    return slopes._replace(by_potential=without_multipliers(slopes.by_potential))


@Program
def _semilocal_sources(inputs: Inputs, geometry: Geometry, base: Solution, solution: Solution) -> Sources:
    model = eqx.tree_at(lambda m: m.xc, inputs.model, semilocal(inputs.model.xc))
    solution = solution._replace(potential=felt_in_radial_equations(solution.potential))
    return _slopes(inputs._replace(model=model), geometry, base, solution)[1:]


@Program
def _first(carry: Carry, slopes: Slopes, plain: Sources) -> tuple[_Loop, Sources]:
    """And the part of the sources that stays as it is.

    The first step keeps the state's operator, and records its residual. A loaded state has none, and makes it.
    """
    assert carry.outer is not None
    outer = carry.outer._replace(
        start=jnp.int32(Start.NEAR_ORBITALS), age=jnp.int32(0), residual=jnp.zeros(())
    )
    history = carry.history._replace(steps=jnp.int32(0))
    residual = jnp.float64(_FIRST_RESIDUAL)
    carry = carry._replace(outer=outer, history=history, residual=residual, iterations=jnp.int32(1))
    constant = slopes.by_potential - plain[0], slopes.by_density - plain[1]
    return _Loop(carry, slopes.by_density, residual), constant


@Program
def _problem(base: Solution, loop: _Loop, induced: Field) -> Problem:
    return base.problem._replace(density=loop.carry.next_density, potential=base.potential + induced + loop.u)


@Program
def _with_sources(density: Field, constant: Sources, plain: Sources) -> tuple[Field, Field]:
    return density + constant[0] + plain[0], constant[1] + plain[1]


@Program
def _next(loop: _Loop, carry: Carry, u: Field) -> _Loop:
    return _Loop(carry, u, jnp.where(loop.carry.iterations == 1, carry.residual, loop.source_residual))


def _step(inputs: Inputs, geometry: Geometry, base: Solution, constant: Sources, loop: _Loop) -> _Loop:
    solver = inputs.solver
    carry = loop.carry
    model, plan = outer_plan(inputs.model, solver, carry)
    problem = _problem(base, loop, _first_order(inputs, base, carry.next_density)[1])
    carry = with_operator(geometry, model, solver, problem, plan, carry)
    solution, errors = solve_problem(geometry, model, solver, problem, carry)
    density, u = _with_sources(
        solution.density, constant, _semilocal_sources(inputs, geometry, base, solution)
    )
    return _next(loop, next_carry(geometry, solver, carry, solution._replace(density=density), errors), u)


def _is_done(solver: Solver, reduction: Array, loop: _Loop) -> Bool[Array, ""]:
    carry = loop.carry
    outer = loop.carry.outer
    assert outer is not None
    small = outer.residual < jnp.maximum(reduction * loop.source_residual, solver.density_tolerance)
    return small & (carry.iterations > 1) & outer.is_due(solver, carry.iterations, carry.residual, carry.cold)


@Program
def _goes_on(solver: Solver, reduction: Array, loop: _Loop) -> Bool[Array, ""]:
    is_sound = (loop.carry.status & FATAL == 0) & (loop.carry.iterations <= solver.max_iterations)
    return is_sound & ~_is_done(solver, reduction, loop)


@Program
def _gradient(
    inputs: Inputs, status: Array, reduction: Array, last: _Loop, parts: tuple[list[Array], ...]
) -> Change:
    gradient = jax.tree.unflatten(jax.tree.structure(no_change(inputs)), map(jnp.add, *parts))
    solved = (status == 0) & _is_done(inputs.solver, reduction, last)
    return nan_unless(solved, guard_gradient(inputs.basis, gradient))


@one_blas_thread()
def relaxed_gradient(inputs: Inputs, carry: Carry, exact: bool) -> Change:
    """Of a `carry` that has converged, or else NaN. Unless `exact`, a few percent of the correction are left out."""
    geometry = inputs.geometry()
    base = carry.solution
    reduction = np.float64(_REDUCTIONS[exact])
    at_base = inputs, geometry, base, base
    loop, constant = _first(carry, _slopes(*at_base), _semilocal_sources(*at_base))
    step = partial(_step, inputs, geometry, base, constant)
    goes_on = partial(_goes_on, inputs.solver, reduction)
    if can_prepare((inputs, carry)):
        while goes_on(loop):
            loop = step(loop)
    else:
        loop = jax.lax.while_loop(goes_on, step, loop)
    last = loop.carry.solution
    parts = _slopes(inputs, geometry, base, last).frozen, _first_order(inputs, base, last.input_density)[0]
    return _gradient(inputs, carry.status, reduction, loop, parts)
