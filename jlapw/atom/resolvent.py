"""Solutions of (H - e S) g = source on a radial mesh, in traced code."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.numerics.factorisations import lu_solver
from jlapw.numerics.radial_mesh import at_points


def resolvent(
    equation: RadialEquation, shifted_potential: Float[Array, " r"]
) -> Callable[[Float[Array, " node"]], Float[Array, " r"]]:
    """The function source -> (H - e S)^-1 source, from one LU factorisation. `shifted_potential` is V - e.

    The slope at the outer radius is zero, unless the source sets it. Rows and columns are scaled first, since they span
    many orders of magnitude.
    """
    fixed, stiffness = jax.lax.stop_gradient((shifted_potential, equation.stiffness))
    matrix = equation._replace(stiffness=stiffness).matrix(fixed)
    d_stiffness = None if stiffness is None else equation.stiffness - stiffness
    scale = jax.lax.rsqrt(abs(matrix).max(axis=0))
    matrix = scale[:, None] * matrix * scale
    solve_scaled = lu_solver(matrix)

    def times(x: Float[Array, " node"]) -> Float[Array, " node"]:
        """The second term is zero. It carries the derivative, at less cost than the matrix would."""
        change = equation.potential_times(shifted_potential - fixed, at_points(scale * x), d_stiffness)
        return matrix @ x + scale * change

    def solve(source: Float[Array, " node"]) -> Float[Array, " r"]:
        x = jax.lax.custom_linear_solve(
            times, scale * source, lambda _, b: solve_scaled(b[:, None])[:, 0], symmetric=True
        )
        return at_points(scale * x)

    return solve
