"""The fixed point of an affine map, matrix-free. For such a map Anderson's method is GMRES.

Walker and Ni, SIAM J. Numer. Anal. 49, 1715 (2011).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlapw.bloch.sternheimer import Remainder
from jlapw.cycle.anderson import History, empty_history, extrapolate
from jlapw.cycle.solver import Solver
from jlapw.numerics.linear import nan_unless
from jlapw.potential.field import Field

_HISTORY = 20  # steps that Anderson's method remembers
Scalar = Float[Array, ""]


# (change of the unknown, 1 to add the perturbation or 0, the last remainder's source)
# -> (change of the image, change of the result, remainder)
Evaluate = Callable[[Field, Scalar, PyTree], tuple[Field, PyTree, Remainder]]
# residual -> (the metric times it, the step that it suggests)
Assess = Callable[[Field], tuple[Field, Field]]


class _Iteration(NamedTuple):
    guess: Field
    increment: Field
    image: Field
    result: PyTree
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
        image, result = jax.tree.map(jnp.add, (current.image, current.result), (image, result))
        residual = image - current.guess
        weighted, direction = assess(residual)
        proposal = current.guess + direction * solver.mixer.damping
        guess, history = extrapolate(current.history, proposal, residual, weighted)
        norm = jnp.sqrt(abs(residual.dot(weighted)))
        scales = jnp.maximum(current.scales, jnp.stack([norm * starting, remainder.before]))
        latest = jnp.stack([norm, remainder.after])
        increment = guess - current.guess
        return _Iteration(guess, increment, image, result, remainder.source, history, scales, latest)

    def unfinished(current: _Iteration) -> Array:
        return ~jnp.all(current.latest <= solver.response_tolerance * current.scales)

    def goes_on(current: _Iteration) -> Array:
        has_steps = current.history.steps < solver.max_iterations
        return unfinished(current) & jnp.isfinite(current.latest).all() & has_steps

    nothing, no_result, no_source = zero
    history = empty_history(nothing, _HISTORY)
    first = _Iteration(nothing, nothing, nothing, no_result, no_source, history, jnp.zeros(2), jnp.ones(2))
    last = jax.lax.while_loop(goes_on, step, first)
    return nan_unless(~unfinished(last), last.result)
