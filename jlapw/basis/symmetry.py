"""The space group, or the magnetic space group."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import spglib
from jaxtyping import Bool, Float, Int

from jlapw.runtime.modules import changed
from jlapw.system.constraints import along_directions, unit_or_zero
from jlapw.system.crystal import Crystal

TOLERANCE = 1e-5  # bohr
MOMENT_TOLERANCE = 1e-3  # of the largest moment
_PAIRS_AT_ONCE = 2**17

Cell = Float[np.ndarray, "3 3"]
Fractional = Float[np.ndarray, "point 3"]
Directions = Float[np.ndarray, "atom 3"]


class Group(NamedTuple):
    """Operations x -> W x + t on fractional coordinates."""

    rotations: Int[np.ndarray, "op 3 3"]
    translations: Float[np.ndarray, "op 3"]
    # In a magnetic group, -1 for those that come with time reversal. None if time reversal holds by itself.
    signs: Int[np.ndarray, " op"] | None = None

    @property
    def point_group(self) -> Int[np.ndarray, "rotation 3 3"]:
        return np.unique(self.rotations, axis=0)

    @property
    def time_signs(self) -> Int[np.ndarray, " op"]:
        return np.ones(len(self.rotations), int) if self.signs is None else self.signs

    @property
    def k_rotations(self) -> Int[np.ndarray, "rotation 3 3"]:
        """What the operations do to a row k."""
        turned = self.rotations * self.time_signs[:, None, None]
        return np.unique(np.concatenate([turned, -turned]) if self.signs is None else turned, axis=0)

    @property
    def inversions(self) -> Bool[np.ndarray, " op"]:
        """Which are inversions, without time reversal."""
        return (self.rotations == -np.eye(3)).all(axis=(1, 2)) & (self.time_signs > 0)

    def spin_rotations(self, cell: Cell) -> Float[np.ndarray, "op 3 3"]:
        """What they do to a magnetic moment."""
        signs = np.linalg.det(self.rotations) * self.time_signs  # an axial vector, odd in time
        return cartesian(self.rotations, cell) * signs[:, None, None]

    def subgroup(self, kept: Bool[np.ndarray, " op"] | Int[np.ndarray, " kept"]) -> "Group":
        return jax.tree.map(lambda table: table[kept], self)

    def inversion_centre(self) -> Float[np.ndarray, "3"] | None:
        """Of the cell's eight, that within a quarter of a cell of zero: reversing a cell vector then keeps it."""
        if not self.inversions.any():
            return None
        translation = self.translations[self.inversions][0]
        return (translation - np.ceil(translation - 0.501)) / 2

    def about(self, origin: Float[np.ndarray, "3"]) -> "Group":
        """The same group in the coordinates x - origin."""
        return self._replace(translations=self.translations + self.rotations @ origin - origin)

    def keeping_axis(self, axis: Sequence[float], cell: np.ndarray) -> "Group":
        """The magnetic group of a magnetisation along a Cartesian axis."""
        direction = np.array(axis) / np.linalg.norm(axis)
        turned = self.spin_rotations(cell) @ direction
        signs = np.where(turned @ direction < 0, -1, 1)
        kept = abs(turned * signs[:, None] - direction).max(axis=1) < TOLERANCE
        return self._replace(signs=signs).subgroup(kept)

    def images(
        self, crystal: Crystal, atom: int, origin: Float[np.ndarray, "3"] | float = 0.0
    ) -> Int[np.ndarray, " op"]:
        """The atom to whose place each operation takes one atom. The operations are about `origin`."""
        fractional = fractional_positions(crystal) - origin
        moved = self.rotations @ fractional[atom] + self.translations
        return nearest_atoms(moved, fractional, np.asarray(crystal.cell))

    def keeping_atom(self, crystal: Crystal, atom: int) -> "Group":
        """The group of one site."""
        return self.subgroup(self.images(crystal, atom) == atom)

    def keeping_field(self, direction: Float[Any, "3"]) -> "Group":
        """The subgroup that keeps a polar vector, given in units of the reciprocal cell."""
        return self.subgroup(abs(np.array(direction) @ self.rotations - direction).max(axis=1) < 1e-8)


def fractional_positions(crystal: Crystal) -> Fractional:
    return np.asarray(crystal.positions) @ np.linalg.inv(np.asarray(crystal.cell))


def nearest_atoms(points: Fractional, fractional: Fractional, cell: Cell) -> Int[np.ndarray, " point"]:
    """The atom at each fractional point. A supercell has 48 operations for each cell, so they go block by block."""
    nearest = []
    for block in np.array_split(points, len(points) * len(fractional) // _PAIRS_AT_ONCE + 1):
        offsets = block[:, None] - fractional
        nearest.append(np.linalg.norm((offsets - np.round(offsets)) @ cell, axis=-1).argmin(axis=1))
    return np.concatenate(nearest)


def space_group(crystal: Crystal, use_symmetry: bool = True, tolerance: float = TOLERANCE) -> Group:
    """Atoms with different labels, nuclear charges or signed moments are different kinds.

    Vector moments give the magnetic group.
    """
    if not use_symmetry:
        signs = np.ones(1, int) if crystal.noncollinear else None
        return Group(np.eye(3, dtype=int)[None], np.zeros((1, 3)), signs)
    nuclei = list(zip(crystal.labels, np.asarray(crystal.nuclear_charges).round(9).tolist()))
    labels: list[Any] = nuclei if crystal.noncollinear else list(zip(nuclei, crystal.moments))
    kinds = [labels.index(x) for x in labels]
    structure: Any = np.asarray(crystal.cell), fractional_positions(crystal), kinds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib announces a change in its errors
        if crystal.noncollinear:
            structure = *structure, np.array(crystal.moments) / np.abs(crystal.moments).max()
            found = spglib.get_magnetic_symmetry(structure, symprec=tolerance, mag_symprec=MOMENT_TOLERANCE)
        else:
            found = spglib.get_symmetry(structure, symprec=tolerance)
    if found is None:
        raise ValueError("spglib could not analyse this crystal: check it, or pass symmetry=False.")
    signs = np.where(found["time_reversals"], -1, 1) if crystal.noncollinear else None
    return Group(found["rotations"].astype(int), found["translations"], signs)


def keeps_directions(group: Group, crystal: Crystal, directions: Directions) -> Bool[np.ndarray, " op"]:
    """Whether each operation takes the directions of the atoms' moments into themselves."""
    cell = np.asarray(crystal.cell)
    units = unit_or_zero(directions, np)
    sources = atom_sources(group, cell, fractional_positions(crystal))
    turned = units[sources] @ group.spin_rotations(cell).swapaxes(1, 2)
    return abs(turned - units).max(axis=(1, 2)) < TOLERANCE


def group_with_directions(crystal: Crystal, directions: Directions, use_symmetry: bool) -> Group:
    """The magnetic group of moments with fixed directions. It joins no such atom with one that is free."""
    turned = changed(crystal, moments=along_directions(np.array(crystal.moments), directions, np))
    group = space_group(turned, use_symmetry)
    return group.subgroup(keeps_directions(group, crystal, directions))


def atom_sources(group: Group, cell: Cell, fractional: Fractional) -> Int[np.ndarray, "op atom"]:
    """For each operation, the atom that it brings to the place of each atom."""
    images = (fractional @ w.T + t for w, t in zip(group.rotations, group.translations))
    return np.array([nearest_atoms(fractional, moved, cell) for moved in images])


def cartesian(rotations: Int[np.ndarray, "op 3 3"], cell: Cell) -> Float[np.ndarray, "op 3 3"]:
    """A^T W A^-T, for the cell A."""
    left, _, right = np.linalg.svd(cell.T @ rotations @ np.linalg.inv(cell.T))
    return left @ right  # exactly orthogonal, even if the cell is symmetric only to the tolerance
