"""Pauli matrices, and the frames in which a spin is up or down.

A density has 1 component (the total), 2 (up, down) or 4 (up, down, m_x / 2, m_y / 2).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# Takes (n, m_x, m_y, m_z) to the four components.
TO_COMPONENTS = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 0, 0], [0, 0, 1, 0]]) / 2
# Component c of the density of a spinor is psi^H COMPONENT_MATRICES[c] psi.
COMPONENT_MATRICES = np.tensordot(TO_COMPONENTS, PAULI, 1)
Z_AXIS = np.array([0.0, 0.0, 1.0])


def magnetisation(components: Float[Any, "4 *n"]) -> Float[Array, "3 *n"]:
    """(m_x, m_y, m_z), from the four components of a density."""
    return jnp.stack([2 * components[2], 2 * components[3], components[0] - components[1]])


def unit(vectors: Float[Any, "*n 3"]) -> Float[Array, "*n 3"]:
    return vectors * jax.lax.rsqrt(jnp.sum(vectors**2, axis=-1, keepdims=True))


def spin_frame(direction: Float[Any, "*n 3"]) -> Complex[Array, "*n 2 2"]:
    """The spinors up and down along a direction, as columns. Each of two gauges is used where it is smooth."""
    x, y, z = jnp.moveaxis(unit(direction), -1, 0)
    north = z > -0.6  # so the gauge does not change near the x, y or z axis
    a = jnp.where(north, 1 + z, x - 1j * y)
    b = jnp.where(north, x + 1j * y, 1 - z)
    norm = jax.lax.rsqrt(2 + 2 * jnp.where(north, z, -z))[..., None, None]
    return jnp.stack([jnp.stack([a, -b.conj()], axis=-1), jnp.stack([b, a.conj()], axis=-1)], axis=-2) * norm


def in_frame(matrices: Complex[Any, "c 2 2"], direction: Float[Any, "*n 3"]) -> Complex[Array, "*n c 2 2"]:
    """Operators on the spin, between the spinors of `spin_frame`."""
    frame = spin_frame(direction)[..., None, :, :]
    return frame.conj().swapaxes(-1, -2) @ matrices @ frame
