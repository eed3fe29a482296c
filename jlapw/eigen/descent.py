"""Block Davidson that restarts at every expansion: the cheapest way when one expansion is enough.

Along a cycle it nearly always is. H and S are applied to the vectors once, and after that only to the corrections.
Those may be in single precision, since their rounding is relative to a step that goes to zero.

With H = L^H h L and S = L^H s L, small matrices are taken between lifted vectors, L x. Only residuals are lowered
again, so an expansion takes three products with L, where H and S times both blocks would take six.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlapw.eigen.interface import Eigenpairs, MixedPrecision, Pencil, PerVector, Precondition
from jlapw.eigen.kramers import one_of_each_pair, with_partners
from jlapw.eigen.subspace import is_unfinished, rayleigh_ritz, squared, squared_lengths
from jlapw.numerics.factorisations import solve_definite
from jlapw.numerics.products import adjoint_times, adjoint_times_each, in_single, is_single, times
from jlapw.numerics.types import Matrix, Vectors

# In hartree: one expansion is taken to leave at least the fraction _RATE / (d + _RATE) of an eigenvalue's error, where
# d is its distance from the highest eigenvalue of the block.
_RATE = 0.025
# The share of a Ritz vector's norm that may come from the ridge of `rayleigh_ritz`; with more, it is spurious. A true
# vector has about its gain in energy divided by 30 hartree.
_MAX_ON_RIDGE = 0.2
# A failed expansion is repeated with a larger ridge, at most three times.
_RIDGE_GROWTH = 30.0
_MAX_RIDGE_FACTOR = 1e4


class _Residuals(NamedTuple):
    """R = H X - S X E of the vectors X, with E = (X^H S X)^-1 X^H H X."""

    h: Matrix  # X^H H X
    s: Matrix
    energies: Matrix  # E
    lengths: PerVector  # of R
    unit: Vectors  # R over those, which keeps single precision from underflow
    s_lifted: Vectors  # s L X


class _Search(NamedTuple):
    values: PerVector
    vectors: Vectors
    residuals: _Residuals  # after the last expansion, those from before it
    errors: PerVector
    errors_before: PerVector  # of the last expansion
    steps: Vectors  # by which it moved the vectors, of unit length
    expansions: Int[Array, ""]
    ridge_factor: Float[Array, ""]  # see `rayleigh_ritz`


def _soft_locking(excess: PerVector) -> tuple[Bool[Array, " n"], Int[Array, " n"]]:
    """As in LOBPCG: a converged vector needs no correction, so its column of the search space holds the previous
    step of an unconverged one. The block keeps its shape, and slow vectors gain the rate of conjugate gradients.

    `excess` is each error over its tolerance. Returns which columns are locked, and whose step each would hold.
    LOBPCG is Knyazev, SIAM J. Sci. Comput. 23, 517 (2001).
    """
    index = jnp.arange(len(excess))
    is_better = (excess < excess[:, None]) | (excess == excess[:, None]) & (index < index[:, None])
    rank = jnp.sum(is_better, axis=1)
    partner = jnp.sum((rank[:, None] + rank == index[-1]) * index, axis=1)  # the best pairs with the worst
    return (excess < 1) & (excess[partner] > 1), partner


def _whole(pencil: Pencil, vectors: Vectors) -> Vectors:
    """Of a Kramers pair only one vector is kept and multiplied. This adds the other, where the span is needed."""
    return with_partners(vectors) if pencil.has_kramers_pairs else vectors


def _normalised(vectors: Vectors) -> tuple[PerVector, Vectors]:
    lengths = jnp.sqrt(squared_lengths(vectors)) + jnp.finfo(vectors.dtype).tiny ** 0.5
    return lengths.astype(float), vectors * (1 / lengths)


def _residuals(pencil: Pencil, vectors: Vectors) -> _Residuals:
    """The small matrices are in double precision, and the rest in that of the vectors."""
    lifted, h_lifted, s_lifted = pencil.lift(vectors)
    h, s = adjoint_times_each(_whole(pencil, lifted), h_lifted, s_lifted)
    energies = solve_definite(_whole(pencil, s), h)
    residuals = pencil.lower(h_lifted - times(_whole(pencil, s_lifted), energies.astype(vectors.dtype)))
    return _Residuals(h, s, energies, *_normalised(residuals), s_lifted)


def _first_residuals(pencil: Pencil | MixedPrecision, vectors: Vectors) -> _Residuals:
    """With mixed precision, they are rounded to single."""
    if not isinstance(pencil, MixedPrecision):
        return _residuals(pencil, vectors)

    def exact() -> _Residuals:
        found = _residuals(pencil.exact(), vectors)
        return found._replace(unit=in_single(found.unit), s_lifted=in_single(found.s_lifted))

    if pencil.precise is None:
        return exact()
    return jax.lax.cond(pencil.precise, exact, lambda: _residuals(pencil.rounded, in_single(vectors)))


def _after_rotation(
    pencil: Pencil, old: _Residuals, h: Matrix, s: Matrix, rotation: Vectors, added: list[Vectors]
) -> _Residuals:
    """Of X' = X U + D V. h and s are between X and D, `rotation` is (U, V), and `added` is (h L D, s L D).

        R' = R U + S X (E U - U E') + H D V - S D V E'

    Each term goes to zero with the step, so their rounding does too.
    """
    whole = partial(_whole, pencil)
    new_h, new_s = (whole(rotation).conj().T @ matrix @ rotation for matrix in (h, s))
    energies = solve_definite(whole(new_s), new_h)
    kept, step = jnp.split(rotation, 2)
    of_old = old.lengths.repeat(len(kept) // kept.shape[1])[:, None] * kept
    commutator = whole(old.energies) @ kept - whole(kept) @ energies
    of_lifted = jnp.vstack([commutator, step, -whole(step) @ energies])
    scale = jnp.sqrt(squared_lengths(of_old) + squared_lengths(step)) + 1e-150
    factors = jnp.hstack([of_lifted / scale, jnp.vstack([kept, 0 * step, step])]).astype(old.unit.dtype)
    change, s_lifted = jnp.split(times(whole(jnp.hstack([old.s_lifted, *added])), factors), 2, axis=1)
    residuals = times(whole(old.unit), (of_old / scale).astype(change.dtype)) + pencil.lower(change)
    lengths, unit = _normalised(residuals)
    return _Residuals(new_h, new_s, energies, scale * lengths, unit, s_lifted)


def descend(
    problem: Pencil | MixedPrecision,
    precondition: Precondition,
    guess: Vectors,
    tolerance: PerVector,
    max_expansions: int,
) -> Eigenpairs:
    """The lowest eigenpairs of H c = e S c. Expands at least once, and until every error is within its tolerance.

    An expansion is a Rayleigh-Ritz step in the span of the vectors X and the corrections D = P R, where P is
    `precondition`. The error of an eigenvalue is estimated as r^H P r, in hartree.
    """
    pencil = problem.rounded if isinstance(problem, MixedPrecision) else problem
    count = guess.shape[1]
    paired = pencil.has_kramers_pairs
    copies = 1 + paired
    whole = partial(_whole, pencil)
    if paired:
        guess = one_of_each_pair(guess)
        tolerance = tolerance.reshape(-1, 2).min(axis=1)
    unfinished = partial(is_unfinished, tolerance, max_expansions)

    def expand(search: _Search) -> _Search:
        old = search.residuals
        directions = precondition(old.unit)
        errors = abs(jnp.sum((old.unit.conj() * directions).real, axis=0)) * old.lengths**2  # r^H P r

        locked, partner = _soft_locking(jnp.where(jnp.isinf(tolerance), 1, errors / tolerance))
        locked &= search.expansions > 0
        directions = jnp.where(locked, search.steps[:, partner], directions)
        lifted, *added = pencil.lift(directions)

        # D^H H X = D^H R + D^H S X E keeps the small residual R apart from the rounding of the rest.
        slope = adjoint_times(whole(directions), old.unit).astype(guess.dtype)
        s_mixed, h_added, s_added = adjoint_times_each(whole(lifted), old.s_lifted, *added)
        h_mixed = whole(slope * old.lengths + whole(s_mixed) @ old.energies)
        h = jnp.block([[whole(old.h), h_mixed.conj().T], [h_mixed, whole(h_added)]])
        s = jnp.block([[whole(old.s), whole(s_mixed).conj().T], [whole(s_mixed), whole(s_added)]])
        sizes = jnp.pad(squared_lengths(directions).repeat(copies), (count, 0))
        ritz = rayleigh_ritz(h, s, sizes, count, is_single(directions), search.ridge_factor, paired)

        # Where rounding has outgrown the ridge, the result is NaN or spurious. The expansion is then made again.
        again = ~jnp.all(ritz.on_ridge < _MAX_ON_RIDGE) & (search.ridge_factor < _MAX_RIDGE_FACTOR)
        rotation = jnp.where(again, jnp.eye(2 * count, count)[:, ::copies], ritz.rotation)
        steps = times(whole(directions), rotation[count:].astype(directions.dtype))
        vectors = times(whole(search.vectors), rotation[:count]) + steps

        # The errors, carried over to the new vectors. A state that has only just come in has moved far.
        before = jnp.sum(errors.repeat(copies)[:, None] * squared(rotation[:count]), axis=0) + ritz.moved**2
        measured = jnp.minimum(before / (search.errors_before + 1e-300), 1)
        left = jnp.where(locked, 1, jnp.maximum(measured, _RATE / (ritz.values[-1] - ritz.values + _RATE)))
        new = _Search(
            values=jnp.where(again, search.values, ritz.values),
            vectors=vectors,
            residuals=old,
            errors=jnp.where(again, search.errors, jnp.maximum(left, _RATE) * before),
            errors_before=jnp.where(again, search.errors_before, before),
            steps=steps,
            expansions=search.expansions + ~again,
            ridge_factor=search.ridge_factor * jnp.where(again, _RIDGE_GROWTH, 1),
        )

        def prepared() -> tuple[_Residuals, Vectors]:
            return _after_rotation(pencil, old, h, s, rotation, added), _normalised(steps)[1]

        residuals, steps = jax.lax.cond(unfinished(new), prepared, lambda: (old, steps))
        return new._replace(residuals=residuals, steps=steps)

    start = _first_residuals(problem, guess)
    unknown = jnp.full(count // copies, jnp.inf)
    no_steps = jnp.zeros_like(start.unit)
    first = _Search(unknown, guess, start, unknown, unknown, no_steps, jnp.int32(0), jnp.ones(()))
    last = jax.lax.while_loop(unfinished, expand, first)
    return Eigenpairs(last.values.repeat(copies), whole(last.vectors), last.errors.repeat(copies))
