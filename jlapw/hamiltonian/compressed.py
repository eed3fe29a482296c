"""An operator V that is costly to apply, compressed onto some vectors X: Lin, J. Chem. Theory Comput. 12, 2242 (2016).

    V ~ s S + W (X^H W)^-1 W^H,        W = (V - s S) X

It is exact on X. V is negative semidefinite, so the small shift s makes X^H W definite, even for an empty spin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jlapw.numerics.factorisations import inverse_definite
from jlapw.numerics.products import adjoint_times, times
from jlapw.numerics.types import Vectors

_SHIFT = 0.01  # hartree: well above the errors of V, and small beside V


class Compressed(NamedTuple):
    products: Complex[Array, "*spin_k size n"]  # W
    inverse: Complex[Array, "*spin_k n n"]  # with the weight of V, as is the shift
    shift: Float[Array, "*spin_k"]

    def times(self, vectors: Vectors, s_vectors: Vectors) -> Vectors:
        weights = times(self.inverse, adjoint_times(self.products, vectors))
        return self.shift * s_vectors + times(self.products, weights)

    def at(self, spin: Array, k: Array, kept_waves: int, waves: int) -> "Compressed":
        """At one spin and k, in a basis that may hold only the first of its plane waves."""
        own = jax.tree.map(lambda x: x[spin, k], self)
        return own._replace(products=jnp.concatenate([own.products[:kept_waves], own.products[waves:]]))


def compress(
    weight: Float[Array, ""], vectors: Vectors, s_vectors: Vectors, v_vectors: Vectors
) -> Compressed:
    """`weight` times V, from X, S X and V X."""
    products = v_vectors - _SHIFT * s_vectors
    matrix = adjoint_times(vectors, products)
    return Compressed(products, -weight * inverse_definite(-(matrix + matrix.conj().T) / 2), weight * _SHIFT)
