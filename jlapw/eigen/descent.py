"""Block Davidson that restarts at every expansion: the cheapest way when one expansion is enough.

Along a cycle it nearly always is. H and S are applied to the vectors once, in double precision, and after that only
to the corrections. Those may be in single precision, since their rounding is relative to a step that goes to zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlapw.eigen.interface import Eigenpairs, Pencil, PerVector, Precondition
from jlapw.eigen.kramers import one_of_each_pair, with_partners
from jlapw.eigen.subspace import Block, rayleigh_ritz, squared, squared_lengths
from jlapw.numerics.factorisations import solve_definite
from jlapw.numerics.products import adjoint_times, is_single, times
from jlapw.numerics.types import Vectors

# In hartree: one expansion is taken to leave at least the fraction _RATE / (d + _RATE) of an eigenvalue's error, where
# d is its distance from the highest eigenvalue of the block.
_RATE = 0.025
# The share of a Ritz vector's norm that may come from the ridge of `rayleigh_ritz`; with more, it is spurious. A true
# vector has about its gain in energy divided by 30 hartree.
_MAX_ON_RIDGE = 0.2
# A failed expansion is repeated with a larger ridge, at most three times.
_RIDGE_GROWTH, _MAX_RIDGE_FACTOR = 30.0, 1e4


class _Search(NamedTuple):
    values: PerVector
    block: Block
    errors: PerVector
    errors_before: PerVector  # of the last expansion
    steps: Vectors  # by which it moved the vectors
    expansions: Int[Array, ""]
    ridge_factor: Float[Array, ""]  # see `rayleigh_ritz`


def _soft_locking(excess: PerVector) -> tuple[Bool[Array, " n"], Int[Array, " n"]]:
    """As in LOBPCG: a converged vector needs no correction, so its column of the search space holds the previous
    step of an unconverged one. The block keeps its shape, and slow vectors gain the rate of conjugate gradients.

    `excess` is each error over its tolerance. Returns which columns are locked, and whose step each would hold.
    LOBPCG is Knyazev, SIAM J. Sci. Comput. 23, 517 (2001).
    """
    index = jnp.arange(len(excess))
    rank = jnp.sum(
        (excess < excess[:, None]) | (excess == excess[:, None]) & (index < index[:, None]), axis=1
    )
    partner = jnp.sum((rank[:, None] + rank == index[-1]) * index, axis=1)  # the best pairs with the worst
    return (excess < 1) & (excess[partner] > 1), partner


def _rotated(block: Block, rotation: Vectors) -> Block:
    return times(block.reshape(-1, block.shape[-1]), rotation.astype(block.dtype)).reshape(
        *block.shape[:2], -1
    )


def descend(
    pencil: Pencil, precondition: Precondition, guess: Vectors, tolerance: PerVector, max_expansions: int
) -> Eigenpairs:
    """The lowest eigenpairs of H c = e S c. Expands at least once, and until every error is within its tolerance.

    With the vectors X, E = (X^H S X)^-1 X^H H X and the residuals R = H X - S X E, an expansion is a Rayleigh-Ritz step
    in the span of X and D = P R. The error of an eigenvalue is estimated as r^H P r, in hartree. The corrections D have
    the precision that `precondition`, P, returns.

    Of a Kramers pair only one vector is held and multiplied: `whole` adds the other where the span is needed.
    """
    count, double, paired = guess.shape[1], guess.dtype, pencil.has_kramers_pairs
    whole, copies = (with_partners, 2) if paired else (lambda x: x, 1)
    if paired:
        guess, tolerance = one_of_each_pair(guess), tolerance.reshape(-1, 2).min(axis=1)

    def expand(search: _Search) -> _Search:
        vectors, h_vectors, s_vectors = search.block
        h, s = jnp.split(adjoint_times(whole(vectors), jnp.hstack([h_vectors, s_vectors])), 2, axis=1)
        energies = solve_definite(whole(s), h)
        residuals = h_vectors - times(whole(s_vectors), energies)
        lengths = jnp.sqrt(squared_lengths(residuals)) + 1e-150
        residuals /= lengths  # against underflow in single precision
        directions = precondition(residuals)
        errors = abs(jnp.sum((residuals.conj() * directions).real, axis=0)) * lengths**2  # r^H P r

        locked, partner = _soft_locking(jnp.where(jnp.isinf(tolerance), 1, errors / tolerance))
        locked &= search.expansions > 0
        last_steps = search.steps * jax.lax.rsqrt(squared_lengths(search.steps) + 1e-300)
        directions = jnp.where(locked, last_steps[:, partner].astype(directions.dtype), directions)
        added = jnp.stack([directions, *pencil.apply(directions)])

        # D^H H X = D^H R + D^H S X E keeps the small residual R apart from the rounding of the rest.
        columns = jnp.hstack([residuals, s_vectors, added[1], added[2]]).astype(added.dtype)
        slope, s_mixed, h_added, s_added = jnp.split(
            adjoint_times(whole(directions), columns).astype(double), 4, axis=1
        )
        h_mixed = slope * lengths + whole(s_mixed) @ energies
        h, s, h_mixed, s_mixed, h_added, s_added = map(whole, (h, s, h_mixed, s_mixed, h_added, s_added))
        h = jnp.block([[h, h_mixed.conj().T], [h_mixed, h_added]])
        s = jnp.block([[s, s_mixed.conj().T], [s_mixed, s_added]])
        sizes = jnp.pad(squared_lengths(directions).repeat(copies), (count, 0))
        ritz = rayleigh_ritz(h, s, sizes, count, is_single(directions), search.ridge_factor, paired)

        # Where rounding has outgrown the ridge, the result is NaN or spurious. The expansion is then made again.
        again = ~jnp.all(ritz.on_ridge < _MAX_ON_RIDGE) & (search.ridge_factor < _MAX_RIDGE_FACTOR)
        values, moved = ritz.values, ritz.moved
        rotation = jnp.where(again, jnp.eye(2 * count, count)[:, ::copies], ritz.rotation)
        steps = _rotated(whole(added), rotation[count:])

        # The errors, carried over to the new vectors. A state that has only just come in has moved far.
        before = jnp.sum(errors.repeat(copies)[:, None] * squared(rotation[:count]), axis=0) + moved**2
        measured = jnp.minimum(before / (search.errors_before + 1e-300), 1)
        left = jnp.where(locked, 1, jnp.maximum(measured, _RATE / (values[-1] - values + _RATE)))
        block, after = (
            _rotated(whole(search.block), rotation[:count]) + steps,
            jnp.maximum(left, _RATE) * before,
        )
        estimates = search.values, search.errors, search.errors_before
        values, after, before = (jnp.where(again, *each) for each in zip(estimates, (values, after, before)))
        ridge_factor = search.ridge_factor * jnp.where(again, _RIDGE_GROWTH, 1)
        return _Search(
            values, block, after, before, steps[0].astype(double), search.expansions + ~again, ridge_factor
        )

    def unfinished(search: _Search) -> Array:
        return (search.expansions == 0) | (
            jnp.any(search.errors > tolerance) & (search.expansions < max_expansions)
        )

    unknown, block = jnp.full(count // copies, jnp.inf), jnp.stack([guess, *pencil.apply(guess)])
    first = _Search(unknown, block, unknown, unknown, jnp.zeros_like(guess), jnp.int32(0), jnp.ones(()))
    last = jax.lax.while_loop(unfinished, expand, first)
    return Eigenpairs(last.values.repeat(copies), whole(last.block[0]), last.errors.repeat(copies))
