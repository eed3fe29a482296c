"""The tangent of a converged state, and its transpose, as stages.

    forward:  change -> perturbation of the potential, perturbation of the rest -> self-consistent response
    reverse:  the same three, transposed, from right to left

Outside jit each stage is a stored program, and they compile side by side. The response knows neither which inputs
change nor which outputs are wanted, so one program serves every gradient of a crystal.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.state import (
    StateArrays,
    last_solution,
    schedule_of,
    state_arrays,
    state_hamiltonian,
    with_bands,
)
from jlapw.density.occupations import Bands
from jlapw.derivatives.dyson import Effective, LinearisedMap, Perturbation, solve_backward, solve_forward
from jlapw.derivatives.linear_call import linear_call
from jlapw.derivatives.moves import displaced, no_move
from jlapw.derivatives.recall import Recall, blank_recall, recalls_of
from jlapw.derivatives.response import exact_hamiltonian, linearise, potential_stage, pulled_back, rest_stage
from jlapw.derivatives.symmetric import Change, guard_direction
from jlapw.hamiltonian.preconditioner import sphere_parts
from jlapw.numerics.linear import NO_HIGHER_DERIVATIVE, nan_unless, refusing, with_gaps
from jlapw.numerics.schedule import Schedule
from jlapw.potential.geometry import Geometry
from jlapw.runtime.arguments import is_concrete
from jlapw.runtime.jax_internals import awaits_transposition
from jlapw.runtime.programs import Program, compile_ahead, on_host

# Of a `Change`, with None for what is fixed. Programs take leaves, since a tangent is no functional to be keyed.
Leaves = list[Array | None]
Moving = tuple[bool, ...]  # which of them are not None


class _Point(NamedTuple):
    """Where the derivative is taken."""

    state: StateArrays  # with exact bands
    schedule: Schedule

    def linear(self) -> LinearisedMap:
        hamiltonian = state_hamiltonian(self.state, self.schedule)
        bands = last_solution(self.state).bands
        return linearise(self.state, hamiltonian, sphere_parts(hamiltonian), bands, lambda new: new)


def _of_moving(point: _Point, stage: str, moving: Moving) -> tuple[Callable[[Leaves], PyTree], Leaves]:
    """A stage as a function of the leaves that change, and their values."""
    state, schedule = point
    leaves, structure = with_gaps((no_move(state.crystal), state.model))

    def moved(values: Leaves) -> PyTree:
        move, model = structure.unflatten(old if new is None else new for old, new in zip(leaves, values))
        geometry = Geometry(displaced(state.crystal, move), state.basis, schedule)
        if stage == "potential":
            return potential_stage(state, geometry, model)
        return rest_stage(state, last_solution(state).bands, lambda new: new, geometry, model)

    return moved, [leaf if moves else None for leaf, moves in zip(leaves, moving)]


@Program
def _exact_bands(state: StateArrays, schedule: Schedule) -> Bands:
    """`schedule` is here so that the stored program is keyed on it."""
    return exact_hamiltonian(state)[2]


@Program
def _guarded(point: _Point, change: Leaves) -> Leaves:
    """A failed state gives NaN at both ends of the map, so that each mode meets it last."""
    state = point.state
    whole = with_gaps((no_move(state.crystal), state.model))[1].unflatten(change)
    return with_gaps(nan_unless(state.converged, guard_direction(state.basis, whole)))[0]


@Program
def _perturbation(point: _Point, stage: str, change: Leaves) -> PyTree:
    function, values = _of_moving(point, stage, tuple(leaf is not None for leaf in change))
    return jax.jvp(function, (values,), (change,))[1]


@Program
def _response(
    point: _Point, effective: Effective, rest: PyTree, recall: Recall | None
) -> tuple[Solution, Recall | None]:
    coupling, density, direct = rest
    induced, recall = solve_forward(point.linear(), Perturbation(effective, coupling, density), recall)
    return nan_unless(point.state.converged, jax.tree.map(jnp.add, direct, induced)), recall


@Program
def _response_transposed(
    point: _Point, cotangent: Solution, recall: Recall | None
) -> tuple[Effective, PyTree, Recall | None]:
    cotangent = nan_unless(point.state.converged, cotangent)
    (effective, coupling, density), recall = solve_backward(point.linear(), cotangent, recall)
    return effective, (coupling, density, cotangent), recall


@Program
def _perturbation_transposed(point: _Point, stage: str, moving: Moving, cotangent: PyTree) -> Leaves:
    return pulled_back(point.state, *_of_moving(point, stage, moving), cotangent)


@Program
def _sum(first: Leaves, second: Leaves) -> Leaves:
    return jax.tree.map(jnp.add, first, second)


def _forward(point: _Point, change: Leaves, recall: Recall | None) -> tuple[Solution, Recall | None]:
    return _response(
        point, _perturbation(point, "potential", change), _perturbation(point, "rest", change), recall
    )


def _backward(
    moving: Moving, point: _Point, cotangent: Solution, recall: Recall | None
) -> tuple[Leaves, Recall | None]:
    effective, rest, recall = _response_transposed(point, cotangent, recall)
    through_potential = _perturbation_transposed(point, "potential", moving, effective)
    return _sum(through_potential, _perturbation_transposed(point, "rest", moving, rest)), recall


def _run(stages: Callable[..., Any], mode: str, is_repeated: bool, point: _Point, x: Any) -> Any:
    """Only the host can keep a solution from one call to the next."""
    if point.schedule.devices or not on_host((point, x)):
        return stages(point, x, None)[0]
    density = point.state.density
    store = recalls_of(point.state.basis.origin)
    name = mode, density.spheres.shape
    recall = store[name] if is_repeated and name in store else blank_recall(density)
    compile_ahead(None, stages, point, x, recall)
    result, store[name] = stages(point, x, recall)
    return result


def solution_tangent(state: StateArrays, change: Change, is_repeated: bool = False) -> tuple[Bands, Solution]:
    """The tangent of the solution, linear in `change`. It refers to the returned bands, not the state's.

    If the run `is_repeated`, the response starts from its last solution in this basis.
    """
    schedule = schedule_of(state, derivative=True)
    if not is_concrete(state := state_arrays(state)):
        state = refusing(NO_HIGHER_DERIVATIVE, state)
    leaves = with_gaps(change)[0]
    backward = partial(_backward, tuple(leaf is not None for leaf in leaves))
    if on_host(state) and any(map(awaits_transposition, leaves)):
        # The reverse pass compiles while the rest of the caller's function runs.
        solution = last_solution(state)
        compile_ahead(
            schedule.devices, backward, _Point(state, schedule), solution, blank_recall(solution.density)
        )
    bands = _exact_bands(state, schedule)
    point = _Point(with_bands(state, bands), schedule)
    maps = partial(_run, _forward, "forward", is_repeated), partial(_run, backward, "reverse", is_repeated)
    return bands, linear_call(*maps, point, _guarded(point, leaves), last_solution(point.state))
