"""A collinear functional, applied to a magnetisation m of any direction.

It sees n and |m|, and the gradient invariants of Scalmani and Frisch, J. Chem. Theory Comput. 8, 2193 (2012):
|grad n|^2, sum_i |grad m_i|^2 and the length of a = grad n . grad m. They give |a| the sign of a . m. Here the two
signs are averaged with the weights (1 +- cos(a, m)) / 2. That is exact for collinear m, and smooth where m vanishes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.numerics.spin import magnetisation
from jlapw.xc.functionals import DENSITY_FLOOR

_SMALLEST = 3e-6**2  # of (|m| / n)^2, which keeps the square roots smooth


def invariants(values: Float[Array, "4 component *point"]) -> Float[Array, "invariant *point"]:
    """n and m . m; for a GGA also the two squared gradients, a . a and a . m."""
    n = values[0] + values[1]
    m = magnetisation(values)
    local: list[Any] = [n[0], sum(m[:, 0] ** 2)]
    if len(n) == 1:
        return jnp.stack(local)
    a: Any = sum(n[i] * m[:, i] for i in range(1, 4))
    of_m = sum(x**2 for row in m for x in row[1:])
    return jnp.stack([*local, sum(n[1:] ** 2), of_m, sum(a**2), sum(a * m[:, 0])])


def at_a_point(xc: Any, invariants: Float[Array, " invariant"]) -> Float[Array, "1"]:
    """The energy per volume, from `invariants`. The collinear functional gets n_up, n_down = (n +- |m|) / 2 and

        sigma = (A + B + 2 s |a|, A - B, A + B - 2 s |a|) / 4,

    with A = |grad n|^2, B = sum_i |grad m_i|^2, and each sign s in turn.
    """
    n = jnp.maximum(invariants[0], 2 * DENSITY_FLOOR)
    moment = jnp.sqrt(invariants[1] + _SMALLEST * n**2)
    density = jnp.maximum(jnp.stack([n + moment, n - moment]) / 2, DENSITY_FLOOR)
    if len(invariants) == 2:
        return xc(density, jnp.zeros(3))[None]
    of_n, of_m, square, along = invariants[2:]
    cross = jnp.sqrt(square + _SMALLEST * (of_n**2 + 1e-2 * n**5))

    def with_sign(sign: Array) -> Array:
        up, down = (jnp.maximum(of_n + of_m + 2 * each * sign * cross, 0) for each in (1, -1))
        return (1 + sign * along / (moment * cross)) / 2 * xc(density, jnp.stack([up, of_n - of_m, down]) / 4)

    first, second = jax.vmap(with_sign)(jnp.array([1.0, -1.0]))
    return (first + second)[None]
