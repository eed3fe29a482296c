"""Projections that need no input: selected columns of the density matrix, for a group of bands.

Damle and Lin, Multiscale Model. Simul. 16, 1392 (2018). The column at a point r_j is a localised function, with
<psi_nk| g_j> = psi*_nk(r_j). A QR factorisation with pivoting of psi*_n(r) at Gamma picks the most independent ones.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from ase.geometry import minkowski_reduce
from jaxtyping import Complex, Float, Int

from jlapw.bloch.waves import Bloch, Spheres
from jlapw.numerics.harmonics import solid_harmonics
from jlapw.numerics.radial_mesh import interpolation_matrix

_SPACING = 0.35  # bohr, of the grid
_INNERMOST = 0.5  # of a radius: nearer to the nucleus the inner lobes would win, which say little of a bond
_FARTHEST = 4.0  # bohr from a sphere
_AT_ONCE = 2000  # points


class Points(NamedTuple):
    atoms: Int[np.ndarray, " point"]  # whose sphere is nearest
    offsets: Float[np.ndarray, "point 3"]  # Cartesian, from that atom

    def fractional(self, spheres: Spheres) -> Float[np.ndarray, "point 3"]:
        return spheres.fractional[self.atoms] + self.offsets @ np.linalg.inv(spheres.cell)


def _grid(spheres: Spheres) -> Points:
    """Candidate points in the cell, each with the atom whose sphere is nearest."""
    cell = np.array(minkowski_reduce(spheres.cell)[0])
    shape = np.ceil(np.linalg.norm(cell, axis=1) / _SPACING).astype(int)
    grid = np.indices(shape).reshape(3, -1).T / shape
    radii = spheres.r[:, -1]
    heights = np.full(len(grid), np.inf)
    atoms = np.zeros(len(grid), int)
    offsets = np.zeros_like(grid)
    for atom, centre in enumerate(spheres.fractional @ spheres.cell @ np.linalg.inv(cell)):
        wrapped = ((grid - centre + 0.5) % 1 - 0.5) @ cell
        for image in np.array(list(itertools.product((0, 1, -1), repeat=3))) @ cell:
            own = np.linalg.norm(wrapped + image, axis=1) - radii[atom]
            nearer = own < heights
            heights[nearer] = own[nearer]
            atoms[nearer] = atom
            offsets[nearer] = wrapped[nearer] + image
    kept = (heights > (_INNERMOST - 1) * radii[atoms]) & (heights < _FARTHEST)
    return Points(atoms[kept], offsets[kept])


def values_at(spheres: Spheres, bloch: Bloch, points: Points) -> Complex[np.ndarray, "point spinor band"]:
    """The large component, with the spin along z."""
    phases = np.exp(2j * np.pi * points.fractional(spheres) @ (bloch.miller + bloch.point).T)
    values = (phases @ bloch.waves).swapaxes(0, 1) / np.sqrt(spheres.volume)
    r = np.linalg.norm(points.offsets, axis=1)
    function, lm = spheres.rows
    inside = r < spheres.r[points.atoms, -1]
    for atom in np.unique(points.atoms[inside]):
        own = inside & (points.atoms == atom)
        radial = interpolation_matrix(spheres.r[atom], r[own]) @ spheres.radial[:, atom, 0].mT
        angular = np.asarray(solid_harmonics(int(spheres.l.max()), points.offsets[own] / r[own, None])).T
        local = (radial[..., function] * angular[:, lm]) @ bloch.spheres[:, atom]
        values[own] = spheres.frames[atom] @ local.swapaxes(0, 1)
    return values


class Columns:
    """One for each band of `gamma`."""

    def __init__(self, spheres: Spheres, gamma: Bloch) -> None:
        grid = _grid(spheres)
        bands = gamma.waves.shape[-1]
        chunks = (slice(start, start + _AT_ONCE) for start in range(0, len(grid.atoms), _AT_ONCE))
        values = [values_at(spheres, gamma, Points(grid.atoms[some], grid.offsets[some])) for some in chunks]
        pivots = scipy.linalg.qr(np.concatenate(values).reshape(-1, bands).T, mode="r", pivoting=True)[1]
        chosen, self.spins = np.divmod(pivots[:bands], len(gamma.waves))
        self.points = Points(grid.atoms[chosen], grid.offsets[chosen])
        self._spheres = spheres

    def __call__(self, bloch: Bloch) -> Complex[np.ndarray, "band function"]:
        return values_at(self._spheres, bloch, self.points)[np.arange(len(self.spins)), self.spins].conj().T
