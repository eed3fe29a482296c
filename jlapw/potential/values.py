"""The potential as values, for output. The cycle needs only its weighted form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.numerics.harmonics import Y00, degrees
from jlapw.numerics.radial_mesh import node_matrix
from jlapw.potential.effective import bare_potentials
from jlapw.potential.electrostatics import confined_potential, field_energy, pseudodensity
from jlapw.potential.exchange_correlation import energy_density, interstitial_values, weighted, xc_energy
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import Terms, kinetic_part
from jlapw.system.model import Model
from jlapw.xc.functionals import uses_gradient


def surface_potential(
    geometry: Geometry, density: Field, terms: Terms = ()
) -> tuple[Float[Array, "2 g"], Float[Array, "atom LM"]]:
    """The electrostatic potential between the spheres, and on their surfaces. `density` has no spin axis."""
    charge = pseudodensity(geometry, geometry.with_background(density)).waves
    external = jax.grad(lambda x: field_energy(geometry, terms, x))(charge)
    waves = charge * geometry.coulomb + geometry.unweighted(external) / geometry.volume
    return waves, geometry.spheres_from_waves(waves)[..., -1]


def _electrostatic(geometry: Geometry, density: Field, terms: Terms) -> Field:
    """In a sphere, V_LM = (g n)_LM + V_LM(R) (r / R)^L, plus the nucleus's -Z (1/r - 1/R). See `electrostatics.py`."""
    atoms = geometry.basis.species(geometry.basis.kinds)
    l = degrees(geometry.basis.lmax_potential)
    r = atoms.mesh.r
    radius = atoms.radius[:, None]
    waves, surface = surface_potential(geometry, density, terms)
    spheres = confined_potential(geometry, geometry.with_background(density).spheres)
    spheres += surface[..., None] * (r / radius)[:, None] ** l[:, None]
    return Field(spheres.at[:, 0].add(-geometry.nuclear_charges[:, None] * (1 / r - 1 / radius) / Y00), waves)


def _exchange_correlation(geometry: Geometry, model: Model, density: Field, terms: Terms) -> Field:
    """The gradient of E_xc with its weights taken out, and without a GGA's surface term.

    Of a meta-GGA this is the multiplicative part alone.
    """
    xc = model.xc
    potential = jax.grad(lambda n: xc_energy(geometry, xc, n, kinetic_part(terms, n)))(density)
    bare = bare_potentials(geometry, density, terms)
    potential = sum((weighted(geometry, each, density) for each in bare), potential)
    spheres = symmetrise(geometry.basis, potential, potential=True).spheres
    nodes = node_matrix(spheres.shape[-1])
    values = spheres @ nodes / (geometry.radial_weights @ nodes)[:, None]
    # The end nodes hold those terms: copy the second, and extrapolate linearly to the last.
    last = 1.45 * values[..., -2:-1] - 0.45 * values[..., -3:-2]
    values = jnp.concatenate([values[..., 1:2], values[..., 1:-1], last], axis=-1)
    kinetic = kinetic_part(terms, density)
    tau = None if kinetic is None else interstitial_values(geometry, False, kinetic.waves)[:, 0]
    bare_on_grid = sum(each[:, -geometry.grid_weights.size :] for each in bare)

    def whole_cell(waves: Array) -> Array:
        on_grid = interstitial_values(geometry, uses_gradient(xc), waves)
        energies = energy_density(xc, on_grid, geometry.schedule, tau)
        return jnp.mean(energies + jnp.sum(bare_on_grid * on_grid[:, 0], axis=0))

    return Field(values @ nodes.T, geometry.unweighted(jax.grad(whole_cell)(density.waves)))


def potential_values(geometry: Geometry, model: Model | None, density: Field, terms: Terms = ()) -> Field:
    """For each spin component; only the electrostatic part, in one, if `model` is None."""
    electrostatic = _electrostatic(geometry, density.total(), terms)
    if model is None:
        return electrostatic.repeated(1)
    return electrostatic.repeated(len(density.waves)) + _exchange_correlation(geometry, model, density, terms)
