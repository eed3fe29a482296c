"""The plane-wave density of one k-point, sum_b left_b(r) conj(right_b(r)), in the box of differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jlapw.basis.basis import BasisArrays
from jlapw.hamiltonian.hartley import block_length, hartley_at
from jlapw.hamiltonian.interstitial import pair_places, wave_offsets, waves_on_grid
from jlapw.numerics.blocks import in_blocks
from jlapw.numerics.products import matmul, real_columns
from jlapw.numerics.schedule import ONE_BY_ONE
from jlapw.potential.geometry import Geometry

Coefficients = Inexact[Array, "wave band"]
Filling = Float[Array, " band"]  # the electrons in each
Box = Complex[Array, " box"]


def cheaper_method(geometry: Geometry, transforms: int) -> str:
    """From timings on a CPU, in ns: a scatter and a product for each pair of waves, or that many FFTs a band."""
    basis = geometry.basis
    if geometry.schedule.batched:  # where a loop over blocks would be slow
        fits = basis.dimensions(1).uses_matrices(False) and not geometry.schedule.splits_kpoints
        return "matrix" if fits else "fft"
    if transforms == 1 and not basis.dimensions(1).uses_matrices(geometry.schedule.is_serial):
        return "fft"
    pairs = basis.kpoints.mask.shape[1] ** 2 / 2
    product = pairs * (4 + basis.bands * (0.2 if basis.arithmetic == "complex" else 0.04))
    return "matrix" if product < (4 + 13 * transforms) * basis.bands * np.prod(basis.waves.box) else "fft"


def by_matrix_product(
    basis: BasisArrays, k: Int[Array, ""], left: Coefficients, right: Coefficients, block_size: int
) -> Box:
    """n(G, G') = C W C^H in blocks, each summed by G - G': Petersen et al., Comput. Phys. Commun. 126, 294 (2000).

    C are the bands' coefficients and W their occupations. The matrix is Hermitian. A real one needs only its upper
    blocks, and a complex one only the sum Re + Im.
    """
    count = -(-len(left) // block_size)
    size = -(-len(left) // count)
    standing = basis.arithmetic == "standing"
    real = not jnp.iscomplexobj(left)
    if not real:
        left = real_columns(left)
        right = jnp.hstack([right.real - right.imag, right.real + right.imag])

    def blocks(rows: Array, mode: str = "constant") -> Array:
        return jnp.pad(rows, ((0, count * size - len(rows)), (0, 0)), mode).reshape(count, size, -1)

    left = blocks(left)
    right = blocks(right)
    offsets = blocks(wave_offsets(basis)[k][:, None], "edge")[..., 0]

    def add_block(boxes: list[Array], pair: Any) -> tuple[list[Array], None]:
        i, j = pair
        block = (left[i] * jnp.where(real & (i != j), 2, 1)) @ right[j].T
        places = pair_places(basis, k, offsets[i], offsets[j])
        added = (box.at[where] for box, where in zip(boxes, places))
        return [box.add(block, mode="promise_in_bounds", wrap_negative_indices=False) for box in added], None

    pairs = np.triu_indices(count) if real else tuple(np.indices((count, count)).reshape(2, -1))
    boxes, _ = jax.lax.scan(add_block, [jnp.zeros(int(np.prod(basis.waves.box)))] * (1 + standing), pairs)
    return boxes[0] - 1j * boxes[1] if standing else boxes[0] * (1 + 0j if real else 1 + 1j)


def _summed_on_grid(geometry: Geometry, one_band: Callable[[Any], Float[Array, "x y z"]], bands: Any) -> Box:
    shape = geometry.basis.waves.box
    points = int(np.prod(shape))
    density = geometry.schedule.within_task().sum(one_band, bands, jnp.zeros(shape), 80 * points)
    return jnp.fft.fftshift(jnp.fft.fftn(density)).ravel() * points


def by_fft(geometry: Geometry, k: Int[Array, ""], left: Coefficients, right: Coefficients) -> Box:
    """The same sum, from the product of each band's two factors on the FFT grid."""

    def one_band(pair: Inexact[Array, "2 wave"]) -> Array:
        first, second = waves_on_grid(geometry.basis, k, pair)
        return (first * second.conj()).real

    return _summed_on_grid(geometry, one_band, jnp.stack([left.T, right.T], axis=1))


def _squares_by_planes(
    basis: BasisArrays, k: Int[Array, ""], waves: Coefficients, occupations: Filling
) -> Box:
    """The Fourier coefficients of sum_n f_n |psi_n(r)|^2, with one plane of the grid in memory at a time."""
    transform = hartley_at(basis, k, waves.dtype)
    is_complex = jnp.iscomplexobj(waves)
    real = waves.real.dtype

    def one_block(block: tuple[Coefficients, Filling]) -> Float[Array, "x y z"]:
        weights = jnp.tile(block[1], 1 + is_complex)
        planes = transform.to_planes(block[0])
        return ONE_BY_ONE.each(lambda plane: matmul(transform.values(plane) ** 2, weights), planes)

    blocks = [in_blocks(each, block_length(waves)) for each in (waves, occupations.astype(real))]
    zero = jnp.zeros([len(matrix) for matrix in transform.matrices], real)
    density = transform.as_grid(ONE_BY_ONE.sum(one_block, blocks, zero, 1)).astype(float)
    box = jnp.fft.fftshift(jnp.fft.fftn(density)).ravel() / density.size
    return box.real + 0j if basis.arithmetic == "inversion" else box  # the square of cas has an odd part too


def squares_by_fft(geometry: Geometry, k: Int[Array, ""], waves: Coefficients, occupations: Filling) -> Box:
    """sum_b f_b |psi_b|^2, which takes one transform a band."""
    if geometry.schedule.is_serial:
        return _squares_by_planes(geometry.basis, k, waves, occupations)

    def one_band(band: tuple[Array, Array]) -> Array:
        coefficients, occupation = band
        values = waves_on_grid(geometry.basis, k, coefficients[None])[0]
        return occupation * (values.real**2 + values.imag**2)

    return _summed_on_grid(geometry, one_band, (waves.T, occupations))
