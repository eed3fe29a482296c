"""Matrix factorisations that are safe to batch.

On a CPU, JAX 0.10 hands a batch of LAPACK calls to its thread pool and waits. Two such calls at once can take
all the threads, and then hang. Here a batch becomes a loop on a CPU, and stays one call elsewhere.

No factorisation is given a number that is not finite, since cuSOLVER does not define what it does with one.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float, Inexact

Function = Callable[..., Any]
Solve = Callable[[Inexact[Array, "n k"]], Inexact[Array, "n k"]]  # b -> matrix^-1 b

_INDEFINITE = -1e15  # as any element of a matrix of ours, this leaves it with no Cholesky factor

_factorise = Primitive("factorise")
_factorise.multiple_results = True


@cache
def _traced(function: Function, axes: int, *shapes: jax.ShapeDtypeStruct) -> Any:
    for _ in range(axes):
        function = jax.vmap(function)
    return jax.make_jaxpr(function)(*shapes)


def _bind(*arrays: Array, function: Function, axes: int) -> list[Array]:
    """`function` takes one item, and `jaxpr` is its form for `axes` batch axes."""
    jaxpr = _traced(function, axes, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays))
    return _factorise.bind(*arrays, function=function, axes=axes, jaxpr=jaxpr)


def _batch(arrays: Any, where: Any, *, function: Function, axes: int, jaxpr: Any) -> tuple[Any, Any]:
    count = next(x.shape[axis] for x, axis in zip(arrays, where) if axis is not None)
    arrays = [
        jnp.broadcast_to(x, (count, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, where)
    ]
    results = _bind(*arrays, function=function, axes=axes + 1)
    return results, [0] * len(results)


def _at_once(*arrays: Array, jaxpr: Any, **_: Any) -> Any:
    return jaxpr_as_fun(jaxpr)(*arrays)


def _in_turn(*arrays: Array, function: Function, axes: int, jaxpr: Any) -> Any:
    if not axes:
        return _at_once(*arrays, jaxpr=jaxpr)
    results = jax.lax.map(lambda item: function(*item), [x.reshape(-1, *x.shape[axes:]) for x in arrays])
    return [x.reshape(shape.shape) for x, shape in zip(jax.tree.leaves(results), jaxpr.out_avals)]


_factorise.def_impl(_at_once)
_factorise.def_abstract_eval(lambda *_, jaxpr, **__: jaxpr.out_avals)
batching.primitive_batchers[_factorise] = _batch
mlir.register_lowering(_factorise, mlir.lower_fun(_at_once))
mlir.register_lowering(_factorise, mlir.lower_fun(_in_turn), platform="cpu")


def safe_to_batch(function: Function) -> Function:
    """For a function from arrays to an array or a tuple of them. It has no derivative."""

    @wraps(function)
    def wrapped(*arrays: Array) -> Any:
        results = _bind(*map(jnp.asarray, arrays), function=function, axes=0)
        return tuple(results) if len(results) > 1 else results[0]

    return wrapped


def finite(matrix: Inexact[Array, "n n"], otherwise: float = 0.0) -> Inexact[Array, "n n"]:
    return jnp.where(jnp.isfinite(matrix), matrix, otherwise)


def cholesky(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """For use within `safe_to_batch`. NaN if the matrix is not positive definite, or not finite."""
    return jax.lax.linalg.cholesky(finite(matrix, _INDEFINITE), symmetrize_input=False)


@safe_to_batch
def eigh(matrix: Inexact[Array, "n n"]) -> tuple[Float[Array, " n"], Inexact[Array, "n n"]]:
    """NaN if the matrix is not finite."""
    values, vectors = jnp.linalg.eigh(finite(matrix), symmetrize_input=False)
    zero_or_nan = jnp.sum(0 * matrix).real  # `debug_nans` would stop at a literal NaN
    return values + zero_or_nan, vectors + zero_or_nan


_lu = safe_to_batch(lambda matrix: jax.lax.linalg.lu(finite(matrix))[::2])


@safe_to_batch
def _substitute(factors: Inexact[Array, "n n"], b: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    solve = partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
    return solve(solve(b, lower=True, unit_diagonal=True), lower=False)


def lu_solver(matrix: Inexact[Array, "n n"]) -> Solve:
    """Factorises once. `lu_solve` would turn the pivots into a permutation at each call, in a loop over the rows."""
    factors, order = _lu(matrix)
    return lambda b: _substitute(factors, b[order])


_cholesky = safe_to_batch(cholesky)
_substitute_cholesky = safe_to_batch(lambda lower, b: jax.scipy.linalg.cho_solve((lower, True), b))


@safe_to_batch
def solve_definite(matrix: Inexact[Array, "n n"], b: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    return jax.scipy.linalg.cho_solve((cholesky(matrix), True), b)


def definite_solver(matrix: Inexact[Array, "n n"]) -> Solve:
    """Factorises a Hermitian matrix once. The solutions have derivatives, which use the same factor."""
    lower = _cholesky(jax.lax.stop_gradient(matrix))
    return lambda b: jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        b,
        solve=lambda _, y: _substitute_cholesky(lower, y),
        transpose_solve=lambda _, y: _substitute_cholesky(lower, y.conj()).conj(),
    )


@jax.custom_jvp
def inverse_definite(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    return solve_definite(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@inverse_definite.defjvp
def _inverse_definite_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_definite(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
