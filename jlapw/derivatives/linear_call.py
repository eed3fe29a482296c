"""A linear map with a transpose of its own, of which only the one that is needed is ever traced.

`jax.lax.custom_linear_solve` traces both at once, and compiles them where it is called. Here each is ordinary
Python, so outside jit it can run stored programs one after another.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

from jlapw.numerics.linear import NO_HIGHER_DERIVATIVE
from jlapw.runtime.arguments import inside_jit, is_concrete

Map = Callable[[Any, Any], Any]  # (constants, x) -> y


@dataclasses.dataclass(frozen=True, eq=False)
class _Pair:
    """Between lists of arrays."""

    forward: Map
    backward: Map
    constants: int  # how many of the primitive's operands they are
    inputs: list[Any]
    outputs: list[Any]

    def transposed(self) -> "_Pair":
        return _Pair(self.backward, self.forward, self.constants, self.outputs, self.inputs)

    def __repr__(self) -> str:
        return "linear"


def _types(tree: PyTree, *leading: int) -> list[Any]:
    return [jax.core.ShapedArray((*leading, *x.shape), x.dtype) for x in jax.tree.leaves(tree)]


def linear_call(forward: Map, backward: Map, constants: PyTree, x: PyTree, like: PyTree) -> PyTree:
    """forward(constants, x), which has the shapes of `like`. `backward(constants, y)` is its transpose in x."""
    arrays, static = eqx.partition(constants, eqx.is_array)
    fixed, of_constants = jax.tree.flatten(arrays)

    def on_lists(function: Map, argument: PyTree) -> Map:
        structure = jax.tree.structure(argument)

        def flat(fixed: list[Any], values: list[Any]) -> list[Any]:
            constants = eqx.combine(jax.tree.unflatten(of_constants, fixed), static)
            return jax.tree.leaves(function(constants, jax.tree.unflatten(structure, values)))

        return flat

    pair = _Pair(on_lists(forward, x), on_lists(backward, like), len(fixed), _types(x), _types(like))
    return jax.tree.unflatten(jax.tree.structure(like), _linear.bind(*fixed, *jax.tree.leaves(x), pair=pair))


def refused_tangent(message: str, tangent: Float[Array, ""], like: PyTree) -> PyTree:
    """For outputs that have no derivative, since zero would pass for one. It costs nothing unless it is used.

    Then it is NaN, or in reverse mode outside jit it raises `message`. `tangent` is that of any other output.
    """
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)

    def forward(*_: Any) -> PyTree:
        return jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), shapes)

    def backward(_: Any, cotangent: PyTree) -> Float[Array, ""]:
        is_used = jnp.stack([jnp.any(x != 0) for x in jax.tree.leaves(cotangent)]).any()
        if is_concrete(is_used) and is_used:
            raise NotImplementedError(message)
        return jnp.where(is_used, jnp.nan, jnp.zeros(()))

    return linear_call(forward, backward, (), tangent, shapes)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def without_derivative(tree: PyTree, beside: Float[Array, ""], message: str) -> PyTree:
    """`tree`, with a `refused_tangent` wherever `beside` has a tangent."""
    return tree


@without_derivative.defjvp
def _without_derivative_jvp(message: str, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    return primals[0], refused_tangent(message, tangents[1], primals[0])


def _evaluate(*values: Any, pair: _Pair) -> list[Any]:
    strong = [jnp.asarray(x, kind.dtype) for x, kind in zip(values[pair.constants :], pair.inputs)]
    return pair.forward([jnp.asarray(x) for x in values[: pair.constants]], strong)


def _filled(values: Any, types: list[Any]) -> list[Any]:
    """With arrays for JAX's symbolic zeros, so that one program serves whichever outputs are used."""
    zeros: Any = jnp.zeros if inside_jit() else lambda *kind: jax.device_put(np.zeros(*kind))  # no compile
    return [zeros(kind.shape, kind.dtype) if type(x) is ad.Zero else x for x, kind in zip(values, types)]


def _jvp(primals: Any, tangents: Any, *, pair: _Pair) -> tuple[Any, Any]:
    count = pair.constants
    if any(type(x) is not ad.Zero for x in tangents[:count]):
        raise NotImplementedError(NO_HIGHER_DERIVATIVE)
    changes = _filled(tangents[count:], pair.inputs)
    return _linear.bind(*primals, pair=pair), _linear.bind(*primals[:count], *changes, pair=pair)


def _transpose(cotangents: Any, *values: Any, pair: _Pair) -> list[Any]:
    if all(type(y) is ad.Zero for y in cotangents):
        return [None] * len(values)
    count = pair.constants
    results = _linear.bind(*values[:count], *_filled(cotangents, pair.outputs), pair=pair.transposed())
    wanted = [y if ad.is_undefined_primal(x) else None for x, y in zip(values[count:], results)]
    return [None] * count + wanted


def _batch(values: Any, axes: Any, *, pair: _Pair) -> tuple[Any, list[int]]:
    count = pair.constants
    size = next(x.shape[axis] for x, axis in zip(values, axes) if axis is not None)
    rows = [batching.bdim_at_front(x, axis, size) for x, axis in zip(values[count:], axes[count:])]
    forward, backward = (jax.vmap(f, (list(axes[:count]), 0)) for f in (pair.forward, pair.backward))
    batched = _Pair(forward, backward, count, _types(pair.inputs, size), _types(pair.outputs, size))
    return _linear.bind(*values[:count], *rows, pair=batched), [0] * len(pair.outputs)


_linear = Primitive("linear_call")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, pair: pair.outputs)
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear] = _jvp
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
