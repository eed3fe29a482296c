"""H and S: what all k-points share, and the operator at one of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jlapw.hamiltonian.interstitial import interstitial_matrices, to_box
from jlapw.hamiltonian.matching import Matching, matching_at
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spheres import potential_matrices, spherical_rows
from jlapw.numerics.products import adjoint_times, real_times
from jlapw.numerics.types import Matrix, Vectors
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry

# At large R K_max some sums of plane waves vanish between the spheres, and S is nearly singular. This
# penalty on the squared coefficients lifts them out of the spectrum; it moves a band by about as much.
PENALTY = 1e-8  # hartree
_PADDING_ENERGY = 1e3  # hartree


class Operator(NamedTuple):
    """H and S at one spin and k. The sphere parts are applied without being built."""

    matching: Matching
    mask: Float[Array, " wave"]
    interstitial_h: Inexact[Array, "wave wave"]
    interstitial_s: Inexact[Array, "wave wave"]
    sphere_h: Float[Array, "atom row row"]
    sphere_s: Float[Array, "atom row row"]

    def apply(self, vectors: Vectors) -> tuple[Vectors, Vectors]:
        """H and S times vectors that vanish on the padding."""
        waves, count = vectors[: len(self.mask)], vectors.shape[1]
        rows = self.matching.to_spheres(vectors)
        both = self.matching.from_spheres(
            jnp.concatenate([real_times(self.sphere_h, rows), real_times(self.sphere_s, rows)], axis=-1)
        )
        local = ((0, len(vectors) - len(waves)), (0, 0))
        return (
            both[:, :count] + jnp.pad(self.interstitial_h @ waves + PENALTY * waves, local),
            both[:, count:] + jnp.pad(self.interstitial_s @ waves, local),
        )

    def between(self, vectors: Vectors) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
        """C^H H C and C^H S C, at a third of the cost of `apply`."""
        waves, rows = vectors[: len(self.mask)], self.matching.to_spheres(vectors)

        def project(interstitial: Array, spheres: Array) -> Array:
            inside = (x.reshape(-1, vectors.shape[1]) for x in (rows, real_times(spheres, rows)))
            return adjoint_times(waves, interstitial) + adjoint_times(*inside)

        return project(self.interstitial_h @ waves + PENALTY * waves, self.sphere_h), project(
            self.interstitial_s @ waves, self.sphere_s
        )

    def _assemble(self, interstitial: Array, spheres: Array, diagonal: Array) -> Matrix:
        matrix = self.matching.from_spheres(real_times(spheres, self.matching.matrix()))
        return matrix + jnp.pad(interstitial + jnp.diag(diagonal), (0, len(matrix) - len(self.mask)))

    def h_matrix(self) -> Matrix:
        return self._assemble(self.interstitial_h, self.sphere_h, PENALTY + _PADDING_ENERGY * (1 - self.mask))

    def s_matrix(self) -> Matrix:
        return self._assemble(self.interstitial_s, self.sphere_s, 1 - self.mask)

    def diagonals(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        rows = self.matching.matrix()

        def diagonal(interstitial: Array, spheres: Array) -> Array:
            inside = jnp.sum(rows.conj() * real_times(spheres, rows), axis=(0, 1)).real
            return inside.at[: len(self.mask)].add(jnp.diag(interstitial).real + 1 - self.mask)

        return diagonal(self.interstitial_h, self.sphere_h), diagonal(self.interstitial_s, self.sphere_s)


class Hamiltonian(NamedTuple):
    geometry: Geometry
    radial: RadialFunctions
    sphere_h: Float[Array, "spin atom row row"]
    sphere_s: Float[Array, "spin atom row row"]
    step: Inexact[Array, " box"]
    potential: Inexact[Array, "spin box"]  # times the step function

    def at(self, spin: Int[Array, ""], k: Int[Array, ""]) -> Operator:
        basis, matching = self.geometry.basis, matching_at(self.geometry, k)
        h, s = interstitial_matrices(basis, k, matching.wavevectors, self.step, self.potential[spin])
        return Operator(matching, basis.kpoints.mask[k], h, s, self.sphere_h[spin], self.sphere_s[spin])


def build_hamiltonian(geometry: Geometry, potential: Field, radial: RadialFunctions) -> Hamiltonian:
    """The kinetic energy is in its symmetric (gradient) form, so that the kinks of APW+lo stay variational."""
    basis = geometry.basis
    sphere_h = spherical_rows(basis.layout, radial.kinetic) + potential_matrices(
        basis, radial.components, potential.spheres
    )
    boxes = jax.vmap(to_box, (None, 0))(basis, potential.waves / (geometry.volume * geometry.multiplicity))
    return Hamiltonian(
        geometry,
        radial,
        sphere_h,
        spherical_rows(basis.layout, radial.overlap),
        to_box(basis, geometry.step),
        boxes,
    )
