"""A function of a few numbers, applied at very many points."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jlapw.numerics.schedule import ONE_BY_ONE, Schedule

_CHUNK = 2048  # points: the intermediates of a chunk stay in the cache
_POINT_BYTES = 400  # an estimate of the temporary memory for one point, which sizes a batch

Function = Callable[[PyTree, Float[Array, " input"]], Float[Array, " output"]]


def _in_chunks(
    function: Function, schedule: Schedule, parameters: PyTree, x: Float[Array, "input point"]
) -> Float[Array, "output point"]:
    inputs, points = x.shape
    chunks = jnp.pad(x, ((0, 0), (0, -points % _CHUNK)), mode="edge").reshape(inputs, -1, _CHUNK)
    one_chunk = jax.checkpoint(jax.vmap(partial(function, parameters), in_axes=1, out_axes=1))
    y = schedule.map(one_chunk, chunks.swapaxes(0, 1), _CHUNK * _POINT_BYTES).swapaxes(0, 1)
    return y.reshape(len(y), -1)[:, :points]


@eqx.filter_custom_jvp
def pointwise(
    parameters: PyTree, x: Float[Array, "input point"], *, function: Function, schedule: Schedule = ONE_BY_ONE
) -> Float[Array, "output point"]:
    """function(parameters, x) at each point. A derivative in x keeps the small Jacobians and nothing else."""
    return _in_chunks(function, schedule, parameters, x)


@pointwise.def_jvp
def _pointwise_jvp(
    primals: Any, tangents: Any, *, function: Function, schedule: Schedule = ONE_BY_ONE
) -> tuple[Array, Array]:
    parameters, x = primals
    d_parameters, dx = tangents

    def with_jacobian(parameters: PyTree, x: Array) -> Array:
        y, pull_back = jax.vjp(partial(function, parameters), x)  # a custom_vjp has no forward mode
        rows = jnp.stack([pull_back(unit)[0] for unit in np.eye(len(y))])
        return jnp.concatenate([y, rows.T.ravel()])

    if dx is None:
        return _by_parameters(function, schedule, parameters, d_parameters, x)
    stacked = pointwise(parameters, x, function=with_jacobian, schedule=schedule)
    y, *columns = stacked.reshape(len(x) + 1, -1, x.shape[1])
    terms = [column * change for column, change in zip(columns, dx)]
    if jax.tree.leaves(d_parameters):
        terms.append(_by_parameters(function, schedule, parameters, d_parameters, x)[1])
    return y, sum(terms[1:], terms[0])


def _by_parameters(
    function: Function, schedule: Schedule, parameters: PyTree, change: PyTree, x: Array
) -> tuple[Array, Array]:
    """They may be many, so no Jacobian is formed."""
    y, dy = eqx.filter_jvp(lambda p: _in_chunks(function, schedule, p, x), (parameters,), (change,))
    return y, jnp.zeros_like(y) if dy is None else dy
