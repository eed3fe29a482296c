"""Solutions of (H - e S) g = source on a radial mesh, in traced code."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.numerics.radial_mesh import node_matrix


def resolvent(
    equation: RadialEquation, shifted_potential: Float[Array, " r"]
) -> Callable[[Float[Array, " node"]], Float[Array, " r"]]:
    """Factorises once for V - e. The slope at the outer radius is zero, unless the source sets it."""
    fixed, nodes = jax.lax.stop_gradient(shifted_potential), node_matrix(len(shifted_potential))
    matrix = equation.matrix(fixed)
    scale = jax.lax.rsqrt(abs(matrix).max(axis=0))
    matrix = scale[:, None] * matrix * scale
    factors = jax.scipy.linalg.lu_factor(matrix)

    def times(x: Float[Array, " node"]) -> Float[Array, " node"]:
        """The second term is zero. It carries the derivative, at less cost than the matrix would."""
        return matrix @ x + scale * equation.potential_times(shifted_potential - fixed, nodes @ (scale * x))

    def solve(source: Float[Array, " node"]) -> Float[Array, " r"]:
        x = jax.lax.custom_linear_solve(
            times, scale * source, lambda _, b: jax.scipy.linalg.lu_solve(factors, b), symmetric=True
        )
        return nodes @ (scale * x)

    return solve
