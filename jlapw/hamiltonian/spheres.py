"""Between a sphere's matrices, whose rows are radial functions times Y_lm, and its fields."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jlapw.basis.basis import BasisArrays
from jlapw.basis.layout import Layout
from jlapw.numerics.harmonics import degrees, gaunt
from jlapw.numerics.products import real_times, take
from jlapw.potential.geometry import Geometry

Components = Float[Array, "spin atom component function r"]  # of `RadialFunctions`
Harmonics = Float[Array, "spin atom LM r"]  # of a field
Matrices = Float[Array, "spin atom row row"]


def spherical_rows(
    layout: Layout, matrix: Float[Array, "*n function function"]
) -> Float[Array, "*n row row"]:
    """A matrix between radial functions, times delta_{lm,l'm'}."""
    function, lm = layout.rows
    return matrix[..., function, :][..., function] * (jnp.asarray(lm)[:, None] == lm)


class SphereOverlap(NamedTuple):
    """S within the spheres. Most of it is zero, yet one dense product is quicker than many small kernels."""

    matrices: Float[Array, "*spin atom row row"]

    def times(self, rows: Inexact[Array, "atom row n"]) -> Inexact[Array, "atom row n"]:
        return real_times(self.matrices, rows)


def sphere_overlap(layout: Layout, overlap: Float[Array, "*spin atom function function"]) -> SphereOverlap:
    return SphereOverlap(spherical_rows(layout, overlap))


def _products(
    basis: BasisArrays, components: Float[Array, "component function r"], others: Array | None
) -> list[tuple[Float[Array, "function function r"], Float[np.ndarray, " LM"]]]:
    """The radial parts of a product of two basis functions, each with its factor for every L.

    The small component has an angular part, as grad Y_l . grad Y_l' = [l(l+1) + l'(l'+1) - L(L+1)] / 2 Y_l Y_l'.
    """
    l = basis.layout.functions[0]
    big_l = degrees(basis.lmax_potential)
    large, *small = (a[:, None] * b for a, b in zip(components, components if others is None else others))
    if not small:
        return [(large, np.ones(len(big_l)))]
    mean = ((l * (l + 1))[:, None] + l * (l + 1)) / 2
    radial = large + small[0] + mean[..., None] * small[1]
    return [(radial, np.ones(len(big_l))), (small[1], -big_l * (big_l + 1) / 2)]


@cache
def _couplings(layout: Layout, lmax_potential: int) -> Int[np.ndarray, "3 coupling"]:
    """Each nonzero Gaunt(i, j, LM), as its flat place in [lm, lm, LM], [row, row] and [function, function, LM]."""
    function, lm = layout.rows
    table = gaunt(layout.lmax, lmax_potential)
    i, j, field = np.nonzero((table != 0)[lm][:, lm])
    in_table = np.ravel_multi_index((lm[i], lm[j], field), table.shape)
    in_radial = (function[i] * layout.functions.shape[1] + function[j]) * table.shape[2] + field
    return np.array([in_table, i * len(lm) + j, in_radial], dtype=np.int32)


def _couple(
    numbers: Array, values: Array, origins: np.ndarray, targets: np.ndarray, shape: tuple[int, ...]
) -> Array:
    """A sparse matrix times the flattened `values`."""
    terms = numbers * take(values.ravel(), origins)
    total = jnp.zeros(int(np.prod(shape))).at[targets]
    return total.add(terms, mode="promise_in_bounds", wrap_negative_indices=False).reshape(shape)


def potential_matrices(
    geometry: Geometry, components: Components, potential: Harmonics, others: Components | None = None
) -> Matrices:
    """V_ij = sum_LM Gaunt(i, j, LM) int u_i u_j V_LM r^2 dr, in hartree. `others` are the u_j, if they differ.

    `potential` holds the radial weights already; see `Field`.
    """
    basis = geometry.basis
    places, rows, radial = _couplings(basis.layout, basis.lmax_potential)
    numbers = basis.gaunt.ravel()[places]
    count = basis.layout.rows.shape[1]

    @jax.checkpoint
    def one_sphere(parts: Array, weighted: Array, others: Array | None) -> Array:
        products = _products(basis, parts, others)
        integrals = jnp.asarray(sum(product @ (weighted.T * factor) for product, factor in products))
        return _couple(numbers, integrals, radial, rows, (count, count))

    return geometry.schedule.map_spheres(one_sphere, components, potential, others, item_bytes=32 * rows.size)


def sphere_densities(
    geometry: Geometry, components: Components, matrices: Matrices, others: Components | None = None
) -> Harmonics:
    """n_LM = sum_ij D_ij Gaunt(i, j, LM) u_i u_j: the adjoint of `potential_matrices`."""
    basis = geometry.basis
    places, rows, radial = _couplings(basis.layout, basis.lmax_potential)
    numbers = basis.gaunt.ravel()[places]
    shape = components.shape[-2], components.shape[-2], basis.gaunt.shape[2]

    @jax.checkpoint
    def one_sphere(parts: Array, matrix: Array, others: Array | None) -> Array:
        pairs = _couple(numbers, matrix, rows, radial, shape).transpose(2, 0, 1)
        products = _products(basis, parts, others)
        return jnp.asarray(sum(factor[:, None] * jnp.tensordot(pairs, each) for each, factor in products))

    return geometry.schedule.map_spheres(one_sphere, components, matrices, others, item_bytes=32 * rows.size)
