"""Block Davidson that restarts at every expansion: the cheapest way when one expansion is enough.

Along a cycle it nearly always is. H and S are applied to the vectors, and are only projected onto the corrections.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jlapw.eigen.interface import Eigenpairs, Pencil, PerVector, Precondition
from jlapw.eigen.subspace import rayleigh_ritz, squared, squared_lengths
from jlapw.numerics.factorisations import solve_definite
from jlapw.numerics.products import adjoint_times, times
from jlapw.numerics.types import Vectors

_RATE = 0.025  # hartree: an expansion leaves about this over the distance to the top of the block of an error


class _Search(NamedTuple):
    pairs: Eigenpairs
    errors_before: PerVector  # of the last expansion
    steps: Vectors  # by which it moved the vectors
    expansions: Int[Array, ""]


def _loans(excess: PerVector) -> tuple[Bool[Array, " n"], Int[Array, " n"]]:
    """Vectors that are done lend their places to the last steps of those that are not, the best to the worst.

    That gives the slow ones, semicore states and the highest bands, the rate of conjugate gradients.
    """
    index = jnp.arange(len(excess))
    rank = jnp.sum(
        (excess < excess[:, None]) | (excess == excess[:, None]) & (index < index[:, None]), axis=1
    )
    borrower = jnp.sum((rank[:, None] + rank == index[-1]) * index, axis=1)
    return (excess < 1) & (excess[borrower] > 1), borrower


def descend(
    pencil: Pencil, precondition: Precondition, guess: Vectors, tolerance: PerVector, max_expansions: int
) -> Eigenpairs:
    """Expands at least once, and until every error is within its tolerance."""
    count = guess.shape[1]

    def expand(search: _Search) -> _Search:
        vectors = search.pairs.vectors
        h_vectors, s_vectors = pencil.apply(vectors)
        products = jnp.concatenate([h_vectors, s_vectors], axis=1)
        h, s = jnp.split(adjoint_times(vectors, products), 2, axis=1)
        residuals = h_vectors - times(s_vectors, solve_definite(s, h))
        directions = precondition(residuals)
        errors = abs(jnp.sum((residuals.conj() * directions).real, axis=0))  # r^H P r
        lends, borrower = _loans(jnp.where(jnp.isinf(tolerance), 1, errors / tolerance))
        lends &= search.expansions > 0
        directions = jnp.where(lends, search.steps[:, borrower], directions)

        mixed = jnp.split(adjoint_times(directions, products), 2, axis=1)
        h, s = (
            jnp.block([[a, b.conj().T], [b, c]]) for a, b, c in zip((h, s), mixed, pencil.between(directions))
        )
        lengths = jnp.concatenate([squared_lengths(vectors), squared_lengths(directions)])
        values, rotation, moved = rayleigh_ritz(h, s, lengths, count)
        steps = times(directions, rotation[count:])

        # The errors, carried over to the new vectors. A state that has only just come in has moved far.
        before = jnp.sum(errors[:, None] * squared(rotation[:count]), axis=0) + moved**2
        measured = jnp.minimum(before / (search.errors_before + 1e-300), 1)
        left = jnp.where(lends, 1, jnp.maximum(measured, _RATE / (values[-1] - values + _RATE)))
        pairs = Eigenpairs(
            values, times(vectors, rotation[:count]) + steps, jnp.maximum(left, _RATE) * before
        )
        return _Search(pairs, before, steps, search.expansions + 1)

    def unfinished(search: _Search) -> Array:
        return (search.expansions == 0) | (
            jnp.any(search.pairs.errors > tolerance) & (search.expansions < max_expansions)
        )

    unknown = jnp.full(count, jnp.inf)
    return jax.lax.while_loop(
        unfinished,
        expand,
        _Search(Eigenpairs(unknown, guess, unknown), unknown, jnp.zeros_like(guess), jnp.int32(0)),
    ).pairs
