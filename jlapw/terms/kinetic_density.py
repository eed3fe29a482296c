"""The kinetic-energy density of a meta-GGA, tau = sum f |grad psi|^2 / 2M, with the mass M of relativity.

Its potential W = dE/d(tau) enters H as -div(W grad) / 2M: the generalised Kohn-Sham scheme. The radial functions and
the core feel the spherical part of W, so the energy is stationary in them too.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.density.atomic import Before, Moments, carry_density, overlapping_atoms
from jlapw.density.valence import Valence
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spheres import potential_matrices, sphere_densities
from jlapw.potential.field import TAU, Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import SphereMatrices, Term


class KineticDensity(Term):
    inverse_c: float = eqx.field(static=True)

    def _gradients(
        self, geometry: Geometry, radial: RadialFunctions
    ) -> Float[Array, "spin atom 3 function r"]:
        """tau has the form of the density of a small component: these are (0, g', g / r) over sqrt(2M)."""
        atoms, large = geometry.basis.species(geometry.basis.kinds), radial.components[:, :, 0]
        r, _, derivative = atoms.mesh
        binding = -atoms.atom_potential[:, : r.shape[1]]
        factor = RadialEquation(atoms.mesh, 0, 0, binding, self.inverse_c).tau_factor
        parts = [jnp.zeros_like(large), large @ derivative.swapaxes(1, 2), large / r[:, None]]
        return jnp.stack(parts, axis=2) * jnp.sqrt(factor)[:, None, None]

    def sphere_matrices(
        self, geometry: Geometry, radial: RadialFunctions, potential: Field
    ) -> SphereMatrices:
        gradients = self._gradients(geometry, radial)
        return SphereMatrices(potential_matrices(geometry, gradients, potential.terms[TAU].spheres))

    def variables(
        self, geometry: Geometry, radial: RadialFunctions, valence: Valence, like: Field
    ) -> dict[str, Any]:
        assert valence.tau is not None
        spheres = sphere_densities(geometry, self._gradients(geometry, radial), valence.matrices.plain)
        return {TAU: Field(spheres, valence.tau)}

    def start(self, geometry: Geometry, moments: Moments, earlier: Before | None) -> dict[str, Any]:
        if earlier is None or TAU not in earlier.density.terms:
            return {TAU: overlapping_atoms(geometry, moments, tau=True)}
        return {TAU: carry_density(earlier.density.terms[TAU], earlier, geometry, moments, tau=True)}
