"""An exchange potential that has no energy: that of Becke and Johnson, as modified by Tran and Blaha."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.numerics.advice import warn
from jlapw.numerics.harmonics import degrees
from jlapw.potential.exchange_correlation import point_invariants, point_values, point_weights
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import PotentialTerm, Terms
from jlapw.runtime.arguments import is_concrete
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.vacuum import OPEN_GAP, vacua
from jlapw.terms.kinetic_density import TAU
from jlapw.xc.functionals import has_energy

_DENSITY_FLOOR = 1e-7  # electrons per bohr^3: below this, ratios of Fourier sums are noise


def laplacian(geometry: Geometry, field: Field) -> Field:
    """-G^2 f_G between the spheres. Inside, with x = ln r, (d2f/dx2 + df/dx - L (L + 1) f) / r^2 for each f_LM."""
    r, _, derivative = geometry.basis.species(geometry.basis.kinds).mesh
    l = degrees(geometry.basis.lmax_potential)[:, None]

    def by_log_r(values: Array) -> Array:
        return jnp.einsum("salq,arq->salr", values, derivative) * r[:, None]

    slope = by_log_r(field.spheres)
    spheres = (by_log_r(slope) + slope - l * (l + 1) * field.spheres) / r[:, None] ** 2
    return Field(spheres, -jnp.sum(geometry.g**2, axis=1) * field.waves)


class BeckeJohnson(PotentialTerm):
    xc: Any
    marker: ClassVar = "bare_exchange"
    lacks: ClassVar = {
        "energy": "The modified Becke-Johnson potential has no energy, and so no forces or stress. Use it for "
        'bands and gaps, and another functional, such as xc="pbe" or "r2scan", for energies.'
    }

    @classmethod
    def of(cls, model: Model) -> Terms:
        return () if has_energy(model.xc) else (cls(model.xc),)

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        if is_concrete(crystal) and vacua(crystal).widths[0] > OPEN_GAP:
            warn(
                "mBJ's mixing is a mean over the cell, so with a vacuum its gap has no meaning: use r2scan here."
            )

    def bare_potential(self, geometry: Geometry, density: Field) -> Float[Array, "spin point"]:
        """v_x = c v_BR + (3 c - 2) v_tau of `xc/becke_johnson.py`, in hartree, on the points of the quadrature.

        The upper bound on tau keeps tau / n finite where the density is only noise.
        """
        spins = len(density.waves)
        invariants = point_invariants(geometry, True, density)
        share = spins / 2
        n = jnp.hypot(share * invariants[:spins], _DENSITY_FLOOR)
        sigma = share**2 * invariants[spins::2]
        curvature = share * point_values(geometry, laplacian(geometry, density))
        tau = jnp.clip(share * point_values(geometry, density.terms[TAU]), 0, 1e3 * n + sigma / n)
        gradient = jnp.mean(jnp.sqrt(sigma + 1e-30) / n, axis=0)  # |grad n| / n
        c = self.xc.mixing(gradient @ point_weights(geometry) / geometry.volume)
        hole, screening = self.xc.exchange_parts(n, sigma, curvature, tau)
        return c * hole + (3 * c - 2) * screening
