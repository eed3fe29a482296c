"""Warnings about tangents. A derivative rule cannot see batched tangents or cotangents, but a primitive can."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jlapw.runtime.arguments import is_concrete
from jlapw.system.status import CalculationError

NO_SOLUTION = (
    "The response has no solution. If the direction breaks the crystal's symmetry, build the basis with "
    "symmetry=False. Otherwise it did not converge: raise Solver(max_iterations=) or the number of bands."
)


_identity = Primitive("watch")


def watch(tangent: PyTree, suspect: Callable[[PyTree], Any], message: str, *, reverse: bool) -> PyTree:
    """`tangent`, unchanged. Outside jit this warns if it is `suspect`, or with `reverse` if its cotangent is."""
    flat, unflatten = ravel_pytree(tangent)

    def inspect(rows: Array) -> None:
        if any(suspect(unflatten(row)) for row in rows.reshape(-1, rows.shape[-1])):
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    return unflatten(_identity.bind(flat, inspect=inspect, active=not reverse))


def _evaluate(rows: Array, *, inspect: Callable[[Array], None], active: bool) -> Array:
    if active:
        inspect(rows)
    return rows


def _transpose(cotangent: Any, _: Any, *, inspect: Callable[[Array], None], active: bool) -> list[Any]:
    return [_identity.bind(cotangent, inspect=inspect, active=not active)]


def _batch(operands: tuple[Array], axes: tuple[int], **parameters: Any) -> tuple[Any, int]:
    return _identity.bind(jnp.moveaxis(operands[0], axes[0], 0), **parameters), 0


_identity.def_impl(_evaluate)
_identity.def_abstract_eval(lambda rows, **_: rows)
ad.deflinear2(_identity, _transpose)
batching.primitive_batchers[_identity] = _batch
mlir.register_lowering(_identity, lambda _, rows, **__: [rows])


def unsolved(response: PyTree) -> bool:
    return is_concrete(response) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(response))


def require_solved(response: PyTree) -> None:
    """Turns that NaN into an exception, wherever values can be seen."""
    if unsolved(response):
        raise CalculationError(NO_SOLUTION)
