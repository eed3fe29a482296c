"""The exchange-correlation energy, by quadrature in the spheres and on the FFT grid between them."""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.numerics.harmonics import angular_tables
from jlapw.numerics.pointwise import pointwise
from jlapw.numerics.schedule import ONE_BY_ONE, Schedule
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.xc.functionals import uses_gradient

DENSITY_FLOOR = 1e-12  # for each spin


def _invariants(values: Float[Array, "spin component *point"]) -> Float[Array, "invariant *point"]:
    """The density of each spin and, for a GGA, the products of their gradients."""
    spins, components = values.shape[:2]
    pairs = combinations_with_replacement(range(spins), 2) if components > 1 else ()
    sigma = [sum(values[a, i] * values[b, i] for i in range(1, components)) for a, b in pairs]
    return jnp.stack([*values[:, 0], *sigma])


def _at_a_point(xc: Any, invariants: Float[Array, " invariant"], spins: int) -> Float[Array, "1"]:
    density, sigma = invariants[:spins], invariants[spins:]
    if spins == 1:
        density, sigma = jnp.concatenate([density / 2] * 2), jnp.concatenate([sigma / 4] * 3)
    return xc(jnp.maximum(density, DENSITY_FLOOR), sigma if sigma.size else jnp.zeros(3))[None]


def _energies(
    schedule: Schedule, xc: Any, invariants: Float[Array, "invariant point"], spins: int
) -> Float[Array, " point"]:
    return pointwise(xc, invariants, function=partial(_at_a_point, spins=spins), schedule=schedule)[0]


def energy_density(
    xc: Any, values: Float[Array, "spin component point"], schedule: Schedule = ONE_BY_ONE
) -> Float[Array, " point"]:
    """`values` holds the density and, for a GGA, its three gradient components."""
    return _energies(schedule, xc, _invariants(values), len(values))


def interstitial_values(
    geometry: Geometry, xc: Any, waves: Float[Array, "spin 2 g"]
) -> Float[Array, "spin component point"]:
    components = waves[:, None]
    if uses_gradient(xc):
        times_i = jnp.stack([-waves[:, 1], waves[:, 0]], axis=1)
        components = jnp.concatenate([components, times_i[:, None] * geometry.g.T[:, None]], axis=1)
    return geometry.to_grid(components).reshape(*components.shape[:2], -1)


def _sphere_values(
    basis: Basis, xc: Any, spheres: Float[Array, "spin site LM r"], harmonics: Float[np.ndarray, "3 LM n"]
) -> Float[Array, "spin component point"]:
    parts, tables = spheres[None], harmonics[:1]
    if uses_gradient(xc):
        r, _, derivative = basis.species(basis.kinds[basis.symmetry.sites]).mesh
        slope, over_r = jnp.einsum("salq,arq->salr", spheres, derivative), spheres / r[:, None]
        parts, tables = jnp.stack([spheres, slope, over_r, over_r]), harmonics[[0, 0, 1, 2]]
    values = jnp.einsum("csalr,cln->scarn", parts, tables)
    return values.reshape(*values.shape[:2], -1)


def xc_energy(geometry: Geometry, xc: Any, density: Field) -> Float[Array, ""]:
    """One atom stands for all that are equivalent to it, so the gradient holds once it is symmetrised."""
    lmax, symmetry = geometry.basis.lmax_potential, geometry.basis.symmetry
    harmonics, angular_weights = angular_tables(lmax, 2 * lmax + 7)
    inside = _sphere_values(geometry.basis, xc, density.spheres[:, symmetry.sites], harmonics)
    between = interstitial_values(geometry, xc, density.waves)
    invariants = jnp.concatenate([_invariants(inside), _invariants(between)], axis=1)
    radial_weights = geometry.radial_weights[symmetry.sites] * symmetry.site_counts[:, None]
    weights = [(radial_weights[..., None] * angular_weights).ravel(), geometry.grid_weights.ravel()]
    return _energies(geometry.schedule, xc, invariants, len(density.waves)) @ jnp.concatenate(weights)
