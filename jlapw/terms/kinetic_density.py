"""The kinetic-energy density of a meta-GGA, tau = sum f |grad psi|^2 / 2M, with the mass M of relativity.

Its potential W = dE/d(tau) enters H as -div(W grad) / 2M: the generalised Kohn-Sham scheme. The radial functions and
the core feel the spherical part of W, so the energy is stationary in them too.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.basis.basis import Basis, BasisArrays
from jlapw.density.atomic import Before, Moments, carry_density, overlapping_atoms
from jlapw.density.core import CoreStates, in_components, with_tails
from jlapw.density.valence import Valence, no_boxes, waves_from_boxes
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spheres import potential_matrices, sphere_densities
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import BandsAtK, KineticTerm, SphereMatrices, Terms, Variables
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.xc.functionals import uses_tau

TAU = "tau"  # its name in `Field.terms`


class KineticDensity(KineticTerm):
    inverse_c: float = eqx.field(static=True)
    marker: ClassVar = "tau"

    @classmethod
    def of(cls, model: Model) -> Terms:
        return (cls(model.inverse_c),) if uses_tau(model.xc) else ()

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        if basis.spinors == "free":
            raise ValueError(
                "A meta-GGA or mBJ needs collinear spin: give one signed moment per atom, or use a GGA."
            )

    def kinetic(self, field: Field) -> Field:
        return field.terms[TAU]

    def _gradients(
        self, geometry: Geometry, radial: RadialFunctions
    ) -> Float[Array, "spin atom 3 function r"]:
        """tau has the form of the density of a small component: these are (0, g', g / r) over sqrt(2M)."""
        atoms = geometry.basis.species(geometry.basis.kinds)
        large = radial.components[:, :, 0]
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

    def no_band_sums(self, basis: BasisArrays, components: int) -> Variables:
        return {TAU: no_boxes(basis, components)}

    def band_sums(self, geometry: Geometry, radial: RadialFunctions, bands: BandsAtK) -> Variables:
        return {TAU: bands.weighted_density(jnp.sum(bands.wave_vectors**2, axis=1, keepdims=True) / 2)}

    def variables(
        self, geometry: Geometry, radial: RadialFunctions, valence: Valence, like: Field
    ) -> Variables:
        """Between the spheres, |grad psi|^2 / 2 = Re conj(psi) K^2 psi / 2 + laplacian(n) / 4."""
        waves = waves_from_boxes(geometry, valence.sums[TAU])
        waves -= jnp.sum(geometry.g**2, axis=1) / 4 * valence.density.waves
        spheres = sphere_densities(geometry, self._gradients(geometry, radial), valence.matrices.plain)
        return {TAU: Field(spheres, waves)}

    def from_core(self, geometry: Geometry, core: CoreStates, components: int) -> Variables:
        assert core.tau is not None
        return {TAU: in_components(with_tails(geometry, core.tau), components)}

    def start(self, geometry: Geometry, moments: Moments, earlier: Before | None) -> Variables:
        if earlier is None or TAU not in earlier.density.terms:
            return {TAU: overlapping_atoms(geometry, moments, tau=True)}
        return {TAU: carry_density(earlier.density.terms[TAU], earlier, geometry, moments, tau=True)}

    def blank_variables(self, basis: BasisArrays, components: int) -> Variables:
        spheres = len(basis.kinds), (basis.lmax_potential + 1) ** 2, basis.tables.mesh.r.shape[-1]
        zeros: list[Any] = [np.zeros((components, *shape)) for shape in (spheres, (2, len(basis.waves.mask)))]
        return {TAU: Field(*zeros)}

    def place_in_file(self, name: str) -> tuple[str, ...]:
        return (TAU,)
