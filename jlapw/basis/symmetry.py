"""The space group, and projectors onto what it leaves unchanged."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import spglib
from jaxtyping import Array, Float, Int

from jlapw.numerics.harmonics import rotation_matrices
from jlapw.numerics.types import Table
from jlapw.system.crystal import Crystal

TOLERANCE = 1e-5  # bohr


class Group(NamedTuple):
    """Operations x -> W x + t on fractional coordinates."""

    rotations: Int[np.ndarray, "op 3 3"]
    translations: Float[np.ndarray, "op 3"]

    @property
    def point_group(self) -> Int[np.ndarray, "rotation 3 3"]:
        return np.unique(self.rotations, axis=0)

    def inversion_centre(self) -> Float[np.ndarray, "3"] | None:
        found = np.flatnonzero((self.rotations == -np.eye(3)).all(axis=(1, 2)))
        return self.translations[found[0]] / 2 if len(found) else None

    def about(self, origin: Float[np.ndarray, "3"]) -> "Group":
        """The same group in the coordinates x - origin."""
        return Group(self.rotations, self.translations + self.rotations @ origin - origin)


def space_group(crystal: Crystal, use_symmetry: bool = True, tolerance: float = TOLERANCE) -> Group:
    """Atoms with different starting moments count as different kinds."""
    if not use_symmetry:
        return Group(np.eye(3, dtype=int)[None], np.zeros((1, 3)))
    cell = np.asarray(crystal.cell)
    labels = list(zip(crystal.symbols, crystal.moments))
    structure = cell, np.asarray(crystal.positions) @ np.linalg.inv(cell), [labels.index(x) for x in labels]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib announces a change in its errors
        found = spglib.get_symmetry(structure, symprec=tolerance)  # type: ignore[arg-type]
    if found is None:
        raise ValueError("spglib could not analyse this crystal: check it, or pass symmetry=False.")
    return Group(found["rotations"].astype(int), found["translations"])


def cartesian(
    rotations: Int[np.ndarray, "op 3 3"], cell: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "op 3 3"]:
    left, _, right = np.linalg.svd(cell.T @ rotations @ np.linalg.inv(cell.T))
    return left @ right  # exactly orthogonal, even if the cell is symmetric only to the tolerance


class Orbits(NamedTuple):
    """The group average of data on sites (atoms or G vectors), in O(sites) work.

    Each site is rotated onto the first of its orbit, summed there, and rotated back.
    """

    first: Int[Table, " site"]
    blocks: Float[Table, "site d d"]

    def average(self, data: Float[Array, "site d n"]) -> Float[Array, "site d n"]:
        summed = jax.ops.segment_sum(jnp.einsum("sij,sin->sjn", self.blocks, data), self.first, len(data))
        return jnp.einsum("sij,sjn->sin", self.blocks, summed[self.first])


def make_orbits(first: np.ndarray, images: np.ndarray, matrices: np.ndarray, order: int) -> Orbits:
    """`matrices[i]` takes data from the first site of an orbit to the site `images[i]`."""
    blocks = np.zeros((len(first), *matrices.shape[-2:]))
    np.add.at(blocks, images, matrices)
    return Orbits(first, blocks * np.sqrt(np.bincount(first)[first])[:, None, None] / order)


def atom_orbits(group: Group, cell: np.ndarray, fractional: np.ndarray, lmax: int) -> Orbits:
    """For the coefficients of Y_lm on each atom."""
    first = np.full(len(fractional), -1)
    unique, which = np.unique(group.rotations, axis=0, return_inverse=True)
    matrices = rotation_matrices(lmax, cartesian(unique, cell))
    images, sums = [], []
    for atom in range(len(first)):
        if first[atom] < 0:
            offset = (group.rotations @ fractional[atom] + group.translations)[:, None] - fractional
            image = np.linalg.norm((offset - np.round(offset)) @ cell, axis=-1).argmin(axis=1)
            first[image] = atom
            for target in np.unique(image):
                images.append(target)
                sums.append(matrices[which.ravel()[image == target]].sum(axis=0))
    return make_orbits(first, np.array(images), np.array(sums), len(group.rotations))


class Symmetry(NamedTuple):
    atoms: Orbits
    waves: Orbits
    rotations: Float[Table, "op 3 3"]  # Cartesian, padded to 48 by repetition
    sites: Int[Table, " site"]  # one atom of each set of equivalent ones
    site_of: Int[Table, " atom"]

    @property
    def site_counts(self) -> Float[Array, " site"]:
        return jnp.sum(self.site_of == jnp.arange(len(self.sites))[:, None], axis=1) * 1.0

    def scalars(self, values: Float[Array, " atom"]) -> Float[Array, " atom"]:
        """The mean over equivalent atoms."""
        return Orbits(self.atoms.first, self.atoms.blocks[:, :1, :1]).average(values[:, None, None])[:, 0, 0]

    def vectors(self, vectors: Float[Array, "atom 3"]) -> Float[Array, "atom 3"]:
        """The symmetric part of displacements or forces. The l = 1 harmonics are (y, z, x)."""
        orbits = Orbits(self.atoms.first, self.atoms.blocks[:, 1:4, 1:4])
        return jnp.roll(orbits.average(jnp.roll(vectors, -1, axis=1)[..., None])[..., 0], 1, axis=1)

    def tensor(self, tensor: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
        """The symmetric part of a deformation or a stress."""
        return jnp.mean(self.rotations @ tensor @ self.rotations.swapaxes(1, 2), axis=0)
