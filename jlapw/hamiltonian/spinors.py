"""H and S for two-component wave functions, built from the parts for one component.

A vector holds (up, down) for each basis function, so [2 size, n] is also [size, 2 n]. Each sphere counts twice: the
rows of all spheres for up, then for down. If the magnetisation is free, up and down are those of each sphere's own
moment, and have their own radial functions. Parallel moments therefore give exactly the collinear basis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jlapw.basis.layout import Layout
from jlapw.hamiltonian.matching import Matching, PlaneWaves
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spheres import potential_matrices, sphere_densities
from jlapw.numerics.products import matmul
from jlapw.numerics.spin import COMPONENT_MATRICES, PAULI, in_frame
from jlapw.numerics.types import Matrix, Vectors
from jlapw.potential.geometry import Geometry

Rows = Complex[Array, "2*atom row n"]
Coupled = Complex[Array, "atom 2 some 2 some"]


def _spin_rotated(matrices: Complex[Array, "atom 2 2"], rows: Complex[Array, "2 atom row n"]) -> Array:
    """Each atom's 2 x 2 matrix, applied to the up and down parts of its rows."""
    columns = matrices.transpose(2, 1, 0)[..., None, None].astype(rows.dtype)
    return columns[0] * rows[0] + columns[1] * rows[1]


class SpinorMatching(NamedTuple):
    scalar: Matching
    frames: Complex[Array, "atom 2 2"] | None  # see `spin_frame`

    @property
    def geometry(self) -> Geometry:
        return self.scalar.geometry

    @property
    def plane_waves(self) -> PlaneWaves:
        return self.scalar.plane_waves

    def to_spheres(self, vectors: Vectors) -> Rows:
        rows = jnp.stack(jnp.split(self.scalar.to_spheres(vectors.reshape(len(vectors) // 2, -1)), 2, axis=2))
        rows = rows if self.frames is None else _spin_rotated(self.frames.conj().swapaxes(1, 2), rows)
        return rows.reshape(-1, *rows.shape[2:])

    def from_spheres(self, rows: Rows) -> Vectors:
        rows = rows.reshape(2, -1, *rows.shape[1:])
        rows = rows if self.frames is None else _spin_rotated(self.frames, rows)
        return self.scalar.from_spheres(jnp.concatenate(list(rows), axis=2)).reshape(-1, rows.shape[-1])

    def matrix(self) -> Rows:
        scalar = self.scalar.matrix()
        frames = np.eye(2, dtype=complex)[None] if self.frames is None else self.frames.conj()
        rows = scalar[..., None] * frames.transpose(2, 0, 1)[:, :, None, None]
        return rows.reshape(2 * len(scalar), scalar.shape[1], -1)


class SpinorWaves(NamedTuple):
    """Between the spheres: one operator for both spins, or one for each component of the potential."""

    parts: tuple[Any, ...]

    def apply(self, waves: Vectors) -> tuple[Vectors, Vectors]:
        """H and S times spinors. m_x and m_y of the potential, if it has them, flip the spin."""
        count = waves.shape[1]
        both = waves.reshape(len(waves) // 2, -1)
        if len(self.parts) == 1:
            h, s = self.parts[0].apply(both)
        else:
            results = (part.apply(half) for part, half in zip(self.parts, jnp.split(both, 2, axis=1)))
            h, s = (jnp.concatenate(halves, axis=1) for halves in zip(*results))
        for part, spin in zip(self.parts[2:], COMPONENT_MATRICES[2:]):
            flips = np.repeat([spin[0, 1], spin[1, 0]], count).astype(h.dtype)
            h += jnp.roll(part.apply(both)[0], count, axis=1) * flips
        return h.reshape(-1, count), s.reshape(-1, count)

    def matrices(self) -> tuple[Matrix, Matrix]:
        spins = PAULI[:1] if len(self.parts) == 1 else COMPONENT_MATRICES
        h: Any = sum(jnp.kron(part.matrices()[0], spin) for part, spin in zip(self.parts, spins))
        return h, jnp.kron(self.parts[0].matrices()[1], np.eye(2))


def coupled_rows(layout: Layout, rows: Rows, count: int) -> Complex[Array, "atom 2*count n"]:
    """All rows, or the low ones, with each atom's up and down together."""
    chosen = rows if count == rows.shape[1] else rows[:, layout.low_rows]
    return jnp.concatenate(jnp.split(chosen, 2), axis=1)


def _places_in_low(layout: Layout) -> np.ndarray:
    """For each row, its place among the low rows, or their number."""
    places = np.full(layout.rows.shape[1], len(layout.low_rows))
    places[layout.low_rows] = np.arange(len(layout.low_rows))
    return places


def coupled_times(layout: Layout, matrix: Coupled, rows: Rows) -> Rows:
    """A matrix that couples the spins, times rows. It spans all rows, or the low ones: those with l <= 3."""
    count = matrix.shape[-1]
    product = matmul(matrix.reshape(-1, 2 * count, 2 * count), coupled_rows(layout, rows, count))
    product = jnp.concatenate(jnp.split(product, 2, axis=1))
    if count == rows.shape[1]:
        return product
    return jnp.pad(product, ((0, 0), (0, 1), (0, 0)))[:, _places_in_low(layout)]


def low_operator(
    layout: Layout,
    radial: Float[Array, "spin spin atom function function"],
    angular: Complex[Any, "atom 2 2 16 16"],
) -> Coupled:
    """The product of a radial matrix and one in spin and lm. Without spin, one radial matrix serves all."""
    function, lm = (np.eye(row.max() + 1)[row[layout.low_rows]] for row in layout.rows)
    lm = lm[:, :16]
    product = jnp.moveaxis(function @ radial @ function.T, 2, 0) * (lm @ angular @ lm.T)
    return product.swapaxes(2, 3)


def sphere_pauli(radial: RadialFunctions, axis: Float[Any, "3"]) -> Complex[Array, "atom 4 2 2"]:
    """1 and the Cartesian Pauli matrices, between each sphere's up and down."""
    matrices = in_frame(PAULI, axis if radial.directions is None else radial.directions)
    return jnp.broadcast_to(matrices, (radial.overlap.shape[1], 4, 2, 2))


def _to_local(radial: RadialFunctions) -> Float[Array, "atom 4 4"]:
    """Takes a potential's components to (V_up, V_down, Re and Im V_up,down) in each sphere's frame."""
    spin = in_frame(COMPONENT_MATRICES, radial.directions)
    flip = spin[..., 0, 1]
    return jnp.stack([spin[..., 0, 0].real, spin[..., 1, 1].real, flip.real, flip.imag], axis=1)


_LEFT = np.array([0, 1, 0, 0])
_RIGHT = np.array([0, 1, 1, 1])  # the spins of those four


def free_matrices(
    geometry: Geometry, radial: RadialFunctions, potential: Float[Array, "4 atom LM r"], low: Coupled | None
) -> tuple[Float[Array, "2 atom row row"], Coupled]:
    """A non-collinear potential in each sphere's spin frame: the blocks within each spin, and those between them.

    `low` is a matrix between the rows with l <= 3, which is added to the latter.
    """
    local = jnp.einsum("adc,calr->dalr", _to_local(radial), potential)
    parts = potential_matrices(geometry, radial.components[_LEFT], local, radial.components[_RIGHT])
    flip = parts[2] + 1j * parts[3]
    zero = jnp.zeros_like(flip)
    blocks = [jnp.stack(pair, axis=2) for pair in ((zero, flip), (flip.conj().swapaxes(1, 2), zero))]
    coupled = jnp.stack(blocks, axis=1)
    if low is not None:
        places = _places_in_low(geometry.basis.layout)
        coupled += jnp.pad(low, ((0, 0), (0, 0), (0, 1), (0, 0), (0, 1)))[:, :, places][..., places]
    return parts[:2], coupled


def free_sphere_densities(
    geometry: Geometry, radial: RadialFunctions, plain: Float[Array, "2 atom row row"], coupled: Coupled
) -> Float[Array, "4 atom LM r"]:
    """The adjoint of `free_matrices`."""
    flip = 2 * coupled[:, 0, :, 1]
    matrices = jnp.concatenate([plain, jnp.stack([flip.real, -flip.imag])])
    local = sphere_densities(geometry, radial.components[_LEFT], matrices, radial.components[_RIGHT])
    return jnp.einsum("adc,dalr->calr", _to_local(radial), local)
