"""Solutions of (H - e S) g = source on a radial mesh, in traced code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.numerics.radial_mesh import node_matrix


def resolvent(
    equation: RadialEquation, shifted_potential: Float[Array, " r"]
) -> Callable[[Float[Array, " node"]], Float[Array, " r"]]:
    """Factorises once for V - e. The slope at the outer radius is zero, unless the source sets it."""
    matrix = equation.matrix(shifted_potential)
    scale = jax.lax.stop_gradient(jax.lax.rsqrt(abs(matrix).max(axis=0)))
    matrix = scale[:, None] * matrix * scale
    factors = jax.scipy.linalg.lu_factor(jax.lax.stop_gradient(matrix))

    def solve(source: Float[Array, " node"]) -> Float[Array, " r"]:
        nodes = jax.lax.custom_linear_solve(
            lambda x: jnp.dot(matrix, x),
            scale * source,
            lambda _, b: jax.scipy.linalg.lu_solve(factors, b),
            symmetric=True,
        )
        return node_matrix(len(shifted_potential)) @ (scale * nodes)

    return solve
