"""Runs at nearby geometries in one basis, each of which learns from those before it.

The density. A restart carries the bonding density b, the density less overlapping atoms, along with the atoms. If the
new move is about sum_j c_j dx_j of the earlier moves, b will change by about sum_j c_j db_j: Alfe, Comput. Phys.
Commun. 118, 31 (1999). For dynamics this is an extrapolation in time.

The mixer. Differences between the steps of a run tell how the residual answers to the density, and that hardly
changes with a small move. So the last run's differences are added to the first step of the new one, and stand in
the mixer's history as steps that need not be taken.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jlapw.cycle.anderson import History
from jlapw.cycle.loop import iterate
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import RESIDUAL_PER_BOHR, inputs_of, run_inputs, start
from jlapw.cycle.state import Carry, State, carry_of, laid_out
from jlapw.cycle.step import Loop, advance
from jlapw.numerics.schedule import Schedule
from jlapw.potential.field import Field
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status

_AGEING = 0.02  # the relative error of an earlier change of the density, for each move since
_DIFFERENCE_ERROR = 0.1  # relative, of a difference of residuals at another geometry


class Change(NamedTuple):
    """From one geometry to the next."""

    move: Float[np.ndarray, " coordinate"]  # bohr
    bonding: Field
    error: float  # the residuals at both ends


def move_weights(
    changes: tuple[Change, ...], move: Float[np.ndarray, " coordinate"]
) -> Float[np.ndarray, " change"]:
    """The c_j, by least squares with a ridge for each change's error. The latest change comes first."""
    moves = np.array([change.move for change in changes]).reshape(len(changes), len(move))
    errors = np.array([change.error for change in changes]) / RESIDUAL_PER_BOHR
    errors = errors + _AGEING * np.arange(1, len(moves) + 1) * np.linalg.norm(moves, axis=1)
    return np.linalg.solve(moves @ moves.T + np.diag(errors**2 + 1e-20), moves @ move)


@Program
def _plus(density: Field, weight: Float[Array, ""], other: Field) -> Field:
    return density + other * weight


def _fields(density: Field) -> Field:
    """Other variables, such as occupation matrices, may start anew in each run."""
    return density.with_terms({name: x for name, x in density.terms.items() if isinstance(x, Field)})


@Program
def _combined(carry: Carry, history: History, rows: Array, weights: Array, schedule: Schedule) -> Carry:
    """With `rows` times the steps of `history` as its own, and `weights` times those added to its next density."""
    proposals = rows @ history.proposals
    residuals = rows @ history.residuals
    flat, unflatten = ravel_pytree(carry.next_density)
    history = history._replace(proposals=proposals, residuals=residuals)
    density = unflatten(flat + weights @ proposals)
    return laid_out(carry._replace(history=history, next_density=density), schedule)


def _with_old_steps(carry: Carry, old: History, schedule: Schedule) -> tuple[Carry, int]:
    """The latest steps of `old` from slot 1 on, and their number. The next step takes its overlaps with them."""
    length = len(old.gram)
    steps = int(old.steps)
    latest = np.arange(max(steps - length + 1, 0), steps) % length
    latest = latest[~np.asarray(old.coarse)[latest]]
    count = len(latest)
    rows = np.zeros((length, length))
    rows[np.arange(1, count + 1), latest] = 1
    gram = rows @ np.asarray(old.gram) @ rows.T
    coarse = jax.device_put(np.zeros(length, bool))
    waiting = old._replace(gram=gram, steps=carry.history.steps, coarse=coarse)
    return _combined(carry, waiting, rows, np.zeros(length), schedule), count


def shifted_steps(
    gram: Float[np.ndarray, "step step"], count: int
) -> tuple[Float[np.ndarray, "step step"], Float[np.ndarray, "step step"]]:
    """From the new step r_0 and old ones r_1 ... r_n: r_0 + a_j (r_j - r_n) for each j, and their Gram matrix.

    Each difference is scaled to the size of r_0. Its error goes on the diagonal, so that real steps outvote it.
    """
    unit = np.eye(len(gram))
    rows = np.zeros_like(gram)
    differences = unit[1:count] - unit[count]
    squares = abs(np.sum(differences @ gram * differences, axis=1)) + 1e-200
    rows[:count] = unit[0]
    rows[: count - 1] += differences * np.sqrt(abs(gram[0, 0]) / squares)[:, None]
    errors = _DIFFERENCE_ERROR**2 * abs(gram[0, 0]) * (np.arange(len(gram)) < count - 1)
    return rows, rows @ gram @ rows.T + np.diag(errors)


def _mixed_again(carry: Carry, count: int, schedule: Schedule) -> Carry:
    """The first step's next density, had the mixer known the old steps."""
    rows, gram = shifted_steps(np.asarray(carry.history.gram), count)
    if not np.isfinite(gram).all() or not gram[0, 0] > 0:
        return carry
    weights = np.zeros(len(gram))
    weights[:count] = np.linalg.solve(gram[:count, :count], np.ones(count))
    weights = weights / weights.sum() - (np.arange(len(gram)) == count - 1)
    history = carry.history._replace(gram=jax.device_put(gram), steps=jax.device_put(np.int32(count)))
    return _combined(carry, history, rows, weights, schedule)


@one_blas_thread()
def continued(
    crystal: Crystal,
    model: Model,
    solver: Solver,
    last: State,
    changes: tuple[Change, ...],
    move: Float[np.ndarray, " coordinate"],
) -> tuple[State, Field]:
    """The run after `move`, in the basis of `last`; and its first density without the extrapolation."""
    inputs = run_inputs(crystal, model, last.basis, solver, last)
    geometry = inputs.geometry()
    carry = start(inputs, geometry)
    carried = density = carry.next_density
    weights = move_weights(changes, move)
    for weight, change in zip(weights, changes):
        density = _plus(density, np.asarray(weight), change.bonding)
    unexplained = np.linalg.norm(move - sum(w * change.move for w, change in zip(weights, changes)))
    guess = RESIDUAL_PER_BOHR * unexplained / np.sqrt(len(crystal.symbols))
    guess = float(carry.residual) if carry.cold else max(guess, float(solver.density_tolerance))
    carry = carry._replace(next_density=density, residual=np.float64(guess))

    old = carry_of(last).history
    loop = Loop(carry)
    is_same_map = not solver.spherical_steps and carry.outer is None  # as that of the first step
    if is_same_map and int(old.steps) > 1 and 2 < len(old.gram) == solver.mixer.history:
        carry, count = _with_old_steps(carry, old, inputs.schedule)
        loop = advance(inputs, geometry, Loop(carry))
        loop = loop._replace(carry=_mixed_again(loop.carry, count, inputs.schedule))
    return State(crystal, model, last.basis, solver, iterate(inputs, geometry, loop).carry), carried


def bonding_change(state: State, carried: Field) -> Field:
    """What the converged density has beyond the one that was carried to its geometry."""
    return _plus(_fields(carry_of(state).next_density), np.asarray(-1.0), _fields(carried))


def tightened(state: State, solver: Solver) -> State:
    """The same run, taken on to the tolerances of `solver`."""
    inputs = inputs_of(state)._replace(solver=solver)
    carry = carry_of(state)._replace(status=state.status | np.int32(Status.NOT_CONVERGED))
    carry = iterate(inputs, inputs.geometry(), Loop(carry)).carry
    return State(state.crystal, state.model, state.basis, solver, carry)
