"""Projectors onto what a space group leaves unchanged."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.basis.plane_waves import Waves, half_sign
from jlapw.basis.symmetry import Cell, Fractional, Group, cartesian, nearest_atoms
from jlapw.numerics.harmonics import rotation_matrices
from jlapw.numerics.types import Table


class Orbits(NamedTuple):
    """The group average of data on sites (atoms or G vectors), in O(sites) work.

    An orbit is a set of sites that the group maps onto each other. Each site is rotated onto the first of its orbit,
    summed there, and rotated back: x_s -> B_s sum_t B_t^T x_t, over the t of its orbit, with the `blocks` B.
    """

    first: Int[Table, " site"]
    blocks: Float[Table, "site d d"]

    def average(self, data: Float[Array, "site d n"]) -> Float[Array, "site d n"]:
        summed = jax.ops.segment_sum(jnp.einsum("sij,sin->sjn", self.blocks, data), self.first, len(data))
        return jnp.einsum("sij,sjn->sin", self.blocks, summed[self.first])


def _with_spin(matrices: Float[np.ndarray, "*n d d"], spin: Float[np.ndarray, "*n 3 3"]) -> np.ndarray:
    """Their Kronecker products, which act on [3, d] flattened."""
    products = spin[..., :, None, :, None] * matrices[..., None, :, None, :]
    return products.reshape(*products.shape[:-4], 3 * matrices.shape[-1], -1)


class EquivalentAtoms(NamedTuple):
    """For each atom, the first that is equivalent to it, and the operations that carry that one to it."""

    first: Int[np.ndarray, " atom"]
    carriers: Int[np.ndarray, "atom 48"]  # their number divides 48, so repeating them changes no average


def equivalent_atoms(group: Group, cell: Cell, fractional: Fractional) -> EquivalentAtoms:
    first = np.full(len(fractional), -1)
    carriers = np.zeros((len(fractional), 48), int)
    for atom in range(len(first)):
        if first[atom] < 0:
            image = nearest_atoms(group.rotations @ fractional[atom] + group.translations, fractional, cell)
            first[image] = atom
            for target in np.unique(image):
                carriers[target] = np.resize(np.flatnonzero(image == target), 48)
    return EquivalentAtoms(first, carriers)


def _atom_orbits(group: Group, cell: Cell, atoms: EquivalentAtoms, lmax: int, spin: bool = False) -> Orbits:
    """For the coefficients of Y_lm on each atom; with `spin`, for those of a magnetisation."""
    unique, which = np.unique(group.rotations, axis=0, return_inverse=True)
    matrices = rotation_matrices(lmax, cartesian(unique, cell))
    turns = group.spin_rotations(cell)

    def mean(ops: np.ndarray) -> np.ndarray:
        chosen = matrices[which.ravel()[ops]]
        return np.mean(_with_spin(chosen, turns[ops]) if spin else chosen, axis=0)

    blocks = np.array([mean(np.unique(ops)) for ops in atoms.carriers])
    return Orbits(atoms.first, blocks / np.sqrt(np.bincount(atoms.first)[atoms.first])[:, None, None])


def wave_orbits(group: Group, waves: Waves, spin: Float[np.ndarray, "op 3 3"] | None = None) -> Orbits:
    """For (Re, Im) of each coefficient: the operation (W, t) takes f_G to f_G e^{iGt} at G W.

    That is f(W x + t), so a magnetisation turns back by the operation's `spin` rotation.
    """
    miller = np.asarray(waves.miller[waves.mask > 0], dtype=int)
    lookup = np.zeros(waves.grid, dtype=int)
    lookup[tuple(miller.T)] = lookup[tuple(-miller.T)] = np.arange(len(miller))
    first = reduce(np.minimum, (lookup[tuple((miller @ rotation).T)] for rotation in group.point_group))
    representatives = miller[np.unique(first)]

    # Operations that differ by a pure translation t act alike on a wave with a whole G . t, and cancel on any other.
    actions = group.rotations.reshape(-1, 9)
    if spin is not None:
        actions = np.column_stack([actions, np.sign(np.linalg.det(group.rotations)) * group.time_signs])
    _, distinct, which = np.unique(actions, axis=0, return_index=True, return_inverse=True)
    pure = group.translations[which.ravel() == 0] - group.translations[distinct[0]]
    repeats = sum(np.cos(2 * np.pi * representatives @ translation) for translation in pure) > len(pure) / 2

    images = (representatives @ group.rotations[distinct]).reshape(-1, 3)
    angle = 2 * np.pi * (group.translations[distinct] @ representatives.T).ravel()
    cos = np.cos(angle)
    sin = np.sin(angle)
    sign = half_sign(images)
    matrices = np.array([[cos, -sin], [sign * sin, sign * cos]]) * np.tile(repeats, len(distinct))
    matrices = matrices.transpose(2, 0, 1)
    if spin is not None:
        of_spin = np.repeat(spin[distinct].swapaxes(1, 2), len(representatives), axis=0)
        matrices = _with_spin(matrices, of_spin)
    first = np.append(first, np.arange(len(first), len(waves.mask)))  # the padding averages to zero
    blocks = np.zeros((len(first), *matrices.shape[-2:]))
    np.add.at(blocks, lookup[tuple(images.T)], matrices)  # each takes the first wave of a star to its image
    return Orbits(first, blocks * np.sqrt(np.bincount(first)[first])[:, None, None] / len(distinct))


class Symmetry(NamedTuple):
    """The space group's averages of what lives on atoms or on plane waves, and of vectors and tensors."""

    atoms: Orbits
    waves: Orbits
    rotations: Float[Table, "op 3 3"]  # Cartesian, padded to 48 by repetition
    sites: Int[Table, " site"]  # one atom of each set of equivalent ones
    site_of: Int[Table, " atom"]
    carriers: Float[Table, "atom 48 3 3"]  # the Cartesian rotations of `EquivalentAtoms.carriers`
    carrier_signs: Float[Table, "atom 48"]  # -1 with time reversal
    magnetisation: tuple[Orbits, Orbits] | None  # for atoms and waves, if it is a vector

    @property
    def spin_carriers(self) -> Float[Array, "atom 48 3 3"]:
        """What `carriers` do to a magnetic moment."""
        x, y, z = jnp.moveaxis(self.carriers, -2, 0)
        return self.carriers * (jnp.sum(jnp.cross(x, y) * z, axis=-1) * self.carrier_signs)[..., None, None]

    def average(
        self, data: Array, act: Callable[..., Array], *matrices: Float[Array, "atom 48 _ _"]
    ) -> Array:
        """The symmetric part of data on the atoms. act(item, *orthogonal matrices) applies one operation."""
        inverses = (each.swapaxes(2, 3) for each in matrices)
        back = jax.vmap(jax.vmap(act, (None, *[0] * len(matrices))))(data, *inverses).mean(axis=1)
        same = self.site_of[:, None] == self.site_of
        mean = jnp.tensordot(same / same.sum(axis=1, keepdims=True, dtype=float), back, 1)
        return jax.vmap(act)(mean, *(each[:, 0] for each in matrices))

    def moments(self, moments: Float[Array, "atom 3"]) -> Float[Array, "atom 3"]:
        """The symmetric part of magnetic moments."""
        return self.average(moments, lambda moment, turn: turn @ moment, self.spin_carriers)

    def axis(self, axis: Float[Array, "3"]) -> Float[Array, "3"]:
        """The symmetric part of a direction of magnetisation."""
        return self.spin_carriers.mean(axis=(0, 1)) @ axis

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


def symmetry_tables(
    group: Group, cell: Cell, atoms: EquivalentAtoms, waves: Waves, lmax: int, spin: bool
) -> Symmetry:
    """`spin` says whether the magnetisation is a vector."""
    sites, site_of = np.unique(atoms.first, return_inverse=True)
    on_atoms = partial(_atom_orbits, group, cell, atoms, lmax)
    magnetisation = None
    if spin and len(group.rotations) > 1:
        magnetisation = on_atoms(spin=True), wave_orbits(group, waves, group.spin_rotations(cell))
    return Symmetry(
        atoms=on_atoms(),
        waves=wave_orbits(group, waves),
        rotations=np.resize(cartesian(group.point_group, cell), (48, 3, 3)),
        sites=sites,
        site_of=site_of,
        carriers=cartesian(group.rotations, cell)[atoms.carriers],
        carrier_signs=1.0 * group.time_signs[atoms.carriers],
        magnetisation=magnetisation,
    )
