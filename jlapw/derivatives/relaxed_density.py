"""The gradient of the energy of a hybrid functional.

Its core and radial functions solve the semilocal equations, so the energy is not stationary in them. Holding them fixed
would miss a stress by tenths of a GPa. As in `adjoint.py`, the rest is w . dV/dp + u . dn/dp, with w = dL/dV and
u = dL/dn through those functions. Adding g = w . V[n] + u . n to the energy adds just that to the frozen gradient. So
the cycle goes on with dg/dn in its potential, and the frozen gradient is taken there, with dg/dp. This is the relaxed
density of Handy and Schaefer, J. Chem. Phys. 81, 5031 (1984).

dg/dn is so weak that the cycle responds linearly to it. w is not updated during those steps, so the costly Lagrangian
is needed only twice. Its change would mostly be the polarisation of the core, so the core's density responds instead.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlapw.cycle.anderson import for_shifted_map
from jlapw.cycle.checks import FATAL
from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.outer_loop import Start
from jlapw.cycle.solver import Solver
from jlapw.cycle.stages import next_carry
from jlapw.cycle.start import Inputs
from jlapw.cycle.state import Carry
from jlapw.cycle.step import next_potential, outer_plan, radial_problem, solve_problem, with_operator
from jlapw.density.core import CoreStates, core_density
from jlapw.derivatives.adjoint import Slopes, lagrangian_slopes, no_change
from jlapw.derivatives.linear import nan_unless
from jlapw.derivatives.moves import displaced, no_move
from jlapw.derivatives.symmetric import Change, guard_gradient
from jlapw.numerics.blas import one_blas_thread
from jlapw.numerics.programs import Program, can_prepare
from jlapw.potential.effective import density_energies
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.system.model import Model
from jlapw.terms.catalogue import terms_of

# Of the residual that dg/dn causes, after the last update of the operator. The error that is left is a fifth of that.
_REDUCTIONS = {False: 0.3, True: 0.01}
_FIRST_RESIDUAL = 1e-3  # a guess, for the eigensolver's tolerance


class _Loop(NamedTuple):
    carry: Carry
    source_residual: Float[Array, ""]


_sum = Program(Field.__add__)


@Program
def _added_energy_slopes(inputs: Inputs, density: Field, slopes: Slopes) -> tuple[list[Array], Field]:
    """The leaves of dg/dp, and dg/dn."""

    def w_dot_v(arguments: tuple[Change, Field]) -> Float[Array, ""]:
        (move, model), density = arguments
        geometry = Geometry(displaced(inputs.crystal, move), inputs.basis, inputs.schedule)
        energies = partial(density_energies, geometry, model, terms=terms_of(model))
        return jax.jvp(energies, (density,), (slopes.by_potential,))[1].sum()

    explicit, potential = eqx.filter_grad(w_dot_v)(((no_move(inputs.crystal), inputs.model), density))
    return jax.tree.leaves(explicit), symmetrise(inputs.basis, potential, potential=True) + slopes.by_density


@Program
def _first(carry: Carry) -> _Loop:
    """The first step keeps the state's operator, and records its residual. A loaded state has none, and makes it."""
    assert carry.outer is not None
    outer = carry.outer._replace(
        start=jnp.int32(Start.NEAR_ORBITALS), age=jnp.int32(0), residual=jnp.zeros(())
    )
    history, residual = for_shifted_map(carry.history), jnp.float64(_FIRST_RESIDUAL)
    return _Loop(
        carry._replace(outer=outer, history=history, residual=residual, iterations=jnp.int32(1)), residual
    )


@Program
def _noted(loop: _Loop, carry: Carry) -> _Loop:
    return _Loop(carry, jnp.where(loop.carry.iterations == 1, carry.residual, loop.source_residual))


def _step(inputs: Inputs, geometry: Geometry, base: Solution, added: Field, loop: _Loop) -> _Loop:
    solver, carry = inputs.solver, loop.carry
    model, plan = outer_plan(inputs.model, solver, carry)
    potential, energies = next_potential(geometry, model, solver, carry)
    problem = radial_problem(geometry, model, carry.next_density, _sum(potential, added), energies)
    problem = problem._replace(radial=base.radial)
    carry = with_operator(geometry, model, solver, problem._replace(core=base.core), plan, carry)
    solution, errors = solve_problem(geometry, model, solver, problem, carry)
    return _noted(loop, next_carry(geometry, solver, carry, solution, errors))


def _is_done(solver: Solver, reduction: Array, loop: _Loop) -> Bool[Array, ""]:
    carry, outer = loop.carry, loop.carry.outer
    assert outer is not None
    small = outer.residual < jnp.maximum(reduction * loop.source_residual, solver.density_tolerance)
    return small & (carry.iterations > 1) & outer.is_due(solver, carry.iterations, carry.residual, carry.cold)


@Program
def _goes_on(solver: Solver, reduction: Array, loop: _Loop) -> Bool[Array, ""]:
    is_sound = (loop.carry.status & FATAL == 0) & (loop.carry.iterations <= solver.max_iterations)
    return is_sound & ~_is_done(solver, reduction, loop)


@Program
def _with_core(geometry: Geometry, model: Model, solution: Solution, core: CoreStates) -> Solution:
    new, old = (core_density(geometry, x, model.spins, terms_of(model)) for x in (core, solution.core))
    return solution._replace(core=core, input_density=solution.input_density + new - old)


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
    geometry, base, reduction = inputs.geometry(), carry.solution, np.float64(_REDUCTIONS[exact])

    def slopes_at(solution: Solution) -> tuple[list[Array], list[Array], Field]:
        slopes = lagrangian_slopes(inputs, geometry, solution, (base.potential, base.input_density))
        return slopes.frozen, *_added_energy_slopes(inputs, base.input_density, slopes)

    step = partial(_step, inputs, geometry, base, slopes_at(base)[2])
    goes_on, loop = partial(_goes_on, inputs.solver, reduction), _first(carry)
    if can_prepare((inputs, carry)):
        while goes_on(loop):
            loop = step(loop)
    else:
        loop = jax.lax.while_loop(goes_on, step, loop)
    relaxed = _with_core(geometry, inputs.model, loop.carry.solution, base.core)
    return _gradient(inputs, carry.status, reduction, loop, slopes_at(relaxed)[:2])
