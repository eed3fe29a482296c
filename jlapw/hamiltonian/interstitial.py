"""Fourier coefficients indexed by the difference of two plane waves, and FFTs of wave functions.

They lie in a flat box with G = 0 at its centre, so that the place of G - G' is a difference of offsets.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jlapw.basis.basis import BasisArrays


def _offsets(basis: BasisArrays, miller: Int[Array, "*n 3"]) -> Int[Array, "*n"]:
    _, rows, columns = basis.waves.box
    return (miller[..., 0] * rows + miller[..., 1]) * columns + miller[..., 2]


def _centre(basis: BasisArrays) -> int:
    return int(np.ravel_multi_index(tuple(n // 2 for n in basis.waves.box), basis.waves.box))


def _coupled_offsets(basis: BasisArrays) -> Int[Array, " coupled"]:
    """Of a field's waves within 2 K_max. The padding has that of G = 0."""
    mask = basis.waves.coupled_mask
    return _offsets(basis, basis.waves.miller[: len(mask)]) * (mask > 0)


def to_box(basis: BasisArrays, waves: Float[Array, "2 g"]) -> Float[Array, "part box"]:
    """The box of a real function, f(-G) = conj f(G): its real part and, without inversion, its imaginary part."""
    offsets = _coupled_offsets(basis)
    half = waves[: 1 if basis.arithmetic == "inversion" else 2, : len(offsets)] * basis.waves.coupled_mask
    half /= 1 + (jnp.arange(len(offsets)) == 0)  # G = 0 is its own mirror image
    values = jnp.concatenate([half, half * np.array([[1], [-1]])[: len(half)]], axis=1)
    places = _centre(basis) + jnp.concatenate([offsets, -offsets])
    return jnp.zeros((len(half), int(np.prod(basis.waves.box)))).at[:, places].add(values)


def from_box(basis: BasisArrays, box: Complex[Array, " box"]) -> Float[Array, "2 coupled"]:
    """The coefficients of the real part of the function in the box."""
    offsets = _coupled_offsets(basis)
    values = (box[_centre(basis) + offsets] + box[_centre(basis) - offsets].conj()) / 2
    return jnp.stack([values.real, values.imag]) * basis.waves.coupled_mask


def box_on_grid(basis: BasisArrays, parts: Float[Array, "part box"]) -> Float[Array, "x y z"]:
    """The values of a real function."""
    box = parts[0] if len(parts) == 1 else jax.lax.complex(*parts)
    return jnp.fft.ifftn(jnp.fft.ifftshift(box.reshape(basis.waves.box))).real * box.size


def wave_offsets(basis: BasisArrays) -> Int[Array, "k wave"]:
    """Of each wave's G. The padding repeats the first wave, so that every difference lies within the box."""
    offsets = _offsets(basis, basis.kpoints.miller)
    return jnp.where(basis.kpoints.mask > 0, offsets, offsets[:, :1])


def pair_places(
    basis: BasisArrays, k: Int[Array, ""], left: Int[Array, " m"], right: Int[Array, " n"]
) -> tuple[Int[Array, "m n"], Int[Array, "m n"]]:
    """From `wave_offsets`: where K - K' lies in the box, and K + K' (a lattice vector only for standing waves)."""
    row = _centre(basis) + left[:, None]
    twice_k = jnp.round(2 * basis.kpoints.points[k]).astype(left.dtype)
    return row - right, row + right + _offsets(basis, twice_k)


def _exponentials(
    basis: BasisArrays, k: Int[Array, ""]
) -> tuple[Int[Array, "part wave"], Complex[np.ndarray, "part 1"]]:
    """Each basis function as a sum of e^{iKr}: their places on the FFT grid, and their factors."""
    miller = basis.kpoints.miller[k][None]
    factors = np.ones((1, 1), complex)
    if basis.arithmetic == "standing":  # cos + sin = Re[(1 - i) e^{iKr}]
        twice_k = jnp.round(2 * basis.kpoints.points[k]).astype(miller.dtype)
        miller = jnp.concatenate([miller, -miller - twice_k])
        factors = np.array([[1 - 1j], [1 + 1j]]) / 2
    return jnp.ravel_multi_index(tuple(jnp.moveaxis(miller, -1, 0)), basis.waves.box, mode="wrap"), factors


def waves_on_grid(
    basis: BasisArrays, k: Int[Array, ""], waves: Inexact[Array, "n wave"]
) -> Complex[Array, "n x y z"]:
    """sum_G c_G e^{iG.r} on the grid, divided by the number of points. The c must vanish on the padding."""
    places, factors = _exponentials(basis, k)
    shape = basis.waves.box
    dtype = np.result_type(waves.dtype, np.complex64)
    box = jnp.zeros((len(waves), int(np.prod(shape))), dtype)
    box = box.at[:, places].add(factors.astype(dtype) * waves[:, None])
    return jnp.fft.ifftn(box.reshape(-1, *shape), axes=(1, 2, 3))


def waves_from_grid(
    basis: BasisArrays, k: Int[Array, ""], values: Complex[Array, "n x y z"]
) -> Complex[Array, "n wave"]:
    """The inverse of `waves_on_grid`, and a projection onto the basis."""
    places, factors = _exponentials(basis, k)
    box = jnp.fft.fftn(values, axes=(1, 2, 3)).reshape(len(values), -1)
    return jnp.sum(factors.conj().astype(box.dtype) * box[:, places], axis=1) * (basis.kpoints.mask[k] > 0)
