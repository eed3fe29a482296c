"""Matrix products in the forms that XLA's fast CPU kernels take."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact


def adjoint_times(left: Inexact[Array, "k m"], right: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    """left^H right. Transposing the smaller factor first is twice as fast as a product over leading axes."""
    if left.shape[1] > right.shape[1]:
        return jax.lax.optimization_barrier(adjoint_times(right, left)).conj().T
    return jax.lax.optimization_barrier(left.conj().T) @ right


def real_times(matrix: Float[Array, "*n i j"], columns: Inexact[Array, "*n j k"]) -> Inexact[Array, "*n i k"]:
    """A real matrix times complex columns, in half the operations of a complex product."""
    if not jnp.iscomplexobj(columns):
        return matrix @ columns
    return jax.lax.complex(
        *jnp.split(matrix @ jnp.concatenate([columns.real, columns.imag], axis=-1), 2, axis=-1)
    )
