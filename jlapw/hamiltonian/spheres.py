"""Between a sphere's matrices, whose rows are radial functions times Y_lm, and its fields."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.basis.layout import Layout
from jlapw.numerics.harmonics import degrees
from jlapw.numerics.tasks import map_leading


def spherical_rows(
    layout: Layout, matrix: Float[Array, "*n function function"]
) -> Float[Array, "*n row row"]:
    """A matrix between radial functions, times delta_{lm,l'm'}."""
    function, lm = layout.rows
    return matrix[..., function, :][..., function] * (jnp.asarray(lm)[:, None] == lm)


def _products(
    basis: Basis, components: Float[Array, "component function r"]
) -> list[tuple[Float[Array, "function function r"], Float[np.ndarray, " LM"]]]:
    """The radial parts of a product of two basis functions, each with its factor for every L.

    The small component has an angular part, as grad Y_l . grad Y_l' = [l(l+1) + l'(l'+1) - L(L+1)] / 2 Y_l Y_l'.
    """
    l, big_l = basis.layout.functions[0], degrees(basis.settings.lmax_potential)
    large, *small = (part[:, None] * part for part in components)
    if not small:
        return [(large, np.ones(len(big_l)))]
    mean = ((l * (l + 1))[:, None] + l * (l + 1)) / 2
    return [
        (large + small[0] + mean[..., None] * small[1], np.ones(len(big_l))),
        (small[1], -big_l * (big_l + 1) / 2),
    ]


def _row_gaunt(basis: Basis) -> Float[Array, "row row LM"]:
    lm = basis.layout.rows[1]
    return basis.gaunt[lm][:, lm]


def potential_matrices(
    basis: Basis,
    components: Float[Array, "spin atom component function r"],
    potential: Float[Array, "spin atom LM r"],
) -> Float[Array, "spin atom row row"]:
    """V_ij = sum_LM Gaunt(i, j, LM) int u_i u_j V_LM."""
    function, gaunt = basis.layout.rows[0], _row_gaunt(basis)

    @jax.checkpoint
    def one_sphere(parts: Array, weighted: Array) -> Array:
        integrals = jnp.asarray(
            sum(product @ (weighted.T * factor) for product, factor in _products(basis, parts))
        )
        return jnp.sum(gaunt * integrals[function][:, function], axis=-1)

    return map_leading(one_sphere, 2, components, potential)


def sphere_densities(
    basis: Basis,
    components: Float[Array, "spin atom component function r"],
    matrices: Float[Array, "spin atom row row"],
) -> Float[Array, "spin atom LM r"]:
    """n_LM = sum_ij D_ij Gaunt(i, j, LM) u_i u_j: the adjoint of `potential_matrices`."""
    function, gaunt = basis.layout.rows[0], _row_gaunt(basis)
    members = jax.nn.one_hot(function, components.shape[-2], axis=0)

    @jax.checkpoint
    def one_sphere(parts: Array, matrix: Array) -> Array:
        half = jnp.tensordot(members, gaunt * matrix[..., None], 1)
        pairs = jnp.einsum("gj,fjl->lfg", members, half)
        return jnp.asarray(
            sum(
                factor[:, None] * jnp.tensordot(pairs, product) for product, factor in _products(basis, parts)
            )
        )

    return map_leading(one_sphere, 2, components, matrices)
