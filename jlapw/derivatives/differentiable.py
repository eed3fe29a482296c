"""`scf`, `energy`, `forces`, `stress` and `torque`, with their derivative rules."""

from typing import Any, Literal, overload

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlapw.basis.basis import Basis
from jlapw.basis.smooth_cutoff import smoothed
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.loop import converge
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import inputs_of, run_inputs
from jlapw.cycle.state import (
    Carry,
    State,
    StateArrays,
    carry_of,
    last_solution,
    state_arrays,
    with_bands,
    with_carry,
)
from jlapw.cycle.validation import require_matching
from jlapw.derivatives.adjoint import exact_gradient
from jlapw.derivatives.cutoff_stress import cutoff_stress
from jlapw.derivatives.lagrangian import frozen_gradient
from jlapw.derivatives.linear_call import refused_tangent
from jlapw.derivatives.moves import Move, as_move, charges_in, displaced, no_move
from jlapw.derivatives.relaxed_density import relaxed_gradient
from jlapw.derivatives.symmetric import Change, guard_outputs
from jlapw.derivatives.tangent import solution_tangent
from jlapw.derivatives.watch import NO_SOLUTION, require_solved, unsolved, watch
from jlapw.numerics.linear import constant, nan_unless, with_gaps
from jlapw.potential.term import OrbitalTerm
from jlapw.runtime.keys import look_again
from jlapw.runtime.modules import changed, replaced
from jlapw.runtime.programs import Program, on_host
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model, spin_axis
from jlapw.system.status import raise_if_failed
from jlapw.terms.catalogue import require, term_of

Physics = tuple[Crystal, Model]
Numerics = tuple[Basis, Solver, State | None]
_NO_GRADIENT = f"This gradient is not finite. Either the function of the state has none, or: {NO_SOLUTION}"
_NO_STATE_DERIVATIVE = (
    "The state that `energy` returns has no derivative: it is for reports, and for the start of the next run. "
    "To differentiate its properties, call `scf`."
)


def _arguments(
    crystal: Crystal, model: Model, basis: Basis, solver: Solver | None, initial: State | None
) -> tuple[Physics, Numerics]:
    require_matching(crystal, model, basis)
    look_again()
    return (crystal, model), constant((basis, Solver() if solver is None else solver, initial))


@eqx.filter_custom_jvp
def _carry(physics: Physics, numerics: Numerics) -> Carry:
    basis, solver, initial = numerics
    return converge(run_inputs(*physics, basis, solver, initial))


def _state(physics: Physics, numerics: Numerics) -> State:
    return with_warnings(State(*physics, *numerics[:2], _carry(physics, numerics)))


def _change(crystal: Crystal, tangents: Physics) -> Change:
    """Equinox gives None for what is fixed."""
    d_crystal, d_model = tangents
    d_charges = charges_in(d_crystal)
    if d_crystal.cell is None:
        return Move(d_crystal.positions, None, *d_charges), d_model
    return as_move(crystal.cell, crystal.positions, d_crystal.cell, d_crystal.positions, *d_charges), d_model


def _only_solution(carry: Carry, d_solution: Solution) -> Carry:
    return jax.tree.map(jax.custom_derivatives.zero_from_primal, carry)._replace(solution=d_solution)


@_carry.def_jvp
def _carry_jvp(primals: tuple[Physics, Numerics], tangents: tuple[Physics, Any]) -> tuple[Carry, Carry]:
    state = _state(*primals)
    raise_if_failed(state.status)
    d_crystal, d_model = watch(tangents[0], unsolved, _NO_GRADIENT, reverse=True)
    has_initial = primals[1][2] is not None
    bands, d_solution = solution_tangent(state, _change(state.crystal, (d_crystal, d_model)), has_initial)
    carry = carry_of(with_bands(state, bands))
    require_solved(d_solution.energies)
    watch(d_solution.fermi_energy, unsolved, NO_SOLUTION, reverse=False)  # for jacfwd and hessian
    if jax.tree.leaves(d_crystal):
        d_solution = guard_outputs(state.basis, d_solution)
    return carry, _only_solution(carry, d_solution)


def scf(
    crystal: Crystal, model: Model, basis: Basis, solver: Solver | None = None, initial: State | None = None
) -> State:
    """Runs the cycle to convergence: under jit, in one compiled loop.

    crystal, model: what is solved, and with which physics. basis: from `Basis.build`, for this or a nearby crystal.
    solver: the tolerances and methods; `Solver()` by default. initial: an earlier state of the same atoms to start
    from. Inputs that do not belong together raise ValueError.

    Differentiable once, in both modes, with respect to `crystal` and `model`. A failure is reported in
    `state.status`, and makes `state.free_energy` NaN.
    """
    return _state(*_arguments(crystal, model, basis, solver, initial))


@eqx.filter_custom_jvp
def _gradient_with_response(state: State, *, exact: bool) -> tuple[Move, Model]:
    inputs = inputs_of(state, derivative=True)
    if term_of(state.model, OrbitalTerm):
        return relaxed_gradient(inputs, carry_of(state), exact)
    return exact_gradient(inputs, carry_of(state))[1]


@_gradient_with_response.def_jvp
def _gradient_with_response_jvp(
    primals: tuple[State], tangents: tuple[State], *, exact: bool
) -> tuple[PyTree, PyTree]:
    value = _gradient_with_response(*primals, exact=exact)
    return value, eqx.filter_jvp(frozen_gradient, primals, tangents)[1]


def gradient(state: State, response: bool) -> tuple[Move, Model]:
    """dF/d(displacements, deformation) and dF/d(model).

    With `response` the value is exact, and for a hybrid it nearly is without. Its derivative is always that of the
    frozen gradient.
    """
    require(state.model, "energy")
    if not response and not term_of(state.model, OrbitalTerm):
        return frozen_gradient(state.check())
    exact = _gradient_with_response(state.check(), exact=bool(response))
    require_solved(exact)
    return exact


def gradient_change(state: StateArrays, move: Move) -> tuple[Move, Move]:
    """The frozen gradient of a converged state, and its derivative along `move`, with no new cycle."""
    require(state.model, "energy")
    fixed_model = eqx.filter(state.model, False)
    bands, d_solution = solution_tangent(state, (move, fixed_model))
    return _gradient_along(state_arrays(with_bands(state, bands)), move, d_solution)


@Program
def _gradient_along(state: StateArrays, move: Move, d_solution: Solution) -> tuple[Move, Move]:
    def at(shift: Move, solution: Solution) -> Move:
        moved = replaced(state, crystal=displaced(state.crystal, shift))
        return frozen_gradient(with_carry(moved, solution=solution))[0]

    return jax.jvp(at, (no_move(state.crystal), last_solution(state)), (move, d_solution))


@eqx.filter_custom_jvp
def _energy(
    physics: Physics, numerics: Numerics, *, response: bool, keep: bool
) -> tuple[Array, Carry | None]:
    state = _state(physics, numerics).check()
    return state.free_energy, carry_of(state) if keep else None


def _from_a_state(physics: Physics, numerics: Numerics, response: bool, keep: bool) -> tuple[Any, Change]:
    state = _state(physics, numerics)
    return (state.free_energy, carry_of(state) if keep else None), gradient(state, response)


@eqx.filter_custom_jvp
def _in_one_loop(physics: Physics, numerics: Numerics, *, keep: bool) -> tuple[Any, Change]:
    """`_from_a_state` with the response, in a program that holds the step once."""
    basis, solver, initial = numerics
    outcome, exact = exact_gradient(run_inputs(*physics, basis, solver, initial, derivative=True), None, keep)
    raise_if_failed(outcome.status)
    require_solved(exact)
    return (nan_unless(outcome.status == 0, outcome.energy), outcome.carry), exact


@_in_one_loop.def_jvp
def _in_one_loop_jvp(
    primals: tuple[Physics, Numerics], tangents: tuple[Physics, Any], *, keep: bool
) -> tuple[Any, Any]:
    return eqx.filter_jvp(lambda x: _from_a_state(x, primals[1], True, keep), primals[:1], tangents[:1])


@Program
def _dot(steps: list[Array | None], slopes: list[Any]) -> Float[Array, ""]:
    return sum((jnp.sum(x * y) for x, y in zip(steps, slopes) if x is not None), jnp.zeros(()))


@_energy.def_jvp
def _energy_jvp(
    primals: tuple[Physics, Numerics], tangents: tuple[Physics, Any], *, response: bool, keep: bool
) -> tuple[Any, Any]:
    if response and not on_host(primals) and not term_of(primals[0][1], OrbitalTerm):
        (value, carry), slopes = _in_one_loop(*primals, keep=keep)
    else:
        (value, carry), slopes = _from_a_state(*primals, response, keep)
    d_value = _dot(with_gaps(_change(primals[0][0], tangents[0]))[0], with_gaps(slopes)[0])
    d_carry = carry and _only_solution(carry, refused_tangent(_NO_STATE_DERIVATIVE, d_value, carry.solution))
    return (value, carry), (d_value, d_carry)


@overload
def energy(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver | None = None,
    initial: State | None = None,
    *,
    response: bool = True,
    return_state: Literal[False] = False,
) -> Float[Array, ""]: ...


@overload
def energy(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver | None = None,
    initial: State | None = None,
    *,
    response: bool = True,
    return_state: Literal[True],
) -> tuple[Float[Array, ""], State]: ...


def energy(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver | None = None,
    initial: State | None = None,
    *,
    response: bool = True,
    return_state: bool = False,
) -> Float[Array, ""] | tuple[Float[Array, ""], State]:
    """The self-consistent free energy, differentiable twice with respect to `crystal` and `model`.

    `response=False` selects the cheaper gradient that keeps radial functions and core fixed; second
    derivatives are always those of that gradient. A failed run raises CalculationError;
    under jit or vmap it gives NaN, and so do its derivatives.

    With `return_state=True` the result is (energy, state), for `jax.value_and_grad(energy, has_aux=True)`. Give that
    state as the next call's `initial`. Its properties have no derivative here: `scf` gives those.
    """
    physics, numerics = _arguments(crystal, model, basis, solver, initial)
    require(model, "energy")
    value, carry = _energy(physics, numerics, response=response, keep=bool(return_state))
    return (value, State(*physics, *numerics[:2], carry)) if return_state else value


def forces_and_stress(
    state: State, response: bool = False
) -> tuple[Float[Array, "atom 3"], Float[Array, "3 3"]]:
    """Both, for the cost of one: -dF/d(positions), and the symmetric part of dF/d(deformation) / volume."""
    by_positions, by_deformation = gradient(state, response)[0][:2]
    return -by_positions, (by_deformation + by_deformation.T) / (2 * state.crystal.volume)


def forces(state: State, *, response: bool = False) -> Float[Array, "atom 3"]:
    """-dF/d(positions) of a converged state, in hartree/bohr, with the Pulay and core terms.

    By default the radial functions and the core are kept fixed, which is cheap and leaves a small remainder.
    `response=True` adds their response, and gives exactly the default gradient of `energy`. A hybrid functional
    always gets most of that response. A failed state raises CalculationError; under jit or vmap it gives NaN.
    """
    return forces_and_stress(state, response)[0]


def with_smooth_cutoff(state: State) -> State:
    """The same crystal and model, converged again in the `smoothed` basis."""
    require(state.check().model, "energy")
    physics, numerics = _arguments(state.crystal, state.model, smoothed(state.basis), state.solver, state)
    smooth = State(*physics, *numerics[:2], _carry(physics, numerics))
    return with_carry(smooth, status=smooth.status | state.status)


def at_constant_cutoff(
    smooth: State, response: bool = False
) -> tuple[Float[Array, "atom 3"], Float[Array, "3 3"]]:
    """`forces_and_stress` of a state in a `smoothed` basis, with the cutoff held in place."""
    force, at_fixed_waves = forces_and_stress(smooth, response)
    return force, at_fixed_waves + cutoff_stress(state_arrays(smooth))


def stress(state: State, *, response: bool = False, constant_cutoff: bool = False) -> Float[Array, "3 3"]:
    """dF/d(strain) / volume of a converged state, in hartree/bohr^3. Positive is tension.

    By default it is taken at fixed G vectors, which makes it the slope of `energy` in this basis, and gives it a
    basis-set part. With `constant_cutoff=True` it is the slope of E(strain) as `equation_of_state` sees it. That costs
    a few more steps of the cycle, with a smooth cutoff. Both have derivatives. `response` and failures are as for
    `forces`.
    """
    if constant_cutoff:
        return at_constant_cutoff(with_smooth_cutoff(state), response)[1]
    return forces_and_stress(state, response)[1]


def torque(state: State, *, response: bool = False) -> Float[Array, "3"]:
    """-axis x dF/d(axis), in hartree per radian: the torque of spin-orbit coupling on the magnetisation.

    It needs a magnetisation that is fixed along an axis. `response` is as for `forces`. For the torque on single
    moments, see `State.constraining_fields`.
    """
    if state.basis.spinors != "axial":
        raise ValueError(
            'A torque needs a magnetisation that is held: use Model(relativity="spin-orbit", spin=True).'
        )
    model = changed(state.model, axis=spin_axis(state.model))
    by_model = gradient(replaced(state, model=model), response)[1]
    return -jnp.cross(spin_axis(model), spin_axis(by_model))
