"""The exchange-correlation energy, by quadrature in the spheres and on the FFT grid between them."""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import BasisArrays
from jlapw.numerics.harmonics import angular_rule, angular_tables
from jlapw.numerics.pointwise import pointwise
from jlapw.numerics.schedule import ONE_BY_ONE, Schedule
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.xc import noncollinear
from jlapw.xc.functionals import DENSITY_FLOOR, uses_gradient, uses_tau

# The density, the Cartesian points, and their weights.
Quadrature = tuple[Float[Array, "spin point"], Float[Array, "point 3"], Float[Array, " point"]]


def _invariants(values: Float[Array, "spin component *point"]) -> Float[Array, "invariant *point"]:
    """The density of each spin and, for a GGA, the products of their gradients."""
    spins, components = values.shape[:2]
    if spins == 4:
        return noncollinear.invariants(values)
    pairs = combinations_with_replacement(range(spins), 2) if components > 1 else ()
    sigma = [sum(values[a, i] * values[b, i] for i in range(1, components)) for a, b in pairs]
    return jnp.stack([*values[:, 0], *sigma])


def _at_a_point(xc: Any, invariants: Float[Array, " invariant"], spins: int) -> Float[Array, "1"]:
    """The energy per volume. Without spin, each spin gets n / 2, |grad n|^2 / 4 and tau / 2."""
    if spins == 4:
        return noncollinear.at_a_point(xc, invariants)
    density = invariants[:spins]
    sigma = invariants[spins:]
    tau = []
    if uses_tau(xc):
        tau = [jnp.broadcast_to(sigma[-spins:], 2) * (spins / 2)]
        sigma = sigma[:-spins]
    if spins == 1:
        density = jnp.concatenate([density / 2] * 2)
        sigma = jnp.concatenate([sigma / 4] * 3)
    return xc(jnp.maximum(density, DENSITY_FLOOR), sigma if sigma.size else jnp.zeros(3), *tau)[None]


def _energies(
    schedule: Schedule, xc: Any, invariants: Float[Array, "invariant point"], spins: int
) -> Float[Array, " point"]:
    return pointwise(xc, invariants, function=partial(_at_a_point, spins=spins), schedule=schedule)[0]


def energy_density(
    xc: Any, values: Float[Array, "spin component point"], schedule: Schedule = ONE_BY_ONE, tau: Any = None
) -> Float[Array, " point"]:
    """`values` holds the density and, for a GGA, its three gradient components."""
    invariants = _invariants(values) if tau is None else jnp.concatenate([_invariants(values), tau])
    return _energies(schedule, xc, invariants, len(values))


def interstitial_values(
    geometry: Geometry, gradient: bool, waves: Float[Array, "spin 2 g"]
) -> Float[Array, "spin component point"]:
    """On the FFT grid: the values and, with `gradient`, the three components of the gradient, from i G f_G."""
    components = waves[:, None]
    if gradient:
        times_i = jnp.stack([-waves[:, 1], waves[:, 0]], axis=1)
        components = jnp.concatenate([components, times_i[:, None] * geometry.g.T[:, None]], axis=1)
    return geometry.to_grid(components).reshape(*components.shape[:2], -1)


def _angular_degree(basis: BasisArrays) -> int:
    """Exact for a product of two fields, with room for the functional's further powers."""
    return 2 * basis.lmax_potential + 7


def _angular_tables(basis: BasisArrays) -> tuple[np.ndarray, np.ndarray]:
    return angular_tables(basis.lmax_potential, _angular_degree(basis))


def _sphere_values(
    basis: BasisArrays, gradient: bool, spheres: Float[Array, "spin atom LM r"]
) -> Float[Array, "spin component point"]:
    """On radial times angular points: the values and, with `gradient`, d/dr and the two tangential derivatives."""
    spheres = spheres[:, basis.symmetry.sites]
    harmonics = _angular_tables(basis)[0]
    parts = spheres[None]
    tables = harmonics[:1]
    if gradient:
        r, _, derivative = basis.species(basis.kinds[basis.symmetry.sites]).mesh
        slope = jnp.einsum("salq,arq->salr", spheres, derivative)
        over_r = spheres / r[:, None]
        parts = jnp.stack([spheres, slope, over_r, over_r])
        tables = harmonics[[0, 0, 1, 2]]
    values = jnp.einsum("csalr,cln->scarn", parts, tables)
    return values.reshape(*values.shape[:2], -1)


def _both_regions(geometry: Geometry, gradient: bool, field: Field) -> tuple[Array, Array]:
    basis = geometry.basis
    between = geometry.grid_points.values(basis, interstitial_values(geometry, gradient, field.waves))
    return _sphere_values(basis, gradient, field.spheres), between


def point_values(geometry: Geometry, field: Field) -> Float[Array, "spin point"]:
    """On the points of the quadrature."""
    return jnp.concatenate([values[:, 0] for values in _both_regions(geometry, False, field)], axis=1)


def point_invariants(geometry: Geometry, gradient: bool, density: Field) -> Float[Array, "invariant point"]:
    regions = _both_regions(geometry, gradient, density)
    return jnp.concatenate([_invariants(values) for values in regions], axis=1)


def point_weights(geometry: Geometry) -> Float[Array, " point"]:
    """The volumes of the quadrature's points, in bohr^3: those of the spheres, then those of the grid.

    One atom or point stands for all that are equivalent to it, so a gradient holds once it is symmetrised.
    """
    symmetry = geometry.basis.symmetry
    radial = geometry.radial_weights[symmetry.sites] * symmetry.site_counts[:, None]
    inside = radial[..., None] * _angular_tables(geometry.basis)[1]
    between = geometry.grid_points.weights(geometry.basis, geometry.grid_weights.ravel())
    return jnp.concatenate([inside.ravel(), between])


def weighted(geometry: Geometry, values: Float[Array, "spin point"], like: Field) -> Field:
    """The field whose `dot` with a density is the integral of their product."""
    weights = values * point_weights(geometry)
    return jax.grad(lambda n: jnp.vdot(weights, point_values(geometry, n)))(like.with_terms({}))


def quadrature(geometry: Geometry, density: Field) -> Quadrature:
    """The density, the points and the weights in every sphere and on the grid, for an integrand of any symmetry."""
    basis = geometry.basis
    harmonics, angular = _angular_tables(basis)
    inside = jnp.einsum("salr,ln->sarn", density.spheres, harmonics[0]).reshape(len(density.waves), -1)
    offsets = basis.tables.mesh.r[basis.kinds][..., None, None] * angular_rule(_angular_degree(basis))[0]
    axes = jnp.meshgrid(*(jnp.arange(n) / n for n in basis.waves.grid), indexing="ij")
    grid = (jnp.stack(axes, axis=-1).reshape(-1, 3) + basis.origin) @ geometry.crystal.cell
    values = jnp.concatenate([inside, interstitial_values(geometry, False, density.waves)[:, 0]], axis=1)
    points = jnp.concatenate([(geometry.crystal.positions[:, None, None] + offsets).reshape(-1, 3), grid])
    volumes = geometry.radial_weights[..., None] * angular
    return values, points, jnp.concatenate([volumes.ravel(), geometry.grid_weights.ravel()])


def xc_energy(geometry: Geometry, xc: Any, density: Field, tau: Field | None = None) -> Float[Array, ""]:
    """E_xc = int e(n, grad n, tau). Only a meta-GGA gets `tau`."""
    invariants = point_invariants(geometry, uses_gradient(xc), density)
    if tau is not None:
        invariants = jnp.concatenate([invariants, point_values(geometry, tau)])
    return _energies(geometry.schedule, xc, invariants, len(density.waves)) @ point_weights(geometry)
