"""Matrix products in the forms that XLA's fast CPU kernels take, in double or in single precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Inexact, PyTree

_SMALL = 64  # with a side shorter than this, taking complex factors apart costs more than it saves
_TOO_LARGE_TO_JOIN = 500_000  # numbers in a factor: its copy no longer stays in the cache

_written_out = Primitive("written_out")
_written_out.def_impl(lambda array: array)
_written_out.def_abstract_eval(lambda array: array)
ad.deflinear2(_written_out, lambda cotangent, _: [_written_out.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_written_out)
mlir.register_lowering(_written_out, lambda _, array: [array])
mlir.register_lowering(_written_out, mlir.lower_fun(jax.lax.optimization_barrier, False), platform="cpu")


def written_out(array: Inexact[Array, "*n"]) -> Inexact[Array, "*n"]:
    """On a CPU, so that no product absorbs its transpose. The products of a GPU take either order at no cost."""
    return _written_out.bind(array)


def is_single(array: Any) -> bool:
    return jnp.finfo(array.dtype).bits == 32


def in_single(tree: PyTree) -> PyTree:
    """Arrays of real or complex numbers, rounded to single precision."""
    return jax.tree.map(lambda x: x.astype(np.complex64 if jnp.iscomplexobj(x) else np.float32), tree)


def matmul(left: Inexact[Array, "*n m k"], right: Inexact[Array, "*n k j"]) -> Inexact[Array, "*n m j"]:
    """left @ right. At the default precision, a GPU would round single precision to the 10 bits of TF32."""
    return jnp.matmul(left, right, precision="highest")


def real_columns(columns: Inexact[Array, "*n k"]) -> Float[Array, "*n _"]:
    """Real and imaginary parts side by side, so that Re(A B^H) is one real product."""
    return jnp.concatenate([columns.real, columns.imag], axis=-1) if jnp.iscomplexobj(columns) else columns


def real_dot(left: Inexact[Array, "*n"], right: Inexact[Array, "*n"]) -> Float[Array, ""]:
    """Re sum conj(left) right."""
    return jnp.sum((left.conj() * right).real)


def padded_columns(columns: Float[Array, "m n"]) -> Float[Array, "m _"]:
    """To a multiple of 16, with zeros: a CPU multiplies by 64 columns in little over half the time of 56."""
    return jnp.pad(columns, ((0, 0), (0, -columns.shape[1] % 16)))


def real_times(matrix: Float[Array, "*n i j"], columns: Inexact[Array, "*n j k"]) -> Inexact[Array, "*n i k"]:
    """A real matrix times complex columns, in half the operations of a complex product."""
    product = matmul(matrix, real_columns(columns))
    n = columns.shape[-1]
    return jax.lax.complex(product[..., :n], product[..., n:]) if jnp.iscomplexobj(columns) else product


def parts_times(parts: Float[Array, "part m k"], right: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    """A matrix, given as its real part and perhaps its imaginary part, times columns: one real product."""
    count, m, k = parts.shape
    n = right.shape[1]
    if count == 1:
        return real_times(parts[0], right)
    product = matmul(parts.reshape(2 * m, k), real_columns(right))
    if not jnp.iscomplexobj(right):
        return jax.lax.complex(product[:m], product[m:])
    return jax.lax.complex(product[:m, :n] - product[m:, n:], product[:m, n:] + product[m:, :n])


def times(left: Inexact[Array, "m k"], right: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    """A large complex product is one real product, which is faster by half. It takes the form that copies less."""
    if not jnp.iscomplexobj(left):
        return real_times(left, right)
    m, k = left.shape
    n = right.shape[1]
    if jnp.iscomplexobj(right) and min(m, k, n) < _SMALL:
        return matmul(left, right)
    if m > n or k > 2 * n or not jnp.iscomplexobj(right):
        return parts_times(in_parts(left), right)
    blocks = jnp.block([[left.real, -left.imag], [left.imag, left.real]])
    parts = matmul(blocks, jnp.concatenate([right.real, right.imag]))
    return jax.lax.complex(parts[:m], parts[m:])


def adjoint_times(left: Inexact[Array, "k m"], right: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    """left^H right. Transposing the smaller factor first is twice as fast as a product over leading axes."""
    if left.shape[1] > right.shape[1]:
        return written_out(adjoint_times(right, left)).conj().T
    return times(written_out(left.conj().T), right)


def adjoint_times_each(
    left: Inexact[Array, "k m"], *rights: Inexact[Array, "k n"]
) -> list[Inexact[Array, "m n"]]:
    """left^H times each, widened to double precision. Small factors are joined for one product; large ones are not."""
    if left.size < _TOO_LARGE_TO_JOIN:
        products = jnp.split(adjoint_times(left, jnp.hstack(rights)), len(rights), axis=1)
    else:
        products = [adjoint_times(left, right) for right in rights]
    return [each.astype(jnp.promote_types(each.dtype, np.float64)) for each in products]


def parts_adjoint_times(
    parts: Float[Array, "part k m"], right: Inexact[Array, "k n"]
) -> Inexact[Array, "m n"]:
    """`adjoint_times` for a matrix that is given as in `parts_times`."""
    if len(parts) == 1:
        return adjoint_times(parts[0], right)
    real = right.real.T
    imaginary = right.imag.T
    blocks = written_out(jnp.block([[real, imaginary], [imaginary, -real]]))
    product = matmul(blocks, parts.reshape(-1, parts.shape[-1]))
    return jax.lax.complex(*jnp.split(product, 2)).T


def in_parts(array: Inexact[Array, "*n"]) -> Float[Array, "part *n"]:
    return jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array[None]


def from_parts(parts: Float[Array, "part *n"]) -> Inexact[Array, "*n"]:
    return parts[0] if len(parts) == 1 else jax.lax.complex(*parts)


def gram(parts: Float[Array, "part m k"]) -> Inexact[Array, "m m"]:
    """A A^H. Its real part is symmetric and its imaginary part is not, so one real matrix holds both."""
    if len(parts) == 1:
        return matmul(parts[0], parts[0].T)
    real, imaginary = parts
    both = matmul(real, (real - imaginary).T) + matmul(imaginary, (real + imaginary).T)
    return jax.lax.complex(both + both.T, both - both.T) / 2


def times_3x3(vectors: Float[Array, "*n 3"], matrix: Float[Array, "3 m"]) -> Float[Array, "*n m"]:
    """A product over three terms, written out so that it fuses with what follows."""
    return vectors[..., :1] * matrix[0] + vectors[..., 1:2] * matrix[1] + vectors[..., 2:] * matrix[2]


def weighted_sum(weights: Float[Array, " item"], items: Inexact[Array, "item *n"]) -> Inexact[Array, "*n"]:
    """As a product: on a CPU, XLA's sum over the first axis of a large array is seven times slower."""
    if len(items) == 1:
        return weights[0] * items[0]
    return matmul(weights.astype(items.dtype), items.reshape(len(items), -1)).reshape(items.shape[1:])


def take(array: Array, index: Any) -> Array:
    """array[index], for places that are known to lie within it: there is less to trace, compile and run."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def inverse_and_determinant(matrix: Float[Array, "3 3"]) -> tuple[Float[Array, "3 3"], Float[Array, ""]]:
    """By cofactors, which compile and differentiate faster than an LU factorisation."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, axis=0), jnp.roll(matrix, -2, axis=0))
    determinant = jnp.sum(cofactors[0] * matrix[0])
    return cofactors.T / determinant, determinant
