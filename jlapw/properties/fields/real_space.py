"""Values of the density and the potential at points."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jlapw.basis.radii import NEIGHBOUR_CELLS
from jlapw.cycle.state import State, StateArrays, last_solution, state_arrays, state_geometry
from jlapw.numerics.harmonics import solid_harmonics
from jlapw.numerics.radial_mesh import interpolation_matrix
from jlapw.potential.field import Field
from jlapw.potential.values import potential_values
from jlapw.runtime.arguments import needs_values
from jlapw.terms.catalogue import require, terms_of

Points = Float[np.ndarray, "*shape 3"]
_CHUNK = 2048  # points in one Fourier sum, which bounds its memory


@needs_values
def grid_points(state: State, shape: tuple[int, int, int]) -> Float[np.ndarray, "x y z 3"]:
    """A regular grid over the cell, from its origin, without the far faces: for `density_at` and `potential_at`.

    Args:
        state: it gives the cell.
        shape: the number of points along each of the cell's vectors.

    Returns:
        Cartesian points, [*shape, 3], in bohr.
    """
    return np.moveaxis(np.indices(shape), 0, -1) / np.array(shape) @ np.asarray(state.crystal.cell)


def _between_spheres(state: State, field: Field, fractional: np.ndarray) -> Float[np.ndarray, "spin point"]:
    """The Fourier sum, one axis at a time, so that only three rows of phases are needed for each point."""
    present = np.asarray(state.basis.waves.mask) > 0
    miller = np.asarray(state.basis.waves.miller)[present]
    low = miller.min(axis=0)
    size = np.ptp(miller, axis=0) + 1
    waves = np.asarray(field.waves)[..., present]
    box = np.zeros((len(waves), *size), complex)
    box[:, *(miller - low).T] = (waves[:, 0] + 1j * waves[:, 1]) * np.where(miller.any(axis=1), 2, 1)
    orders = (np.arange(count) + first for count, first in zip(size, low))
    x, y, z = (np.exp(2j * np.pi * np.outer(n, t)) for n, t in zip(orders, fractional.T))
    return np.sum(np.sum((box @ z) * y, axis=2) * x, axis=1).real


def _values(state: State, field: Field, points: Any) -> Float[np.ndarray, "spin *shape"]:
    """sum_LM f_LM(r) Y_LM at the points that lie in a sphere, and sum_G f_G e^{iG.r} at the others."""
    points = np.asarray(points, dtype=float)
    if points.shape[-1:] != (3,) or not points.size or not np.isfinite(points).all():
        raise ValueError(
            f"points has the shape {points.shape}: give finite Cartesian coordinates, [..., 3], in bohr."
        )
    basis = state.basis
    flat = points.reshape(-1, 3)
    cell = np.asarray(state.crystal.cell)
    spheres = np.asarray(field.spheres)
    fractional = flat @ np.linalg.inv(cell) - np.asarray(basis.origin)
    chunks = np.array_split(fractional, -(-len(flat) // _CHUNK))
    values = np.concatenate([_between_spheres(state, field, chunk) for chunk in chunks], axis=1)

    reduced = np.asarray(basis.reduction) @ cell
    meshes = np.asarray(basis.tables.mesh.r)[np.asarray(basis.kinds)]
    for atom, (position, r) in enumerate(zip(np.asarray(state.crystal.positions), meshes)):
        offsets = (flat - position) @ np.linalg.inv(reduced)
        offsets -= np.round(offsets)
        for image in NEIGHBOUR_CELLS:
            vectors = (offsets + image) @ reduced
            distances = np.linalg.norm(vectors, axis=1)
            if (inside := distances < r[-1]).any():
                directions = vectors[inside] / np.maximum(distances[inside], 1e-300)[:, None]
                harmonics = solid_harmonics(basis.lmax_potential, directions)
                radial = spheres[:, atom] @ interpolation_matrix(r, distances[inside]).T
                values[:, inside] = np.sum(radial * harmonics, axis=1)
    return values.reshape(-1, *points.shape[:-1])


@needs_values
def density_at(state: State, points: Points) -> Float[np.ndarray, "spin *shape"]:
    """The density of all electrons, core included, at points. It cannot be jitted or differentiated.

    Args:
        state: converged.
        points: Cartesian, [..., 3], in bohr. They may lie outside the cell.

    Returns:
        Electrons per bohr^3, [spin, ...]. Without spin there is one channel, the total; with collinear spin, up and
            down. Non-collinear spin has four: up and down along z, m_x / 2 and m_y / 2.

    Raises:
        ValueError: if the points have another shape, or are not finite.
        CalculationError: if the state has not converged.
    """
    return _values(state.check(), state.density, points)


@eqx.filter_jit
def potential_of(state: StateArrays, xc: bool) -> Field:
    model = state.model if xc else None
    density = last_solution(state).input_density
    return potential_values(state_geometry(state), model, density, terms_of(state.model))


@needs_values
def potential_at(state: State, points: Points, kind: str = "total") -> Float[np.ndarray, "spin *shape"]:
    """An electron's potential energy at points. It cannot be jitted or differentiated.

    U, constraining fields and a user's terms are left out. Of a meta-GGA it has only the multiplicative part.

    Args:
        state: converged.
        points: Cartesian, [..., 3], in bohr.
        kind: "electrostatic", which has one channel, or "total", which adds exchange and correlation for each spin.

    Returns:
        Values [spin, ...] in hartree, with the zero of the eigenvalues.

    Raises:
        ValueError: for unusable points, an unknown kind, or the total potential of a hybrid functional.
        CalculationError: if the state has not converged.
    """
    if kind not in ("total", "electrostatic"):
        raise ValueError(f'Unknown kind {kind!r}: use "total" or "electrostatic".')
    if kind == "total":
        require(state.model, "local potential", "the total potential at points")
    return _values(state.check(), potential_of(state_arrays(state), kind == "total"), points)
