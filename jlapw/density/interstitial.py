"""The plane-wave density of one k-point, sum_b left_b(r) conj(right_b(r)), in the box of differences."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact, Int

from jlapw.basis.basis import Basis
from jlapw.hamiltonian.interstitial import pair_places

Coefficients = Inexact[Array, "wave band"]
Box = Complex[Array, " box"]


def cheaper_method(basis: Basis) -> str:
    """From timings on a CPU, in ns: a scatter and a product for each pair of waves, or two FFTs a band."""
    pairs = basis.kpoints.mask.shape[1] ** 2 / 2
    product = pairs * (4 + basis.bands * (0.2 if basis.arithmetic == "complex" else 0.04))
    return "matrix" if product < 30 * basis.bands * np.prod(basis.waves.box) else "fft"


def by_matrix_product(
    basis: Basis, k: Int[Array, ""], left: Coefficients, right: Coefficients, block_size: int
) -> Box:
    """n(G, G') = C W C^H in its upper blocks, each summed by G - G' (Petersen et al.)."""
    count = -(-len(left) // block_size)
    size = -(-len(left) // count)

    def blocks(rows: Array) -> Array:
        return jnp.pad(rows, ((0, count * size - len(rows)), (0, 0))).reshape(count, size, -1)

    left, right, miller = blocks(left), blocks(right.conj()), blocks(basis.kpoints.miller[k])
    standing, length = basis.arithmetic == "standing", int(np.prod(basis.waves.box))

    def add_block(boxes: list[Array], pair: Any) -> tuple[list[Array], None]:
        i, j = pair
        block = (left[i] * jnp.where(i == j, 1, 2)) @ right[j].T
        places = pair_places(basis, k, miller[i], miller[j])
        return [
            box.at[where].add(block, mode="drop", wrap_negative_indices=False)
            for box, where in zip(boxes, places)
        ], None

    boxes, _ = jax.lax.scan(
        add_block, [jnp.zeros(length, left.dtype)] * (1 + standing), np.triu_indices(count)
    )
    return boxes[0] - 1j * boxes[1] if standing else boxes[0].astype(complex)


def by_fft(basis: Basis, k: Int[Array, ""], left: Coefficients, right: Coefficients) -> Box:
    shape, miller = basis.waves.box, basis.kpoints.miller[k]
    if basis.arithmetic == "standing":  # cos + sin = Re[(1 - i) e^{iKr}]
        miller = jnp.concatenate(
            [miller, -miller - jnp.round(2 * basis.kpoints.points[k]).astype(miller.dtype)]
        )
        left, right = (jnp.concatenate([(1 - 1j) * c, (1 + 1j) * c]) / 2 for c in (left, right))
    places = jnp.ravel_multi_index(tuple(miller.T), shape, mode="wrap")
    points = int(np.prod(shape))

    def add_band(density: Array, pair: Array) -> tuple[Array, None]:
        box = jnp.zeros((2, points), complex).at[:, places].add(pair)
        first, second = jnp.fft.ifftn(box.reshape(2, *shape), axes=(1, 2, 3))
        return density + (first * second.conj()).real, None

    density, _ = jax.lax.scan(
        add_band, jnp.zeros(shape), jnp.stack([left.T, right.T], axis=1).astype(complex)
    )
    return jnp.fft.fftshift(jnp.fft.fftn(density)).ravel() * points
