"""The few displacements and strains from whose responses the space group gives all others.

A *move* is a vector of 3 N displacements and 6 strains. A response t = T d is linear in the move d and commutes with
the group, so the images of a few pairs (d, t) determine T. Each move keeps a subgroup, in which it is solved. A large
subgroup has few k-points but reaches few moves, and each new one is compiled anew: the plan weighs the two.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jlapw.basis.basis import Basis
from jlapw.basis.symmetry import atom_sources, cartesian, fractional_positions

Vector = Float[np.ndarray, " coordinate"]
Rows = Float[np.ndarray, "n coordinate"]
Subgroup = Bool[np.ndarray, " op"]

VOIGT = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)
_UNITS = np.array([np.outer(*np.eye(3)[[i, j]]) + np.outer(*np.eye(3)[[j, i]]) for i, j in VOIGT])
STRAINS = _UNITS / np.linalg.norm(
    _UNITS, axis=(1, 2), keepdims=True
)  # orthonormal, so that rotations are orthogonal
TO_VOIGT = np.array([1, 1, 1, *[np.sqrt(0.5)] * 3])  # a unit strain of Voigt's, in units of `STRAINS`
_ZERO = 1e-4  # of a unit vector: a crystal is symmetric to far less
# The time of compiling for a new subgroup, in units of k-points x order of H^2 x bands of one solve.
_COMPILING = 4e8
_MILLERS = np.array([h for h in itertools.product((0, 1, -1, 2), repeat=3) if any(h)])


def as_vector(displacements: Float[np.ndarray, "atom 3"], strain: Float[np.ndarray, "3 3"]) -> Vector:
    return np.append(displacements, np.tensordot(STRAINS, strain))


def as_parts(vector: Vector) -> tuple[Float[np.ndarray, "atom 3"], Float[np.ndarray, "3 3"]]:
    return vector[:-6].reshape(-1, 3), np.tensordot(vector[-6:], STRAINS, 1)


def row_space(rows: Rows) -> Rows:
    """An orthonormal basis."""
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[values > _ZERO]


class Action(NamedTuple):
    """What the operations of a basis do to a move."""

    rotations: Float[np.ndarray, "op 3 3"]  # Cartesian
    on_strains: Float[np.ndarray, "op 6 6"]
    sources: Int[np.ndarray, "op atom"]

    @classmethod
    def of(cls, basis: Basis) -> "Action":
        group, crystal, origin = jax.device_get((basis.group, basis.reference, basis.origin))
        rotations = cartesian(group.rotations, crystal.cell)
        on_strains = np.einsum("aij,oik,ojl,bkl->oab", STRAINS, rotations, rotations, STRAINS, optimize=True)
        return cls(
            rotations, on_strains, atom_sources(group, crystal.cell, fractional_positions(crystal) - origin)
        )

    def images(self, move: Vector) -> Float[np.ndarray, "op coordinate"]:
        turned = move[:-6].reshape(-1, 3)[self.sources] @ self.rotations.swapaxes(1, 2)
        return np.hstack([turned.reshape(len(turned), -1), self.on_strains @ move[-6:]])

    def keeping(self, move: Vector) -> Subgroup:
        return np.linalg.norm(self.images(move) - move, axis=1) < _ZERO * np.linalg.norm(move)

    def part_like(self, matrices: Float[np.ndarray, "op n n"], moves: Rows) -> Rows:
        """The space within `moves` that shares a representation with `matrices`. Nothing else couples to those."""
        characters = np.trace(matrices, axis1=1, axis2=2) / len(matrices)
        return row_space(np.array([characters @ self.images(move) for move in moves]))

    def polar_directions(self, move: Vector) -> Float[np.ndarray, "n 3"]:
        """Orthonormal, and spanning every vector that may respond to the move. By Schur's lemma, they are the range of
        the group's mean of (move . its image) times the rotation.
        """
        return row_space(np.tensordot(self.images(move) @ move, self.rotations, 1) / len(self.rotations))


class Task(NamedTuple):
    subgroup: Subgroup
    moves: list[Vector]  # of unit length


def _simple_moves(action: Action, cell: Float[np.ndarray, "3 3"]) -> Iterator[Vector]:
    """Along the short vectors of the lattice: a stretch, and a displacement of one atom of each kind."""
    atoms = action.sources.shape[1]
    for direction in _MILLERS @ cell:
        yield as_vector(np.zeros((atoms, 3)), np.outer(direction, direction))
        for atom in np.unique(action.sources.min(axis=0)):
            yield as_vector(np.outer(np.arange(atoms) == atom, direction), np.zeros((3, 3)))


def _subgroups(action: Action, cell: Float[np.ndarray, "3 3"]) -> Bool[np.ndarray, "subgroup op"]:
    """Those that keep a simple move, alone or with its inverse image, and perhaps a stretch too. The largest lead."""
    moves = list(_simple_moves(action, cell))
    of_strains = np.unique([action.keeping(move) for move in moves if move[-6:].any()], axis=0)
    for inversion in np.flatnonzero(np.trace(action.rotations, axis1=1, axis2=2) < -2.5)[:1]:
        moves += [move + action.images(move)[inversion] for move in moves]
    single = np.unique([action.keeping(move) for move in moves if abs(move).max() > _ZERO], axis=0)
    whole = np.ones((1, len(action.rotations)), bool)
    identity = action.keeping(np.random.default_rng(0).normal(size=len(moves[0])))[None]
    pairs = (single[:, None] & of_strains).reshape(-1, whole.size)
    found = np.unique(np.vstack([whole, identity, single, pairs]), axis=0)
    return found[np.argsort(-found.sum(axis=1), kind="stable")]


def _exhausted(action: Action, subgroup: Subgroup, missing: Rows) -> tuple[list[Vector], Rows]:
    """Moves of that subgroup whose images span all that it can reach of `missing`, and what is then left."""
    generator = np.random.default_rng(0)
    moves = []
    while len(missing):
        move = action.images(missing.T @ (missing @ generator.normal(size=missing.shape[1])))[subgroup].mean(
            axis=0
        )
        if np.linalg.norm(move) < _ZERO:
            break
        # Scaling keeps the subgroup, and gives every direction in the span of the images the same weight.
        _, values, vectors = np.linalg.svd(action.images(move / np.linalg.norm(move)), full_matrices=False)
        vectors = vectors[values > 100 * _ZERO]
        move = vectors @ move / values[: len(vectors)] @ vectors
        moves.append(move / np.linalg.norm(move))
        missing = row_space(missing - missing @ vectors.T @ vectors)
    return moves, missing


def plan_moves(action: Action, basis: Basis, wanted: Rows) -> list[Task]:
    """For the space of the orthonormal rows `wanted`, which the group keeps."""
    if not basis.has_symmetry:
        return [Task(np.ones(1, bool), list(wanted))]
    group = jax.device_get(basis.group)
    whole_work = np.prod(basis.choices.kpts) * basis.size**2 * basis.bands
    subgroups = _subgroups(action, np.asarray(basis.reference.cell))
    tasks = []

    def gain_for_cost(subgroup: Subgroup) -> float:
        moves, left = _exhausted(action, subgroup, wanted)
        kept = group.subgroup(subgroup)
        work = whole_work / len(kept.k_rotations) * (1 if kept.inversions.any() else 2)
        return (len(wanted) - len(left)) / (_COMPILING + (1 + len(moves)) * work)

    while len(wanted):
        best = max(subgroups, key=gain_for_cost)
        moves, wanted = _exhausted(action, best, wanted)
        tasks.append(Task(best, moves))
    return tasks


def linear_response(
    action: Action, moves: Rows, images: Float[np.ndarray, "n op m"]
) -> Float[np.ndarray, "m coordinate"]:
    """T, from the images of each move's response. It is zero outside the span of the moves' images."""
    given = np.vstack([action.images(move) for move in moves])
    return np.linalg.lstsq(given, images.reshape(len(given), -1), rcond=_ZERO)[0].T
