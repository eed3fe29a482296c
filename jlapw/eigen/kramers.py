"""Kramers pairs. Time reversal, T (up, down) = (-conj(down), conj(up)), takes a state to its partner of equal energy.

Where T commutes with H and S at one k, a product with one vector of each pair gives that with the other too. The
coefficients of a vector in a basis of such pairs turn under T as (up, down) do, so small matrices halve likewise.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jlapw.eigen.dense import solve_adjoint
from jlapw.numerics.factorisations import cholesky, safe_to_batch
from jlapw.numerics.products import adjoint_times


def with_partners(vectors: Complex[Array, "*block size n"]) -> Complex[Array, "*block size 2*n"]:
    """Each column, followed by its partner."""
    *block, size, count = vectors.shape
    spinors = vectors.reshape(*block, size // 2, 2, count)
    partners = jnp.stack([-spinors[..., 1, :], spinors[..., 0, :]], axis=-2).conj()
    return jnp.stack([spinors, partners], axis=-1).reshape(*block, size, 2 * count)


def one_of_each_pair(vectors: Complex[Array, "size 2*n"]) -> Complex[Array, "size n"]:
    """From states in the order of their energies, half as many that span the same space with their partners.

    In a fourfold level the even columns alone might be each other's partners. Unequal parts of the odd ones avoid that.
    """
    angles = 0.2 * (1 + np.arange(vectors.shape[1] // 2) % 4)
    return vectors[:, ::2] * np.cos(angles) + vectors[:, 1::2] * np.sin(angles)


@safe_to_batch
def orthonormal_pairs(vectors: Complex[Array, "size n"]) -> Complex[Array, "size n"]:
    """Gram-Schmidt against the earlier columns and their partners, by Cholesky's factorisation."""
    both = with_partners(vectors)
    return solve_adjoint(cholesky(adjoint_times(both, both)), both)[:, ::2]
