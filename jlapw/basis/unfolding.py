"""The whole k-mesh from its irreducible points, for exact exchange.

The orbitals at k exchange with those at k + q, for each q of a mesh that divides the k-mesh: with a *coset* of it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jlapw.basis.symmetry import Group, atom_sources, cartesian
from jlapw.numerics.harmonics import rotation_matrices
from jlapw.numerics.types import Table


class Images(NamedTuple):
    """Each is psi(W x + t) of an irreducible point k, conjugated if the sign is -1. It lies at sign k W."""

    point: Int[Table, "*image"]
    operation: Int[Table, "*image"]
    sign: Int[Table, "*image"]


class Operation(NamedTuple):
    """x -> W x + t, with the tables that `bloch/images.py` needs; or several, along a first axis."""

    rotation: Int[Any, "*op 3 3"]  # W
    translation: Float[Any, "*op 3"]  # t
    atoms: Int[Any, "*op atom"]  # the atom at W x + t, for the atom at x
    harmonics: Float[Any, "*op lm lm"]  # from the coefficients of f(r) to those of f(R r)

    def at(self, index: Any) -> "Operation":
        return Operation(*(table[index] for table in self))


def operation_tables(
    group: Group, cell: Float[np.ndarray, "3 3"], fractional: Float[np.ndarray, "atom 3"], lmax: int
) -> Operation:
    atoms = np.argsort(atom_sources(group, cell, fractional), axis=1)
    harmonics = rotation_matrices(lmax, cartesian(group.rotations, cell)).swapaxes(1, 2)
    return Operation(group.rotations, group.translations, atoms, harmonics)


class Unfolding(NamedTuple):
    images: Images  # [coset, q]
    cosets: Int[Table, " k"]  # of each irreducible point; the first has coset 0
    operations: Operation


def require_symmetric_q_mesh(group: Group, qpts: tuple[int, ...]) -> None:
    steps = group.rotations * np.array(qpts) / np.array(qpts)[:, None]
    if abs(steps - np.round(steps)).max() > 1e-8:
        raise ValueError(
            f"qpts {qpts} has less symmetry than the k-mesh: give equal counts along equivalent axes, or "
            "symmetry=False."
        )


def unfold(
    group: Group,
    points: Float[np.ndarray, "k 3"],
    mesh: tuple[int, ...],
    qpts: tuple[int, ...],
    cell: Float[np.ndarray, "3 3"],
    fractional: Float[np.ndarray, "atom 3"],
    lmax: int,
) -> Unfolding:
    """`points` are the irreducible ones of `mesh`, under `group` and time reversal."""
    group = group.subgroup(np.unique(group.rotations, axis=0, return_index=True)[1])
    point, operation, sign = np.indices((len(points), len(group.rotations), 2)).reshape(3, -1)
    sign = 1 - 2 * sign
    steps = (sign[:, None] * (points @ group.rotations)[operation, point] - points[0]) * mesh
    on_mesh = np.flatnonzero(abs(steps - np.round(steps)).max(axis=1) < 1e-6)
    # An irreducible point stands for itself, so the identity comes last and wins.
    is_itself = (group.rotations == np.eye(3)).all(axis=(1, 2))[operation] & (sign > 0)
    on_mesh = on_mesh[np.argsort(is_itself[on_mesh], kind="stable")]
    image_at = np.full(mesh, -1)
    image_at[*(np.round(steps[on_mesh]).astype(int) % mesh).T] = on_mesh
    if (image_at < 0).any():
        raise ValueError(f"The k-points are not those of the mesh {mesh}.")

    stride = np.array(mesh) // qpts
    offsets = np.round((points - points[0]) * mesh).astype(int) % stride
    corners, cosets = np.unique(offsets, axis=0, return_inverse=True)
    chosen = image_at[*(corners[:, None] + np.indices(qpts).reshape(3, -1).T * stride).transpose(2, 0, 1)]
    images = Images(point[chosen], operation[chosen], sign[chosen])
    return Unfolding(images, cosets.ravel(), operation_tables(group, cell, fractional, lmax))
