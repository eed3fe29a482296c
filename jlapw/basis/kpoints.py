"""The k-mesh and its irreducible part."""

import numpy as np
from jaxtyping import Float, Int

from jlapw.basis.symmetry import Group
from jlapw.system.crystal import Crystal

MAX_KPOINTS = 1_000_000  # in the whole mesh
_VACUUM = 11.0  # bohr between planes of nuclei across which bands are flat


def widest_gaps(crystal: Crystal) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3"]]:
    """Along each axis, the widest space between planes of nuclei: its width in bohr, and its fractional middle."""
    inverse = np.linalg.inv(np.asarray(crystal.cell))
    planes = np.sort(np.asarray(crystal.positions) @ inverse % 1, axis=0)
    gaps = np.diff(planes, axis=0, append=planes[:1] + 1)
    widest = gaps.argmax(axis=0), np.arange(3)
    return gaps[widest] / np.linalg.norm(inverse, axis=0), (planes + gaps / 2)[widest]


def mesh_from_spacing(crystal: Crystal, spacing: float) -> tuple[int, ...]:
    """`spacing` is in 1/bohr and includes 2 pi. A direction that crosses vacuum gets one point."""
    counts = 2 * np.pi * np.linalg.norm(np.linalg.inv(np.asarray(crystal.cell)), axis=0) / spacing
    widths, _ = widest_gaps(crystal)
    return tuple(1 if width > _VACUUM else int(np.ceil(n - 1e-9)) for width, n in zip(widths, counts))


def irreducible_kpoints(
    group: Group, mesh: tuple[int, ...], shift: tuple[float, ...]
) -> tuple[Float[np.ndarray, "k 3"], Float[np.ndarray, " k"], Group]:
    """Points, weights, and the subgroup that keeps the mesh. Time reversal always applies.

    Using only that subgroup makes the result equal to the sum over the whole mesh.
    """
    size, offset = np.array(mesh), np.array(shift)
    points = (np.indices(mesh).reshape(3, -1).T + offset) / size

    def index_of(k: np.ndarray) -> Int[np.ndarray, " k"] | None:
        steps = k * size - offset
        on_mesh = abs(steps - np.round(steps)).max() < 1e-8
        return (
            np.ravel_multi_index(tuple(np.round(steps).astype(int).T), mesh, mode="wrap") if on_mesh else None
        )

    first = np.arange(len(points))
    kept = np.zeros(len(group.rotations), dtype=bool)
    for rotation in group.point_group:
        for sign in (1, -1):
            if (image := index_of(sign * points @ rotation)) is not None:
                first = np.minimum(first, image)
                kept |= (group.rotations == rotation).all(axis=(1, 2))
    chosen, counts = np.unique(first, return_counts=True)
    subgroup = Group(group.rotations[kept], group.translations[kept])
    return points[chosen] - np.round(points[chosen]), counts / len(points), subgroup
