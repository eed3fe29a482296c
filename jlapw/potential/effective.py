"""The energy of a density, and the Kohn-Sham potential as its gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.numerics.harmonics import Y00
from jlapw.potential.electrostatics import coulomb_energy
from jlapw.potential.exchange_correlation import xc_energy
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.system.model import Model


def density_energies(geometry: Geometry, model: Model, density: Field) -> Float[Array, "2"]:
    """The electrostatic and the exchange-correlation energy."""
    return jnp.stack([coulomb_energy(geometry, density.total()), xc_energy(geometry, model.xc, density)])


def effective_potential(geometry: Geometry, model: Model, density: Field) -> tuple[Field, Float[Array, "2"]]:
    """The potential, and `density_energies`. Symmetrising removes what the quadrature grids break."""
    energies, pull_back = jax.vjp(lambda n: density_energies(geometry, model, n), density)
    return symmetrise(geometry.basis, pull_back(jnp.ones(2))[0]), energies


def spherical_potential(geometry: Geometry, potential: Field) -> Float[Array, "spin atom r"]:
    """Values of the spherical average, for the radial equations.

    A GGA has a surface term on the last point, which cancels against the interstitial: it is left out.
    """
    values = Y00 * potential.spheres[:, :, 0] / geometry.radial_weights
    return jnp.concatenate([values[..., :-1], values[..., -2:-1]], axis=-1)
