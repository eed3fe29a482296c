"""H and S: what all k-points share, and the operator at one of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jlapw.hamiltonian.interstitial import box_on_grid, to_box
from jlapw.hamiltonian.matching import Matching, matching_at
from jlapw.hamiltonian.plane_wave_part import ByMatrices, ByTransforms, Square, matrices
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spheres import SphereOverlap, potential_matrices, sphere_overlap, spherical_rows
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

    hamiltonian: "Hamiltonian"
    spin: Int[Array, ""]
    k: Int[Array, ""]
    matching: Matching
    interstitial: ByMatrices | ByTransforms
    sphere_h: Float[Array, "atom row row"]
    sphere_s: SphereOverlap

    @property
    def mask(self) -> Float[Array, " wave"]:
        return self.matching.plane_waves.mask

    def _outside(self, vectors: Vectors) -> Inexact[Array, "wave 2*n"]:
        waves = vectors[: len(self.mask)]
        h, s = self.interstitial.apply(waves)
        return jnp.concatenate([h + PENALTY * waves, s], axis=1)

    def _inside(self, rows: Inexact[Array, "atom row n"]) -> Inexact[Array, "atom row 2*n"]:
        return jnp.concatenate([real_times(self.sphere_h, rows), self.sphere_s.times(rows)], axis=2)

    def apply(self, vectors: Vectors) -> tuple[Vectors, Vectors]:
        """H and S times vectors that vanish on the padding."""
        both = self.matching.from_spheres(self._inside(self.matching.to_spheres(vectors)))
        both += jnp.pad(self._outside(vectors), ((0, len(vectors) - len(self.mask)), (0, 0)))
        h, s = jnp.split(self.matching.geometry.schedule.split(both), 2, axis=1)
        return h, s

    def between(self, vectors: Vectors) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
        """C^H H C and C^H S C, at half the cost of `apply`."""
        rows, count = self.matching.to_spheres(vectors), vectors.shape[1]
        inside = adjoint_times(rows.reshape(-1, count), self._inside(rows).reshape(-1, 2 * count))
        h, s = jnp.split(inside + adjoint_times(vectors[: len(self.mask)], self._outside(vectors)), 2, axis=1)
        return h, s

    def _interstitial_matrices(self) -> tuple[Square, Square]:
        if isinstance(self.interstitial, ByMatrices):
            return self.interstitial
        geometry, step, potential = self.matching.geometry, self.hamiltonian.step, self.hamiltonian.potential
        return matrices(geometry, self.k, self.interstitial.kinetic, step, potential[self.spin])

    def _assemble(self, which: int, diagonal: Array) -> Matrix:
        rows = self.matching.matrix()
        matrix = self.matching.from_spheres(
            self.sphere_s.times(rows) if which else real_times(self.sphere_h, rows)
        )
        outside = self._interstitial_matrices()[which] + jnp.diag(diagonal)
        return matrix + jnp.pad(outside, (0, len(matrix) - len(self.mask)))

    def h_matrix(self) -> Matrix:
        return self._assemble(0, PENALTY + _PADDING_ENERGY * (1 - self.mask))

    def s_matrix(self) -> Matrix:
        return self._assemble(1, 1 - self.mask)

    def diagonals(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        rows = self.matching.matrix()
        inside = self._inside(rows).reshape(*rows.shape[:2], 2, -1)
        outside = jnp.stack([jnp.diag(x).real + 1 - self.mask for x in self._interstitial_matrices()])
        h, s = (
            jnp.sum(rows[:, :, None].conj() * inside, axis=(0, 1)).real.at[:, : len(self.mask)].add(outside)
        )
        return h, s


class Hamiltonian(NamedTuple):
    geometry: Geometry
    radial: RadialFunctions
    sphere_h: Float[Array, "spin atom row row"]
    sphere_s: SphereOverlap
    step: Inexact[Array, " box"]
    potential: Inexact[Array, "spin box"]  # U of `plane_wave_part.py`
    on_grid: Float[Array, "1+spin x y z"] | None  # the values of those two, if FFTs apply them

    def at(self, spin: Int[Array, ""], k: Int[Array, ""]) -> Operator:
        matching = matching_at(self.geometry, k)
        kinetic = jnp.sum(matching.plane_waves.vectors**2, axis=1) / 4
        interstitial = (
            ByMatrices(*matrices(self.geometry, k, kinetic, self.step, self.potential[spin]))
            if self.on_grid is None
            else ByTransforms(self.geometry, k, kinetic, self.on_grid[0], self.on_grid[1 + spin])
        )
        return Operator(self, spin, k, matching, interstitial, self.sphere_h[spin], self.sphere_s.at(spin))


def build_hamiltonian(geometry: Geometry, potential: Field, radial: RadialFunctions) -> Hamiltonian:
    """The kinetic energy is in its symmetric (gradient) form, so that the kinks of APW+lo stay variational."""
    basis = geometry.basis
    h = spherical_rows(basis.layout, radial.kinetic) + potential_matrices(
        geometry, radial.components, potential.spheres
    )
    h, s = geometry.schedule.split((h, sphere_overlap(basis.layout, radial.overlap)), 1)
    outside = (
        geometry.unweighted(potential.waves) / geometry.volume
        - geometry.step * jnp.sum(geometry.g**2, axis=1) / 4
    )
    boxes = jax.vmap(to_box, (None, 0))(basis, jnp.concatenate([geometry.step[None], outside]))
    on_grid = None if basis.dimensions(1).uses_matrices else jax.vmap(box_on_grid, (None, 0))(basis, boxes)
    return Hamiltonian(geometry, radial, h, s, boxes[0], boxes[1:], on_grid)
