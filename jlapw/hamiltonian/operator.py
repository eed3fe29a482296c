"""H and S: what all k-points share, and the operator at one of them.

With the matching coefficients A of each sphere, and H in hartree,

    H = H_interstitial + sum_atoms A^H h A,        S = S_interstitial + sum_atoms A^H s A.

h and s lie between the rows u(r) Y_lm, and do not depend on k. The interstitial part is in `plane_wave_part.py`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.hamiltonian.compressed import Compressed
from jlapw.hamiltonian.interstitial import box_on_grid, to_box, wave_offsets
from jlapw.hamiltonian.matching import Matching, PlaneWaves, matching_at, plane_waves_at
from jlapw.hamiltonian.plane_wave_part import (
    ByMatrices,
    ByPlanes,
    ByTransforms,
    Outside,
    by_matrices,
    interstitial_trace,
)
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spheres import SphereOverlap, potential_matrices, sphere_overlap, spherical_rows
from jlapw.hamiltonian.spinors import Coupled, SpinorMatching, SpinorWaves, coupled_times, free_matrices
from jlapw.numerics.products import in_single, is_single, real_dot, real_times, times
from jlapw.numerics.spin import spin_frame
from jlapw.numerics.types import Matrix, Vectors
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import BlochOperator, NonlocalTerm, Rows, Terms, band_terms, kinetic_part, of_kind

_PADDING_ENERGY = 1e3  # hartree: the level of a wave that only pads the array, far above every band


class Operator(NamedTuple):
    """H and S at one spin and k. The sphere parts are applied without being built."""

    hamiltonian: "Hamiltonian"
    spin: Int[Array, ""]
    k: Int[Array, ""]
    matching: Matching | SpinorMatching
    interstitial: ByMatrices | ByTransforms | SpinorWaves
    sphere_h: Float[Array, "atom row row"]
    sphere_s: SphereOverlap
    compressed: Compressed | None = None

    @property
    def mask(self) -> Float[Array, " wave"]:
        return self._for_each_component(self.matching.plane_waves.mask)

    def _for_each_component(self, values: Float[Array, " some"]) -> Float[Array, " wave"]:
        return jnp.repeat(values, 2) if isinstance(self.matching, SpinorMatching) else values

    @property
    def has_kramers_pairs(self) -> bool:
        return self.matching.geometry.basis.has_kramers_pairs

    @property
    def _penalty(self) -> Float[Array, " wave"]:
        """On each wave's squared coefficient: against near-null modes, and for a smooth cutoff."""
        of_cutoff = self._for_each_component(self.matching.plane_waves.penalty)
        return (self.matching.geometry.basis.layout.penalty + of_cutoff).astype(self.sphere_h.dtype)

    def _sphere_h_times(self, rows: Rows) -> Rows:
        product = real_times(self.sphere_h, rows)
        coupled = self.hamiltonian.coupled
        for operator in self.hamiltonian.of_terms:
            product += operator.times(self.matching.geometry, self.spin, self.k, rows)
        if coupled is None:
            return product
        return product + coupled_times(self.matching.geometry.basis.layout, coupled, rows)

    def _outside(self, waves: Vectors) -> tuple[Vectors, Vectors]:
        h, s = self.interstitial.apply(waves)
        return h + self._penalty[:, None] * waves, s

    def _inside(self, rows: Rows) -> tuple[Rows, Rows]:
        return self._sphere_h_times(rows), self.sphere_s.times(rows)

    def _from_regions(self, waves: Vectors, rows: Rows) -> Vectors:
        inside = self.matching.from_spheres(rows)
        return inside + jnp.pad(waves, ((0, len(inside) - len(waves)), (0, 0)))

    def apply(self, vectors: Vectors) -> tuple[Vectors, Vectors]:
        """H and S times vectors that vanish on the padding."""
        inside = jnp.concatenate(self._inside(self.matching.to_spheres(vectors)), axis=2)
        both = self._from_regions(jnp.concatenate(self._outside(vectors[: len(self.mask)]), axis=1), inside)
        h, s = jnp.split(self.matching.geometry.schedule.split(both), 2, axis=1)
        return h if self.compressed is None else h + self.compressed.times(vectors, s), s

    @property
    def _is_factored(self) -> bool:
        """Time reversal, a compressed operator and devices that share the waves all need whole vectors."""
        is_split = self.matching.geometry.schedule.splits_kpoints
        return not self.has_kramers_pairs and self.compressed is None and not is_split

    def lift(self, vectors: Vectors) -> tuple[Vectors, Vectors, Vectors]:
        """The waves followed by the rows of all spheres, and H and S times those, each within its own region."""
        if not self._is_factored:
            return vectors, *self.apply(vectors)
        waves = vectors[: len(self.mask)]
        rows = self.matching.to_spheres(vectors)
        regions = zip((waves, *self._outside(waves)), (rows, *self._inside(rows)))
        lifted, h, s = (jnp.concatenate([x, y.reshape(-1, x.shape[1])]) for x, y in regions)
        return lifted, h, s

    def lower(self, lifted: Vectors) -> Vectors:
        """The adjoint of lifting a vector."""
        if not self._is_factored:
            return lifted
        waves, rows = jnp.split(lifted, [len(self.mask)])
        return self._from_regions(waves, rows.reshape(*self.sphere_h.shape[:2], -1))

    def trace(self, vectors: Vectors, h_weights: Matrix, s_weights: Matrix) -> Float[Array, ""]:
        """Re tr(C^H H C F - C^H S C W) for a Hermitian F, at a fraction of the cost of `apply`.

        H is without its compressed part.
        """

        def weighted(columns: Array, weights: Matrix) -> Array:
            return times(columns.reshape(-1, len(weights)), weights).reshape(columns.shape)

        rows = self.matching.to_spheres(vectors)
        inside = self._sphere_h_times(weighted(rows, h_weights))
        inside -= self.sphere_s.times(weighted(rows, s_weights))
        waves = vectors[: len(self.mask)]
        for_h = weighted(waves, h_weights)
        outside = interstitial_trace(self.interstitial, waves, for_h, weighted(waves, s_weights))
        return real_dot(rows, inside) + outside + real_dot(self._penalty[:, None] * waves, for_h)

    def _interstitial_matrices(self) -> tuple[Matrix, Matrix]:
        if isinstance(self.interstitial, ByMatrices):
            return self.interstitial.matrices()
        return self.hamiltonian.between_spheres(self.spin, self.k, self.matching, dense=True).matrices()

    def matrices(self) -> tuple[Matrix, Matrix]:
        """H and S in full. A wave of the padding is a state of its own, far above the others.

        A wave at the end of a smooth cutoff turns into such a state. Were its level unbounded, it would swamp the rest.
        """
        rows = self.matching.matrix()
        padding = 1 - self.mask
        fading = self._for_each_component(self.matching.plane_waves.penalty) / _PADDING_ENERGY
        diagonals = self._penalty + _PADDING_ENERGY * padding, padding + fading
        outside = (matrix + jnp.diag(x) for matrix, x in zip(self._interstitial_matrices(), diagonals))
        padded = (jnp.pad(matrix, (0, rows.shape[-1] - len(padding))) for matrix in outside)
        h, s = (self.matching.from_spheres(part) + x for part, x in zip(self._inside(rows), padded))
        if self.compressed is not None:
            h += self.compressed.times(jnp.eye(len(s), dtype=s.dtype), s)
        return h, s

    def h_matrix(self) -> Matrix:
        return self.matrices()[0]

    def s_matrix(self) -> Matrix:
        return self.matrices()[1]

    def diagonals(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """diag(H) and diag(S), for the diagonal preconditioner."""
        rows = self.matching.matrix()
        inside = jnp.concatenate(self._inside(rows), axis=2).reshape(*rows.shape[:2], 2, -1)
        outside = jnp.stack([jnp.diag(x).real + 1 - self.mask for x in self._interstitial_matrices()])
        in_spheres = jnp.sum(rows[:, :, None].conj() * inside, axis=(0, 1)).real
        h, s = in_spheres.at[:, : len(self.mask)].add(outside.at[0].add(self._penalty))
        return h, s


class Hamiltonian(NamedTuple):
    geometry: Geometry
    radial: RadialFunctions
    sphere_h: Float[Array, "spin atom row row"]
    sphere_s: SphereOverlap
    coupled: Coupled | None  # what else H has in the spheres, for spinors
    boxes: Outside
    on_grid: Outside | None  # if FFTs apply them
    offsets: Int[Array, "k wave"]  # as a table: else XLA would work them out again for each matrix element
    of_terms: tuple[BlochOperator, ...] = ()
    compressed: Compressed | None = None  # of an `OrbitalTerm`

    def in_single(self) -> "Hamiltonian":
        """Its operators are in single precision, and take vectors that are."""
        rounded = "sphere_h", "sphere_s", "coupled", "boxes", "on_grid", "compressed"
        return self._replace(**{name: in_single(getattr(self, name)) for name in rounded})

    def between_spheres(self, spin: Any, k: Int[Array, ""], matching: Any, dense: bool = False) -> Any:
        """The interstitial H and S at one spin and k: as matrices or, in a large basis unless `dense`, by FFTs."""
        outside = self.boxes if dense or self.on_grid is None else self.on_grid
        step, potential, mass = outside
        kinetic = (jnp.sum(matching.plane_waves.components**2, axis=0) / 4).astype(step.dtype)

        def part(spin: Any, kinetic: Array = kinetic) -> ByMatrices | ByTransforms:
            own = Outside(step, potential[spin], None if mass is None else mass[spin])
            if outside is self.boxes:
                return by_matrices(self.geometry, k, self.offsets[k, : len(kinetic)], kinetic, own)
            transforms = ByPlanes if self.geometry.schedule.is_serial else ByTransforms
            return transforms(self.geometry, k, kinetic, own)

        if self.geometry.basis.nspinor == 1:
            return part(spin)
        return SpinorWaves(tuple(part(c, kinetic * (c < 2)) for c in range(len(potential))))

    def at(
        self, spin: Int[Array, ""], k: Int[Array, ""], waves: PlaneWaves | None = None, dense: bool = False
    ) -> Operator:
        """`waves` are those of k if they are at hand, or with `dense` the first of them. `dense` uses no grid."""
        waves = plane_waves_at(self.geometry, k) if waves is None else waves
        matching = matching_of(self.geometry, self.radial, waves, is_single(self.sphere_h))
        h, s = spheres_of(self.geometry, (self.sphere_h, self.sphere_s), spin)
        compressed = self.compressed and self.compressed.at(spin, k, len(waves.mask), self.offsets.shape[1])
        interstitial = self.between_spheres(spin, k, matching, dense)
        return Operator(self, spin, k, matching, interstitial, h, s, compressed)


def matching_of(
    geometry: Geometry, radial: RadialFunctions, waves: PlaneWaves, single: bool = False
) -> Matching | SpinorMatching:
    scalar = matching_at(geometry, waves, single)
    if geometry.basis.nspinor == 1:
        return scalar
    return SpinorMatching(scalar, None if radial.directions is None else spin_frame(radial.directions))


def spheres_of(geometry: Geometry, tree: Any, spin: Any) -> Any:
    """From arrays [spin, atom, ...], those of the spheres that one task sees."""
    if geometry.basis.nspinor == 1:
        return jax.tree.map(lambda x: x[spin], tree)
    return jax.tree.map(lambda x: jnp.concatenate([x[0], x[-1]]), tree)


def _in_spheres(
    geometry: Geometry, potential: Field, radial: RadialFunctions, terms: Terms
) -> tuple[Array, Any]:
    """h between the rows (kinetic energy, potential and terms), and its part that couples the spins, or None."""
    added = [term.sphere_matrices(geometry, radial, potential) for term in band_terms(terms, potential)]
    low = [each.coupled for each in added if each.coupled is not None]
    coupled: Any = sum(low[1:], low[0]) if low else None
    if radial.directions is None:
        h = potential_matrices(geometry, radial.components, potential.spheres)
    else:
        h, coupled = free_matrices(geometry, radial, potential.spheres, coupled)
    h += spherical_rows(geometry.basis.layout, radial.kinetic)
    return sum((each.plain for each in added if each.plain is not None), h), coupled


def _outside(geometry: Geometry, potential: Field, stiffness: Field | None) -> tuple[Outside, Outside | None]:
    """theta, U and theta + W of `plane_wave_part.py`: as coefficients, and on the grid if FFTs apply them."""
    basis = geometry.basis
    count = len(potential.waves)
    mass = geometry.step
    if stiffness is not None:
        mass += geometry.unweighted(stiffness.waves) / geometry.volume
    curvature = mass * jnp.sum(geometry.g**2, axis=1) / 4
    if count == 4:
        curvature *= np.array([1, 1, 0, 0])[:, None, None]
    functions = [geometry.step[None], geometry.unweighted(potential.waves) / geometry.volume - curvature]
    if stiffness is not None:
        functions.append(mass)

    def parts(stack: Array) -> Outside:
        return Outside(stack[0], stack[1 : 1 + count], None if stiffness is None else stack[1 + count :])

    boxes = jax.vmap(to_box, (None, 0))(basis, jnp.concatenate(functions))
    is_small = basis.dimensions(1).uses_matrices(geometry.schedule.is_serial)
    return parts(boxes), None if is_small else parts(jax.vmap(box_on_grid, (None, 0))(basis, boxes))


def build_hamiltonian(
    geometry: Geometry, potential: Field, radial: RadialFunctions, terms: Terms = ()
) -> Hamiltonian:
    """All of H and S that does not depend on k.

    The kinetic energy is in its symmetric form, <grad f|grad g> / 2, so that the kinks of APW+lo stay variational.
    """
    h, coupled = _in_spheres(geometry, potential, radial, terms)
    h, s = geometry.schedule.split((h, sphere_overlap(geometry.basis.layout, radial.overlap)), 1)
    outside = _outside(geometry, potential, kinetic_part(terms, potential))
    nonlocal_terms = of_kind(band_terms(terms, potential), NonlocalTerm)
    of_terms = tuple(term.bloch_operator(geometry, radial, potential) for term in nonlocal_terms)
    return Hamiltonian(geometry, radial, h, s, coupled, *outside, wave_offsets(geometry.basis), of_terms)
