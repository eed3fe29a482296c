"""Fourier coefficients indexed by the difference of two plane waves.

They lie in a flat box with G = 0 at its centre, so that the place of G - G' is a difference of offsets.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jlapw.basis.basis import Basis


def _offsets(basis: Basis, miller: Int[Array, "*n 3"]) -> Int[Array, "*n"]:
    _, rows, columns = basis.waves.box
    return (miller[..., 0] * rows + miller[..., 1]) * columns + miller[..., 2]


def _centre(basis: Basis) -> int:
    return int(np.ravel_multi_index(tuple(n // 2 for n in basis.waves.box), basis.waves.box))


def to_box(basis: Basis, waves: Float[Array, "2 g"]) -> Inexact[Array, " box"]:
    count = basis.waves.coupled
    offsets = _offsets(basis, basis.waves.miller[:count])
    values = waves[0, :count] if basis.arithmetic == "inversion" else jax.lax.complex(*waves[:, :count])
    places = _centre(basis) + jnp.concatenate([offsets, -offsets[1:]])
    box = jnp.zeros(int(np.prod(basis.waves.box)), values.dtype)
    return box.at[places].set(jnp.concatenate([values, values[1:].conj()]), unique_indices=True)


def from_box(basis: Basis, box: Complex[Array, " box"]) -> Float[Array, "2 g"]:
    """The coefficients of the real part of the function in the box."""
    count = basis.waves.coupled
    offsets = _offsets(basis, basis.waves.miller[:count])
    values = (box[_centre(basis) + offsets] + box[_centre(basis) - offsets].conj()) / 2
    return jnp.pad(jnp.stack([values.real, values.imag]), ((0, 0), (0, len(basis.waves.miller) - count)))


def pair_places(
    basis: Basis, k: Int[Array, ""], left: Int[Array, "m 3"], right: Int[Array, "n 3"]
) -> tuple[Int[Array, "m n"], Int[Array, "m n"]]:
    """Where K - K' lies in the box, and K + K' (a lattice vector only for standing waves)."""
    row, column = _centre(basis) + _offsets(basis, left)[:, None], _offsets(basis, right)
    twice_k = jnp.round(2 * basis.kpoints.points[k]).astype(left.dtype)
    return row - column, row + column + _offsets(basis, twice_k)


def interstitial_matrices(
    basis: Basis,
    k: Int[Array, ""],
    wavevectors: Float[Array, "wave 3"],
    step: Inexact[Array, " box"],
    potential: Inexact[Array, " box"],
) -> tuple[Inexact[Array, "wave wave"], Inexact[Array, "wave wave"]]:
    """H = K . K' theta(K - K') / 2 + (V theta)(K - K') and S = theta(K - K'), zero on the padding.

    For standing waves, cas(a) cas(b) = cos(a - b) + sin(a + b), and their slopes give cos - sin.
    """
    miller, mask = basis.kpoints.miller[k], basis.kpoints.mask[k]
    difference, total = pair_places(basis, k, miller, miller)
    kinetic = sum(component[:, None] * component for component in wavevectors.T) / 2

    def read(box: Array, places: Array) -> Array:
        return box.at[places].get(mode="clip", wrap_negative_indices=False)

    if basis.arithmetic == "standing":
        even, odd = read(step.real, difference), read(step.imag, total)
        h = kinetic * (even + odd) + read(potential.real, difference) - read(potential.imag, total)
        s = even - odd
    else:
        s = read(step, difference)
        h = kinetic * s + read(potential, difference)
    return h * mask[:, None] * mask, s * mask[:, None] * mask
