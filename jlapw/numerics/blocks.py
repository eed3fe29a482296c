"""Long axes in blocks of one shape, for a loop."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Shaped

from jlapw.numerics.schedule import ONE_BY_ONE


def in_blocks(array: Shaped[Array, "*n long"], length: int) -> Shaped[Array, "block *n length"]:
    """Along the last axis, which is padded with zeros."""
    padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % length)])
    return jnp.moveaxis(padded.reshape(*array.shape[:-1], -1, length), -2, 0)


def even_length(count: int, most: int, multiple: int = 8) -> int:
    """Of the fewest blocks of about `most` items at most, with the least padding."""
    length = -(-count // -(-count // max(most, 1)))
    return length + -length % multiple


def map_columns(function: Callable[[Array], PyTree], columns: Shaped[Array, "row n"], length: int) -> PyTree:
    """A function that treats each column alone, for one block of them at a time."""
    results = ONE_BY_ONE.each(function, in_blocks(columns, length))
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1)[:, : columns.shape[1]], results)
