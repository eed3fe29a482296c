"""The fixed point of an affine map, matrix-free. For such a map Anderson's method is GMRES.

Walker and Ni, SIAM J. Numer. Anal. 49, 1715 (2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlapw.cycle.anderson import History, empty_history, extrapolate
from jlapw.cycle.solver import Solver
from jlapw.derivatives.linear import nan_unless
from jlapw.potential.field import Field

_HISTORY = 20  # steps that Anderson's method remembers
Scalar = Float[Array, ""]


class Remainder(NamedTuple):
    """The part of its source that an inner solve has not yet solved for."""

    source: PyTree
    before: Scalar  # the norms of its error
    after: Scalar


# (change of the unknown, 1 to add the perturbation or 0, the last remainder's source)
# -> (change of the image, change of the result, remainder)
Evaluate = Callable[[Field, Scalar, PyTree], tuple[Field, PyTree, Remainder]]
# residual -> (the metric times it, the step that it suggests)
Assess = Callable[[Field], tuple[Field, Field]]


class _Iteration(NamedTuple):
    guess: Field
    increment: Field
    totals: tuple[Field, PyTree]
    undone: PyTree
    history: History
    scales: Float[Array, "2"]  # the first residual, and the largest error that an inner solve began with
    latest: Float[Array, "2"]


def fixed_point(
    evaluate: Evaluate, assess: Assess, zero: tuple[Field, PyTree, PyTree], solver: Solver
) -> PyTree:
    """The result at the fixed point, or NaN if that takes more than `max_iterations`.

    Only increments are evaluated, so an inner solve may stop early: the next call takes up what it left.
    """

    def step(current: _Iteration) -> _Iteration:
        starting = current.history.steps == 0
        image, result, remainder = evaluate(current.increment, 1.0 * starting, current.undone)
        totals = jax.tree.map(jnp.add, current.totals, (image, result))
        residual = totals[0] - current.guess
        weighted, direction = assess(residual)
        guess, history = extrapolate(
            current.history, current.guess + direction * solver.mixer.damping, residual, weighted
        )
        norm = jnp.sqrt(abs(residual.dot(weighted)))
        scales = jnp.maximum(current.scales, jnp.stack([norm * starting, remainder.before]))
        latest = jnp.stack([norm, remainder.after])
        return _Iteration(guess, guess - current.guess, totals, remainder.source, history, scales, latest)

    def unfinished(current: _Iteration) -> Array:
        return ~jnp.all(current.latest <= solver.response_tolerance * current.scales)

    history = empty_history(zero[0], _HISTORY)
    last = jax.lax.while_loop(
        lambda x: unfinished(x) & jnp.isfinite(x.latest).all() & (x.history.steps < solver.max_iterations),
        step,
        _Iteration(zero[0], zero[0], zero[:2], zero[2], history, jnp.zeros(2), jnp.ones(2)),
    )
    return nan_unless(~unfinished(last), last.totals[1])
