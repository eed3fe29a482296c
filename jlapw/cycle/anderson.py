"""Anderson's acceleration of a fixed-point iteration: J. ACM 12, 547 (1965)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlapw.numerics.factorisations import finite

_COARSE_ERROR = 0.05  # relative, of a difference of coarse residuals


class History(NamedTuple):
    """Ring buffers of flattened steps."""

    proposals: Float[Array, "step n"]
    residuals: Float[Array, "step n"]
    gram: Float[Array, "step step"]
    steps: Int[Array, ""]
    coarse: Bool[Array, " step"]  # whether each was a step of a cheaper map

    @property
    def latest(self) -> Int[Array, ""]:
        return (self.steps - 1) % len(self.gram)

    @property
    def used(self) -> Bool[Array, " step"]:
        return jnp.arange(len(self.gram)) < self.steps

    @property
    def of_other_map(self) -> Bool[Array, " step"]:
        """Than that of the latest step."""
        return self.coarse != self.coarse[self.latest]


def empty_history(like: PyTree, length: int) -> History:
    zeros = jnp.zeros((length, ravel_pytree(like)[0].size))
    return History(zeros, zeros, jnp.zeros((length, length)), jnp.int32(0), jnp.zeros(length, bool))


def with_step(
    history: History, proposal: PyTree, residual: PyTree, metric_residual: PyTree, coarse: Any
) -> History:
    slot = history.steps % len(history.gram)
    proposals = history.proposals.at[slot].set(ravel_pytree(proposal)[0])
    residuals = history.residuals.at[slot].set(ravel_pytree(residual)[0])
    overlaps = residuals @ ravel_pytree(metric_residual)[0]
    gram = history.gram.at[slot].set(overlaps).at[:, slot].set(overlaps)
    return History(proposals, residuals, gram, history.steps + 1, history.coarse.at[slot].set(coarse))


def best_weights(
    gram: Float[Array, "step step"],
    errors: Float[Array, " step"],
    used: Bool[Array, " step"],
    other: Bool[Array, " step"],
) -> Float[Array, " step"]:
    """They minimise w . gram w + sum_i errors_i w_i^2. Those of the `other` map sum to zero, and the rest to one."""
    scale = jnp.where(used, jax.lax.rsqrt(abs(jnp.diag(gram)) + 1e-200), 0)
    ridge = jnp.diag(1e-9 + errors * scale**2 + _COARSE_ERROR**2 * other)
    # Lagrange's method, with a multiplier for each of the two sums.
    sums = jnp.stack([~other, other], axis=1) * scale[:, None] / scale.max()
    solved = jnp.linalg.solve(finite(scale[:, None] * gram * scale + ridge), sums)
    mutual = sums[:, 1] @ solved
    weights = scale * (solved[:, 0] - solved[:, 1] * mutual[0] / (mutual[1] + 1e-200))
    return weights / weights.sum()


def extrapolate(
    history: History,
    proposal: PyTree,
    residual: PyTree,
    metric_residual: PyTree,
    nonlinearity: float = 0.0,
    coarse: Any = False,
    noise: float = 0.0,
) -> tuple[PyTree, History]:
    """sum_i w_i proposal_i, for the weights with sum w = 1 that minimise |sum_i w_i residual_i|^2 in the metric.

    `metric_residual` is the metric times `residual`. A step's departure from a linear map is taken as
    sqrt(nonlinearity) times its squared residual, so that early steps, far from the fixed point, get little weight.
    Its `noise`, relative to its residual, keeps inexact steps from combining into a false solution, where runs stall.
    `coarse` marks a step of a cheaper map, which differs from the true one by about a constant. Once true steps have
    come, only the differences of coarse ones are used.
    """
    history = with_step(history, proposal, residual, metric_residual, coarse)
    squares = jnp.diag(history.gram)
    errors = nonlinearity * squares**2 + noise**2 * squares
    weights = best_weights(history.gram, errors, history.used, history.of_other_map)
    return ravel_pytree(proposal)[1](weights @ history.proposals), history


def for_shifted_map(history: History) -> History:
    """For a map that differs from the last by about a constant: its steps become the coarse ones.

    The steps that were coarse already are first shifted onto the last map, so that their mean is that of its steps.
    """
    length = len(history.gram)
    used = history.used
    older = used & history.coarse
    latest = used & ~history.coarse
    shift = latest / jnp.maximum(latest.sum(), 1) - older / jnp.maximum(older.sum(), 1)
    rows = jnp.eye(length) + jnp.outer(older & latest.any(), shift)
    gram = rows @ history.gram @ rows.T
    return History(rows @ history.proposals, rows @ history.residuals, gram, history.steps, used)
