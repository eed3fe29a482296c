"""Silicon's lattice constant, with an error bar from an ensemble of functionals.

The ensemble is that of Mortensen et al., Phys. Rev. Lett. 95, 216401 (2005): theta + L x, with x standard normal.
To first order the spread is |L^T da/dtheta|, so one gradient replaces a relaxation for every member.
Schmitz, Ploumhans and Herbst (2025) find 0.121 angstrom in this way, with a pseudopotential made for PBE.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from ase.build import bulk
from ase.units import Bohr

import jlapw

THETA = jnp.array([1.0008, 0.1926, 1.8962])
L = jnp.array([[0.066, 0.055, -0.034], [-0.812, 0.206, 0.007], [1.996, 0.082, 0.004]])


class BEEF(eqx.Module):
    """PBE's correlation, and local exchange times sum_i theta_i (s / (1 + s))^2i."""

    theta: jax.Array

    def __call__(self, density, sigma):
        k_fermi = (6 * jnp.pi**2 * density) ** (1 / 3)
        s = jnp.sqrt(sigma[::2] + 1e-24) / (2 * k_fermi * density)
        factor = jnp.polyval(self.theta[::-1], (s / (1 + s)) ** 2)
        exchange = -3 / (4 * jnp.pi) * k_fermi * density
        return jlapw.PBE(mu=0.0)(density, sigma) + exchange @ (factor - 1)  # mu = 0 leaves local exchange


crystal = jlapw.Crystal.from_ase(bulk("Si", a=5.45))
basis = jlapw.Basis.build(crystal, kpts=(8, 8, 8))


def lattice_constant(theta):
    model = jlapw.Model(BEEF(theta), smearing=jlapw.FermiDirac(0.001))
    return (4 * jlapw.equilibrium(crystal, model, basis, cell=True).volume) ** (1 / 3) * Bohr


a, slope = jax.value_and_grad(lattice_constant)(THETA)
spread = jnp.linalg.norm(slope @ L)
print(f"a = {a:.3f} +- {spread:.3f} angstrom")
