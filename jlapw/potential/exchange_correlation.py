"""The exchange-correlation energy, by quadrature in the spheres and on the FFT grid between them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.numerics.harmonics import angular_tables
from jlapw.numerics.recompute import recomputed
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry

DENSITY_FLOOR = 1e-12  # for each spin


def _uses_gradient(xc: Any) -> bool:
    return getattr(xc, "uses_gradient", True)


def energy_density(xc: Any, values: Float[Array, "spin component point"]) -> Float[Array, " point"]:
    """`values` holds the density and, for a GGA, its three gradient components."""
    up, down = (values[0] / 2,) * 2 if len(values) == 1 else values
    density = jnp.maximum(jnp.stack([up[0], down[0]]), DENSITY_FLOOR)
    sigma = [
        sum((a[i] * b[i] for i in range(1, len(a))), 0 * a[0])
        for a, b in ((up, up), (up, down), (down, down))
    ]
    return jax.vmap(xc, in_axes=1)(density, jnp.stack(sigma))


def interstitial_values(
    geometry: Geometry, xc: Any, waves: Float[Array, "spin 2 g"]
) -> Float[Array, "spin component point"]:
    components = waves[:, None]
    if _uses_gradient(xc):
        times_i = jnp.stack([-waves[:, 1], waves[:, 0]], axis=1)
        components = jnp.concatenate([components, times_i[:, None] * geometry.g.T[:, None]], axis=1)
    return geometry.to_grid(components).reshape(*components.shape[:2], -1)


def xc_energy(geometry: Geometry, xc: Any, density: Field) -> Float[Array, ""]:
    basis = geometry.basis
    lmax = basis.settings.lmax_potential
    harmonics, angular_weights = angular_tables(lmax, 2 * lmax + 7)

    @recomputed
    def sphere(atom: tuple[Array, Array]) -> Float[Array, ""]:
        coefficients, kind = atom
        r, weights, derivative = basis.species(kind).mesh
        parts, tables = coefficients[:, None], harmonics[:1]
        if _uses_gradient(xc):
            parts = jnp.stack(
                [coefficients, coefficients @ derivative.T, coefficients / r, coefficients / r], axis=1
            )
            tables = harmonics[[0, 0, 1, 2]]
        values = jnp.einsum("sclr,cln->scrn", parts, tables)
        energies = energy_density(xc, values.reshape(*values.shape[:2], -1))
        return weights @ energies.reshape(len(r), -1) @ angular_weights

    between = (
        energy_density(xc, interstitial_values(geometry, xc, density.waves)) @ geometry.grid_weights.ravel()
    )
    return between + jax.lax.map(sphere, (density.spheres.swapaxes(0, 1), basis.kinds)).sum()
