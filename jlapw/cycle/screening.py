"""A Kerker-type preconditioner that acts in the spheres, and the metric of density residuals.

Kerker's model screens everywhere alike, which fails for slabs and insulators. Here each atom has two
reservoirs of charge, its frontier shell and a shell around its sphere, each with its own density of states
N at the Fermi level. They respond to the potential phi of the residual as dq = -N (phi + J dq - mu), with J
their Coulomb matrix and mu set by neutrality. For a uniform metal and small G this is G^2 / (G^2 + 4 pi N).

Kerker, Phys. Rev. B 23, 3082 (1981).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.species import SCREENING_WIDTH
from jlapw.numerics.factorisations import lu_solver
from jlapw.potential.electrostatics import coulomb_energy
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry

_LOCAL_WEIGHT = 1.0  # of int n^2 beside the Coulomb energy, in hartree bohr^3
_INSULATOR_DOS = 2.0  # states per hartree that stand for transitions across a gap


def hartree_potential(geometry: Geometry, residual: Field) -> Field:
    """dE_H/dn of a residual, from its spheres and its waves within 2 K_max: the bands' density has no others."""

    def energy(n: Field) -> Float[Array, ""]:
        return coulomb_energy(geometry, Field(n.spheres, geometry.long_waves(n.waves)), nuclei=False)

    return jax.grad(energy)(residual.total())


def metric_times(geometry: Geometry, residual: Field, hartree: Field) -> Field:
    """M R, for the metric R . M R = int int R R' / |r - r'| + _LOCAL_WEIGHT int (n^2 + |m|^2), in hartree.

    n and m are the residual's charge and magnetisation. The terms' variables add their own metrics.
    """

    def square(n: Field) -> Float[Array, ""]:
        cell = geometry.volume / geometry.grid_weights.size
        between = jnp.sum((geometry.to_grid(n.waves) * geometry.grid_weights) ** 2) / cell
        return (between + jnp.sum(n.spheres**2 * geometry.radial_weights[:, None])) / 2

    spins = len(residual.waves)
    local = jax.grad(square)(residual.with_terms({})) * (_LOCAL_WEIGHT * min(spins, 2))
    if spins == 4:  # up-down and down-up
        local = jax.tree.map(lambda x: jnp.concatenate([x[:2], 2 * x[2:]]), local)
    terms = {name: jax.tree.map(jnp.multiply, x, x.metric(geometry)) for name, x in residual.terms.items()}
    return hartree.repeated(spins) + local.with_terms(terms)


class Screening(NamedTuple):
    geometry: Geometry
    forms: Float[Array, "species coupled"]  # of the outer reservoirs
    response: Float[Array, "reservoir reservoir"]  # -(1 + chi J)^-1 chi

    def _density(self, charges: Float[Array, " reservoir"]) -> Field:
        inner, outer = charges.reshape(2, -1, 1)
        basis = self.geometry.basis
        waves = self.geometry.superpose_shapes(outer, self.forms[:, None])
        return self.geometry.field(waves, inner * basis.tables.frontier[basis.kinds])

    def charge(self, potential: Field) -> Field:
        """The density that would screen a potential. Neither has a spin axis."""
        no_charges = jnp.zeros(len(self.response))
        potentials = jax.grad(lambda charges: potential.dot(self._density(charges)))(no_charges)
        return self._density(self.response @ potentials)

    def precondition(self, residual: Field, hartree: Field) -> Field:
        return residual + self.charge(hartree).shared(len(residual.waves))


def build_screening(
    geometry: Geometry, sphere_dos: Float[Array, " atom"], total_dos: Float[Array, ""]
) -> Screening:
    """The response dq = -(1 + chi J)^-1 chi phi of the reservoirs, from densities of states per hartree.

    chi = diag(N) - N N^T / sum N conserves the charge. The outer reservoirs share the states that lie in no sphere.
    """
    basis = geometry.basis
    count = basis.waves.coupled
    x = basis.tables.radius[:, None] * jnp.linalg.norm(geometry.g[:count], axis=1)
    gaussian = jnp.exp(-((SCREENING_WIDTH * x) ** 2) / 2) * basis.waves.coupled_mask
    shell = gaussian * jnp.sinc(x / np.pi)

    scale = jnp.sqrt(geometry.coulomb * geometry.multiplicity / geometry.volume)[:count]
    on_site = basis.tables.frontier_repulsion[basis.kinds]
    coulomb = jnp.diag(jnp.concatenate([on_site, 0 * on_site]))
    coulomb += geometry.expansion.overlaps(basis.kinds, jnp.stack([gaussian, shell]) * scale)

    between = jnp.maximum(total_dos - sphere_dos.sum(), 0) / len(sphere_dos)
    dos = jnp.concatenate([sphere_dos, between + 0 * sphere_dos]) + _INSULATOR_DOS
    chi = jnp.diag(dos) - jnp.outer(dos, dos) / dos.sum()
    return Screening(geometry, shell, -lu_solver(jnp.eye(len(dos)) + chi @ coulomb)(chi))
