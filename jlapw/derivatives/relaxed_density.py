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
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.cycle.checks import FATAL
from jlapw.cycle.kohn_sham import Problem, Solution
from jlapw.cycle.loop import iterate
from jlapw.cycle.outer_loop import Start
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import Inputs
from jlapw.cycle.state import Carry
from jlapw.cycle.step import Loop, Sources, Tolerances
from jlapw.density.occupations import PerBand
from jlapw.derivatives.adjoint import Slopes, lagrangian_slopes, no_change
from jlapw.derivatives.moves import displaced, no_move
from jlapw.derivatives.symmetric import Change, guard_gradient
from jlapw.numerics.linear import nan_unless
from jlapw.potential.effective import density_energies
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import felt_in_radial_equations, without_multipliers
from jlapw.runtime.arguments import as_array
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import Program
from jlapw.terms.catalogue import terms_of
from jlapw.xc.hybrid import semilocal

# The residual after the last update of the operator, over that which the sources caused; by whether it is to be exact.
_REDUCTIONS = {False: 0.03, True: 0.001}
_FIRST_RESIDUAL = 1e-3  # a guess, for the eigensolver's tolerance
Pair = tuple[Field, Field]  # w and u


@Program
def _first_order(inputs: Inputs, base: Solution, density: Field) -> tuple[list[Array], Field]:
    """What going from the base's density to `density` adds to the leaves of the gradient, and to the potential."""
    change = density - base.input_density

    def energy_change(arguments: tuple[Change, Field]) -> Float[Array, ""]:
        (move, model), about = arguments
        geometry = Geometry(displaced(inputs.crystal, move), inputs.basis, inputs.schedule)
        energies = partial(density_energies, geometry, model, terms=terms_of(model))
        return jax.jvp(energies, (about,), (change,))[1].sum()

    unchanged = no_move(inputs.crystal), inputs.model
    gradient, potential = eqx.filter_grad(energy_change)((unchanged, base.input_density))
    return jax.tree.leaves(gradient), symmetrise(inputs.basis, potential, potential=True)


def _slopes(inputs: Inputs, geometry: Geometry, base: Solution, solution: Solution) -> Slopes:
    """w holds no charge of either spin, and so moves no multiplier."""
    at_base_density = solution._replace(input_density=base.input_density)
    slopes = lagrangian_slopes(inputs, geometry, at_base_density, (base.potential, base.input_density))
    return slopes._replace(by_potential=without_multipliers(slopes.by_potential))


@Program
def _semilocal_sources(inputs: Inputs, geometry: Geometry, base: Solution, solution: Solution) -> Pair:
    model = eqx.tree_at(lambda m: m.xc, inputs.model, semilocal(inputs.model.xc))
    solution = solution._replace(potential=felt_in_radial_equations(solution.potential))
    return _slopes(inputs._replace(model=model), geometry, base, solution)[1:]


class _LinearSources(Sources):
    base: Solution
    constant: Pair  # the part that stays as it is
    u: Field
    source_residual: Float[Array, ""]  # that of the first step, which the sources caused
    reduction: Float[Array, ""]

    def problem(self, inputs: Inputs, geometry: Geometry, carry: Carry) -> tuple[Problem, Any]:
        induced = _first_order(inputs, self.base, carry.next_density)[1]
        return _problem(self.base, carry.next_density, induced, self.u), None

    def output(
        self, inputs: Inputs, geometry: Geometry, solution: Solution, errors: PerBand, note: Any
    ) -> tuple[Self, Field, Tolerances]:
        plain = _semilocal_sources(inputs, geometry, self.base, solution)
        density, u = _with_sources(solution.density, self.constant, plain)
        return replaced(self, u=u), density, super().output(inputs, geometry, solution, errors, note)[2]

    def after_step(self, carry: Carry) -> tuple[Carry, Self]:
        residual = jnp.where(carry.iterations == 2, carry.residual, self.source_residual)
        return carry, replaced(self, source_residual=residual)

    def goes_on(self, solver: Solver, carry: Carry) -> Any:
        return _progress(solver, carry, self.reduction, self.source_residual)[1]


@Program
def _first(carry: Carry, slopes: Slopes, plain: Pair) -> tuple[Carry, Pair]:
    """The first step keeps the state's operator, and records its residual. A loaded state has none, and makes it."""
    assert carry.outer is not None
    start = jnp.int32(Start.NEAR_ORBITALS)
    outer = carry.outer._replace(start=start, age=jnp.int32(0), residual=jnp.zeros(()))
    history = carry.history._replace(steps=jnp.int32(0))
    residual = jnp.float64(_FIRST_RESIDUAL)
    carry = carry._replace(outer=outer, history=history, residual=residual, iterations=jnp.int32(1))
    return carry, (slopes.by_potential - plain[0], slopes.by_density - plain[1])


@Program
def _problem(base: Solution, density: Field, induced: Field, u: Field) -> Problem:
    return base.problem._replace(density=density, potential=base.potential + induced + u)


@Program
def _with_sources(density: Field, constant: Pair, plain: Pair) -> Pair:
    return density + constant[0] + plain[0], constant[1] + plain[1]


@Program
def _progress(solver: Solver, carry: Carry, reduction: Array, source_residual: Array) -> tuple[Array, Array]:
    """Whether the cycle is done, and whether it goes on."""
    assert carry.outer is not None
    small = carry.outer.residual < jnp.maximum(reduction * source_residual, solver.density_tolerance)
    is_due = carry.outer.is_due(solver.density_tolerance, carry.iterations, carry.residual, carry.cold)
    is_done = small & (carry.iterations > 1) & is_due
    return is_done, ~is_done & (carry.status & FATAL == 0) & (carry.iterations <= solver.max_iterations)


@Program
def _gradient(inputs: Inputs, status: Array, is_done: Array, parts: tuple[list[Array], ...]) -> Change:
    gradient = jax.tree.unflatten(jax.tree.structure(no_change(inputs)), map(jnp.add, *parts))
    return nan_unless((status == 0) & is_done, guard_gradient(inputs.basis, gradient))


@one_blas_thread()
def relaxed_gradient(inputs: Inputs, carry: Carry, exact: bool) -> Change:
    """Of a `carry` that has converged, or else NaN. Unless `exact`, a few percent of the correction are left out."""
    geometry = inputs.geometry()
    base = carry.solution
    slopes = _slopes(inputs, geometry, base, base)
    first, constant = _first(carry, slopes, _semilocal_sources(inputs, geometry, base, base))
    reduction = as_array(_REDUCTIONS[exact])
    sources = _LinearSources(base, constant, slopes.by_density, first.residual, reduction)
    last = iterate(inputs, geometry, Loop(first, sources))
    solution = last.carry.solution
    frozen = _slopes(inputs, geometry, base, solution).frozen
    first_order = _first_order(inputs, base, solution.input_density)[0]
    is_done = _progress(inputs.solver, last.carry, reduction, last.sources.source_residual)[0]
    return _gradient(inputs, carry.status, is_done, (frozen, first_order))
