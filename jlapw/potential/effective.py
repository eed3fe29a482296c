"""The energy of a density, and the Kohn-Sham potential as its gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.numerics.harmonics import Y00
from jlapw.potential.electrostatics import coulomb_energy
from jlapw.potential.exchange_correlation import weighted, xc_energy
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import PotentialTerm, Terms, kinetic_part, of_kind
from jlapw.system.model import Model
from jlapw.xc.hybrid import semilocal


def density_energies(
    geometry: Geometry, model: Model, density: Field, terms: Terms = ()
) -> Float[Array, "2"]:
    """The electrostatic and the exchange-correlation energy, each with its terms."""
    xc = xc_energy(geometry, semilocal(model.xc), density, kinetic_part(terms, density))
    xc = sum((term.energy(geometry, density) for term in terms), xc)
    return jnp.stack([coulomb_energy(geometry, density.total(), terms=terms), xc])


def bare_potentials(geometry: Geometry, density: Field, terms: Terms) -> list[Float[Array, "spin point"]]:
    """The values of the terms' potentials that derive from no energy, such as mBJ's."""
    return [term.bare_potential(geometry, density) for term in of_kind(terms, PotentialTerm)]


def effective_potential(
    geometry: Geometry, model: Model, density: Field, terms: Terms = ()
) -> tuple[Field, Float[Array, "2"]]:
    """The potential, and `density_energies`. Symmetrising removes what the quadrature grids break."""
    energies, pull_back = jax.vjp(lambda n: density_energies(geometry, model, n, terms), density)
    potential = pull_back(jnp.ones(2))[0]
    for values in bare_potentials(geometry, density, terms):
        potential += weighted(geometry, values, density)
    return symmetrise(geometry.basis, potential, potential=True), energies


def spherical_stiffness(
    geometry: Geometry, potential: Field, terms: Terms
) -> Float[Array, "spin atom r"] | None:
    """The spherical average of W, if a term adds -div(W grad) / 2 to H."""
    stiffness = kinetic_part(terms, potential)
    return None if stiffness is None else spherical_potential(geometry, stiffness)


def spherical_potential(geometry: Geometry, potential: Field) -> Float[Array, "spin atom r"]:
    """Values of the spherical average, for the radial equations.

    A GGA has a surface term on the last point, which cancels against the interstitial: it is left out.
    """
    values = Y00 * potential.spheres[:, :, 0] / geometry.radial_weights
    return jnp.concatenate([values[..., :-1], values[..., -2:-1]], axis=-1)
