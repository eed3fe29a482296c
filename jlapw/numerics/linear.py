"""Building blocks of the derivative rules."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

NO_HIGHER_DERIVATIVE = (
    "jlapw gives first derivatives of scf, forces and stress, and second derivatives of energy. "
    "Take higher ones by finite differences of those."
)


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


def constant(tree: PyTree) -> PyTree:
    """`stop_gradient`, which leaves arrays that are not traced, and leaves that are no arrays, as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree)


@eqx.filter_custom_jvp
def _refusing(tree: PyTree, *, message: str) -> PyTree:
    return tree


@_refusing.def_jvp
def _refuse(*_: Any, message: str) -> Any:
    raise NotImplementedError(message)


def refusing(message: str, tree: PyTree) -> PyTree:
    """The identity, whose derivative raises NotImplementedError with `message`."""
    return _refusing(tree, message=message)


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps no intermediates, in a second reverse pass either: each pass uses up one `jax.checkpoint`.

    The potential is a gradient already, so the response is the second pass through its loops over atoms.
    """
    return jax.checkpoint(jax.checkpoint(function))
