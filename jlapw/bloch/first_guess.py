"""Vectors for a k-point that has none yet."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jlapw.eigen.dense import lowest_eigenpairs
from jlapw.eigen.subspace import squared_lengths
from jlapw.hamiltonian.matching import is_large
from jlapw.hamiltonian.operator import Operator
from jlapw.numerics.blocks import even_length, map_columns
from jlapw.numerics.harmonics import degrees
from jlapw.numerics.products import adjoint_times, in_single, is_single, take, times
from jlapw.numerics.types import Vectors

# The size of the random part of a first guess. The error that it causes in the energies, 1e-3 hartree, is about that of
# the guess's small basis.
_RANDOM_ADMIXTURE = 0.03
_DECAY = 1.5  # 1/bohr, of the tails
_RIDGE = 1e-5  # added to S between the tails, which are of unit length: it exceeds the rounding of single precision


def _tails(operator: Operator, skipped: int) -> Vectors:
    """Slater's orbitals r^l e^{-a r} Y_lm about every atom, of unit length and without the first `skipped` waves.

    Their transforms are K^l Y_lm / (K^2 + a^2)^(l + 2). Only their tails count, since augmentation replaces the rest.
    """
    basis = operator.matching.geometry.basis
    waves = operator.matching.plane_waves
    l = degrees(basis.layout.lmax_valence)
    squares = jnp.sum(waves.components**2, axis=0)
    forms = waves.harmonics[: len(l)] * take((squares + _DECAY**2) ** -np.arange(2, l[-1] + 3)[:, None], l)
    tails = forms * (np.arange(len(squares)) >= skipped) * waves.phases[:, l % 2].conj()
    tails = tails.reshape(-1, len(squares))
    tails = tails.T * jax.lax.rsqrt(squared_lengths(tails.T) + 1e-300)
    tails = jnp.pad(tails, ((0, len(basis.local_rows)), (0, 0)))
    return tails if basis.nspinor == 1 else jnp.kron(tails, np.eye(2, dtype=complex))


def first_guess(small: Operator, whole: Operator, noise: Vectors) -> Vectors:
    """The exact states of a small basis: the local orbitals, the longest waves and, in a large cell, atomic tails.

    `small` is the operator between the first two. The tails save ten expansions where spheres are small.

    The states gain a little of `noise`, so that one of a symmetry that they lack can still come in. Multiplying them by
    1 + c noise noise^H keeps Kramers pairs.
    """
    count = noise.shape[1]
    longest = len(small.mask)
    geometry = whole.matching.geometry
    h, s = small.matrices()
    size = len(h)

    def on_all_waves(vectors: Vectors) -> Vectors:
        waves, local = jnp.split(vectors, [longest])
        return jnp.concatenate([jnp.pad(waves, ((0, len(noise) - size), (0, 0))), local])

    if not is_large(geometry):
        vectors = on_all_waves(lowest_eigenpairs(h, s, count)[1])
    else:
        tails = _tails(whole, longest // geometry.basis.nspinor)
        tails = in_single(tails) if is_single(whole.sphere_h) else tails

        def columns(some: Vectors) -> list[Inexact[Array, "small+tail n"]]:
            products = whole.apply(some)
            return [
                jnp.vstack([x[:longest], x[len(whole.mask) :], adjoint_times(tails, x)]) for x in products
            ]

        borders = map_columns(columns, tails, even_length(tails.shape[1], count))
        h, s = (jnp.block([[x, border[:size]], [border.conj().T]]) for x, border in zip((h, s), borders))
        ridge = jnp.diag(_RIDGE * (np.arange(len(s)) >= size))
        on_small, on_tails = jnp.split(lowest_eigenpairs(h + 30 * ridge, s + ridge, count)[1], [size])
        vectors = on_all_waves(on_small) + times(tails, on_tails.astype(tails.dtype))
    admixture = times(noise, adjoint_times(noise, vectors))
    return vectors + admixture * _RANDOM_ADMIXTURE * jax.lax.rsqrt(squared_lengths(admixture).mean())
