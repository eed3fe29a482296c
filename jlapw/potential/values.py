"""The potential as values, for output. The cycle needs only its weighted form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.numerics.harmonics import Y00, degrees
from jlapw.numerics.radial_mesh import node_matrix
from jlapw.potential.electrostatics import confined_potential, pseudodensity
from jlapw.potential.exchange_correlation import energy_density, interstitial_values, xc_energy
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.system.model import Model


def surface_potential(
    geometry: Geometry, density: Field
) -> tuple[Float[Array, "2 g"], Float[Array, "atom LM"]]:
    """The electrostatic potential between the spheres, and on their surfaces. `density` has no spin axis."""
    waves = pseudodensity(geometry, density).waves * geometry.coulomb
    return waves, geometry.spheres_from_waves(waves)[..., -1]


def _electrostatic(geometry: Geometry, density: Field) -> Field:
    atoms, l = geometry.basis.species(geometry.basis.kinds), degrees(geometry.basis.lmax_potential)
    r, radius = atoms.mesh.r, atoms.radius[:, None]
    waves, surface = surface_potential(geometry, density)
    spheres = (
        confined_potential(geometry, density.spheres)
        + surface[..., None] * (r / radius)[:, None] ** l[:, None]
    )
    return Field(spheres.at[:, 0].add(-atoms.z[:, None] * (1 / r - 1 / radius) / Y00), waves)


def _exchange_correlation(geometry: Geometry, model: Model, density: Field) -> Field:
    """The gradient of E_xc with its weights taken out, and without a GGA's surface term."""
    weighted = symmetrise(
        geometry.basis, jax.grad(lambda n: xc_energy(geometry, model.xc, n))(density)
    ).spheres
    nodes = node_matrix(weighted.shape[-1])
    values = weighted @ nodes / (geometry.radial_weights @ nodes)[:, None]
    # The end nodes hold those terms: copy the second, and extrapolate linearly to the last.
    values = jnp.concatenate(
        [values[..., 1:2], values[..., 1:-1], 1.43 * values[..., -2:-1] - 0.43 * values[..., -3:-2]], axis=-1
    )
    whole_cell = jax.grad(
        lambda waves: energy_density(
            model.xc, interstitial_values(geometry, model.xc, waves), geometry.schedule
        ).mean()
    )
    return Field(values @ nodes.T, geometry.unweighted(whole_cell(density.waves)))


def potential_values(geometry: Geometry, model: Model | None, density: Field) -> Field:
    """For each spin; only the electrostatic part, in one channel, if `model` is None."""
    electrostatic = _electrostatic(geometry, density.total())
    if model is None:
        return electrostatic.repeated(1)
    return electrostatic.repeated(model.spins) + _exchange_correlation(geometry, model, density)
