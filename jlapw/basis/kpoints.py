"""The k-mesh and its irreducible part."""

import itertools
import math

import numpy as np
from jaxtyping import Bool, Float, Int

from jlapw.basis.symmetry import Group, space_group
from jlapw.numerics.advice import warn
from jlapw.runtime.modules import changed
from jlapw.system.crystal import Crystal
from jlapw.system.vacuum import Frame, gaps_between, periodic_frame

MAX_KPOINTS = 1_000_000  # in the whole mesh


def _keeps_mesh(
    rotations: Int[np.ndarray, "op 3 3"], mesh: np.ndarray, shift: np.ndarray, signs: np.ndarray | None = None
) -> Bool[np.ndarray, " op"]:
    """Whether k -> +-k W takes the points (n + shift) / mesh onto themselves, with the given sign or either."""
    steps = rotations * mesh / mesh[:, None]

    def whole(x: np.ndarray) -> np.ndarray:
        return (abs(x - np.round(x)) < 1e-8).reshape(len(x), -1).all(axis=1)

    plus = whole(shift @ steps - shift)
    minus = whole(shift @ steps + shift)
    return whole(steps) & (plus | minus if signs is None else np.where(signs > 0, plus, minus))


def _hexagonal_corners(crystal: Crystal) -> Int[np.ndarray, "corner 3"]:
    """Three times the points K of a hexagonal lattice; none for any other."""
    lattice = Crystal(crystal.cell, np.zeros((1, 3)), ["H"])
    for rotation in space_group(lattice, tolerance=1e-3).point_group:
        if np.trace(rotation) == 2 and round(np.linalg.det(rotation)) == 1:  # sixfold
            return np.eye(3, dtype=int) - rotation @ rotation  # its rows lie in the plane, and hold 3 K
    return np.zeros((0, 3), int)


def _symmetric_mesh(crystal: Crystal, spacing: float, periodic: Bool[np.ndarray, "3"]) -> tuple[int, ...]:
    """The smallest mesh with steps of at most `spacing` that has the point group and, if hexagonal, the point K."""
    counts = 2 * np.pi * np.linalg.norm(np.linalg.inv(np.asarray(crystal.cell)), axis=0) / spacing
    least = np.where(periodic, np.ceil(counts - 1e-9), 1).astype(int)
    if least.prod(dtype=float) > MAX_KPOINTS or periodic.sum() < 2:
        return tuple(least.tolist())
    rotations = space_group(crystal).point_group
    thirds = (_hexagonal_corners(crystal) % 3).any(axis=0) & periodic
    # Equal counts keep any symmetry, so the search ends there.
    choices = [range(n + -n % step, least.max() + 3, step) for n, step in zip(least, np.where(thirds, 3, 1))]
    meshes = np.array(sorted(itertools.product(*choices), key=math.prod))
    return next(tuple(mesh.tolist()) for mesh in meshes if _keeps_mesh(rotations, mesh, np.zeros(3)).all())


def _upright(crystal: Crystal, frame: Frame) -> Crystal:
    """The same slab or wire, in one piece, with its images straight across the vacuum."""
    cell = frame.vectors @ np.asarray(crystal.cell)
    positions = np.asarray(crystal.positions)
    if frame.periodic.sum() == 2:
        family = np.linalg.inv(frame.vectors).T[~frame.periodic].round()
        heights = positions @ np.linalg.inv(cell)[:, ~frame.periodic] - gaps_between(crystal, family)[1]
        positions = positions - np.floor(heights) @ cell[~frame.periodic]
    return changed(crystal, cell=frame.upright(crystal.cell), positions=positions)


def mesh_from_spacing(crystal: Crystal, spacing: float) -> tuple[int, ...]:
    """`spacing` is in 1/bohr and includes 2 pi. Each vacuum gets one point, however the cell's vectors lean.

    It is the smallest such mesh that has the crystal's symmetry and, in a hexagonal cell, holds K.
    """
    frame = periodic_frame(crystal)
    if frame.periodic.all():
        return _symmetric_mesh(crystal, spacing, frame.periodic)
    mesh = _symmetric_mesh(_upright(crystal, frame), spacing, frame.periodic)
    # Bands depend on k only through k . t, for the periodic vectors t. As a rule each t is one vector of the cell,
    # plus some that cross the vacuum, and its count goes to that axis.
    vectors = frame.vectors[frame.periodic]
    if (vectors[:, frame.periodic] == np.eye(len(vectors))).all():
        return mesh
    # If not, n points on some axes give all n-th parts of k . t, if n has no factor in common with their minor.
    subsets = itertools.combinations(range(3), len(vectors))
    minors = {axes: abs(round(np.linalg.det(vectors[:, axes]))) for axes in subsets}
    minor, axes = min((minor, axes) for axes, minor in minors.items() if minor)
    count = next(n for n in itertools.count(max(mesh)) if math.gcd(n, minor) == 1)
    return tuple(count if axis in axes else 1 for axis in range(3))


def _keeps_periodic_part(rotation: np.ndarray, points: np.ndarray, vectors: np.ndarray) -> bool:
    """Whether k -> +-k W keeps the set of k . t. Bands are flat across a vacuum, so the rest of k does not matter."""

    def distinct(k: np.ndarray) -> np.ndarray:
        return np.unique(np.floor(k @ vectors.T * 1e6 + 0.314159).astype(int) % 1_000_000, axis=0)

    return any(np.array_equal(distinct(points), distinct(sign * points @ rotation)) for sign in (1, -1))


def warn_of_asymmetric_mesh(crystal: Crystal, mesh: tuple[int, ...], shift: tuple[float, ...]) -> None:
    rotations = space_group(crystal).point_group
    kept = _keeps_mesh(rotations, np.array(mesh), np.array(shift))
    if not kept.all() and not (frame := periodic_frame(crystal)).periodic.all():
        points = _mesh_points(mesh, shift)
        vectors = frame.vectors * frame.periodic[:, None]
        kept = np.array([_keeps_periodic_part(rotation, points, vectors) for rotation in rotations])
    if not kept.all():
        warn(
            f"The k-mesh {mesh}{f' shifted by {shift}' * any(shift)} keeps {kept.sum()} of the {len(kept)} "
            f"rotations of {crystal.formula}, so forces and stress will break its symmetry. "
            "Leave kpts and kshift out, or use an unshifted mesh with equal counts along equivalent axes."
        )


def _mesh_points(mesh: tuple[int, ...], shift: tuple[float, ...]) -> Float[np.ndarray, "k 3"]:
    return (np.indices(mesh).reshape(3, -1).T + np.array(shift)) / np.array(mesh)


def first_images(group: Group, mesh: tuple[int, ...], shift: tuple[float, ...]) -> Int[np.ndarray, " k"]:
    """For each point of the mesh, the first that is equivalent to it."""
    points = _mesh_points(mesh, shift)
    first = np.arange(len(points))
    for rotation in group.k_rotations:
        steps = points @ rotation * mesh - shift
        if abs(steps - np.round(steps)).max() < 1e-8:
            images = np.ravel_multi_index(tuple(np.round(steps).astype(int).T), mesh, mode="wrap")
            first = np.minimum(first, images)
    return first


def irreducible_kpoints(
    group: Group, mesh: tuple[int, ...], shift: tuple[float, ...]
) -> tuple[Float[np.ndarray, "k 3"], Float[np.ndarray, " k"], Group]:
    """Points, weights, and the subgroup that keeps the mesh.

    Using only that subgroup makes the result equal to the sum over the whole mesh.
    """
    group = group.subgroup(_keeps_mesh(group.rotations, np.array(mesh), np.array(shift), group.signs))
    chosen, counts = np.unique(first_images(group, mesh, shift), return_counts=True)
    points = _mesh_points(mesh, shift)[chosen]
    return points - np.round(points), counts / counts.sum(), group
