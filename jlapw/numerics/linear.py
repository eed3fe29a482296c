"""Building blocks of the derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree


def linear_map(
    forward: Callable[[PyTree], PyTree], transpose: Callable[[PyTree], PyTree], x: PyTree
) -> PyTree:
    """forward(x), declared linear with the given transpose, so that both may be iterative solves."""
    # JAX can transpose the solve only if every leaf depends on the tangents.
    link = 0 * sum(leaf.real.sum() for leaf in jax.tree.leaves(x))
    x = jax.tree.map(lambda leaf: leaf + link, x)
    return jax.lax.custom_linear_solve(lambda y: y, x, lambda _, y: forward(y), lambda _, y: transpose(y))


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def with_gaps(tree: PyTree) -> tuple[list[Any], Any]:
    """Leaves and structure, with None as a leaf: a tangent in which a part is held has the structure of its value."""
    return jax.tree.flatten(tree, is_leaf=lambda x: x is None)


def tangent_only(tree: PyTree) -> PyTree:
    """Zero, with the derivative of `tree`."""
    return jax.tree.map(lambda x: x - jax.lax.stop_gradient(x), tree)


def nan_unless(condition: Bool[Array, ""], tree: PyTree) -> PyTree:
    """`tree`, or NaN where `condition` fails, since compiled code cannot raise. This stays linear in `tree`."""
    return jax.tree.map(lambda x: x * jnp.where(condition, 1, jnp.nan), tree)


@jax.custom_jvp
def last_derivative(tree: PyTree) -> PyTree:
    """The identity, which refuses to be differentiated."""
    return tree


def refuse_derivative(*_: Any) -> Any:
    raise NotImplementedError(
        "jlapw gives first derivatives of scf, forces and stress, and second derivatives of energy. "
        "Take higher ones by finite differences of those."
    )


last_derivative.defjvp(refuse_derivative)


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps no intermediates, in a second reverse pass either: each pass uses up one `jax.checkpoint`.

    The potential is a gradient already, so the response is the second pass through its loops over atoms.
    """
    return jax.checkpoint(jax.checkpoint(function))
