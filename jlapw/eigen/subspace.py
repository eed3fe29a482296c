"""The loop for many expansions: expand by a block, solve in the subspace, restart.

A restart keeps the Ritz vectors and the last step's directions, which gives the rate of conjugate gradients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from jlapw.eigen.dense import from_standard, reduce_to_standard
from jlapw.eigen.interface import Eigenpairs, Flag, PerVector, Precondition
from jlapw.eigen.kramers import one_of_each_pair, orthonormal_pairs
from jlapw.numerics.factorisations import eigh
from jlapw.numerics.products import adjoint_times
from jlapw.numerics.types import Matrix, Vectors

Block = Inexact[Array, "3 size n"]  # vectors, H times them, S times them
Apply = Callable[[Vectors], tuple[Vectors, Vectors]]
# (residuals, values) -> (directions, errors)
Correct = Callable[[Vectors, PerVector], tuple[Vectors, PerVector]]
# (a, b, E) in double and in single precision. A column x adds the ridge a x^H S x + b x^H x to the diagonal of S, and
# E hartree times that to H, so that a null vector gets the energy E. The ridge must exceed the products' rounding.
_RIDGE = 1e-11, 1e-13, 1e3
_SINGLE_RIDGE = 3e-6, 3e-8, 30.0


class _Search(NamedTuple):
    values: PerVector
    ritz: Block
    previous: Block
    directions: Vectors
    errors: PerVector
    expansions: Int[Array, ""]


def squared(x: Array) -> Array:
    return (x * x.conj()).real


def squared_lengths(vectors: Vectors) -> PerVector:
    return jnp.sum(squared(vectors), axis=0)


class Ritz(NamedTuple):
    values: PerVector
    rotation: Vectors
    moved: PerVector  # the share of each vector that lies outside the first columns
    on_ridge: PerVector  # the share of its norm that the ridge supplies: rounding may have made such a vector


def rayleigh_ritz(
    h: Matrix,
    s: Matrix,
    lengths: PerVector,
    count: int,
    single: bool = False,
    ridge_factor: Any = 1.0,
    paired: bool = False,
) -> Ritz:
    """The lowest `count` solutions of h y = e s y, where h and s are H and S between the columns of a search space.

    The columns after the first `count` may be zero or linearly dependent. A ridge (a small addition to the diagonal),
    times `ridge_factor`, sends those to a high energy. `lengths` are the columns' squared Euclidean lengths, and
    `single` says that their products were taken in single precision. If the columns are Kramers pairs, `paired` returns
    one solution of each pair.
    """
    norms = jnp.diag(s).real
    scale = jnp.where(norms > 0, jax.lax.rsqrt(jnp.where(norms > 0, norms, 1)), 0)
    by_norm, by_length, energy = _SINGLE_RIDGE if single else _RIDGE
    ridge = ridge_factor * (by_norm + by_length * lengths * scale**2) * (jnp.arange(len(s)) >= count)
    both = scale[:, None] * scale
    standard, lower = reduce_to_standard(h * both + jnp.diag(energy * ridge), s * both + jnp.diag(ridge))
    values, vectors = eigh(standard)
    values = values[:count]
    vectors = vectors[:, :count]
    if paired:
        values = values[::2]
        vectors = orthonormal_pairs(one_of_each_pair(vectors))
    moved = squared_lengths(vectors[count:])
    scaled = from_standard(lower, vectors)
    return Ritz(values, scale[:, None] * scaled, moved, jnp.sum(ridge[:, None] * squared(scaled), axis=0))


def _rotation(block: Block, count: int) -> Vectors:
    h = adjoint_times(block[0], block[1])
    s = adjoint_times(block[0], block[2])
    return rayleigh_ritz(h, s, squared_lengths(block[0]), count).rotation


def with_errors(precondition: Precondition) -> Correct:
    """The error of a value is about r^H P r."""

    def correct(residuals: Vectors, _: PerVector) -> tuple[Vectors, PerVector]:
        directions = precondition(residuals)
        return directions, abs(jnp.sum((residuals.conj() * directions).real, axis=0))

    return correct


def is_unfinished(tolerance: PerVector, max_expansions: int, search: Any) -> Flag:
    """A search expands at least once, and until its `errors` are within their tolerance."""
    is_rough = jnp.any(search.errors > tolerance)
    return (search.expansions == 0) | (is_rough & (search.expansions < max_expansions))


def iterate(
    apply: Apply, correct: Correct, guess: Vectors, tolerance: PerVector, max_expansions: int
) -> Eigenpairs:
    """Rayleigh-Ritz in the span of the vectors, their corrections and the previous step, as in LOBPCG.

    Expands at least once, and until every error is within its tolerance, in hartree.
    Knyazev, SIAM J. Sci. Comput. 23, 517 (2001).
    """
    count = guess.shape[1]

    def with_products(vectors: Vectors) -> Block:
        return jnp.stack([vectors, *apply(vectors)])

    def assess(ritz: Block, previous: Block, expansions: Array) -> _Search:
        _, energies, norms = jnp.sum((ritz[0].conj() * ritz).real, axis=1)
        values = energies / norms  # free of the ridge
        return _Search(values, ritz, previous, *correct(ritz[1] - values * ritz[2], values), expansions)

    def expand(search: _Search) -> _Search:
        added = jnp.concatenate([with_products(search.directions), search.previous], axis=-1)
        rotation = _rotation(jnp.concatenate([search.ritz, added], axis=-1), count)
        step = added @ rotation[count:]
        return assess(search.ritz @ rotation[:count] + step, step, search.expansions + 1)

    start = with_products(guess)
    first = assess(start @ _rotation(start, count), jnp.zeros_like(start), jnp.int32(0))
    last = jax.lax.while_loop(partial(is_unfinished, tolerance, max_expansions), expand, first)
    return Eigenpairs(last.values, last.ritz[0], last.errors)
