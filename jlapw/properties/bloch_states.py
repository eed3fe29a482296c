"""Wave functions at any k-points in a converged potential, as NumPy arrays that refer to no basis origin or spin axis.

    between the spheres:  psi_s(r) = sum_K c_sK e^{iK.r} / sqrt(Omega),    K = k + G,  s along z
    in sphere a:          psi(r) = sum_s chi_as sum_row A_as,row u_as,row(|r - tau_a|) Y_row(r - tau_a)

Only one point of each star is solved for. The others are its images, (g psi)(r) = U psi(g^-1 r).
"""

import dataclasses
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from jlapw.basis.symmetry import Group, atom_sources, cartesian
from jlapw.basis.variants import basis_at
from jlapw.cycle.state import State, last_solution
from jlapw.numerics.harmonics import rotation_matrices
from jlapw.numerics.spin import PAULI, spin_frame
from jlapw.properties.bands.band_structure import band_count, solve_in
from jlapw.system.model import spin_axis

_GRID = 720_720  # points that agree to one part in this many are the same; it is a multiple of 1 to 16
_CACHE_BYTES = 5e8  # of images that are kept


class Bloch(NamedTuple):
    """The bands of one spin at one k. `spinor` has one entry, or two."""

    point: Float[np.ndarray, "3"]  # fractional, as are the waves
    miller: Int[np.ndarray, "wave 3"]
    waves: Complex[np.ndarray, "spinor wave band"]
    spheres: Complex[np.ndarray, "spinor atom row band"]

    def of_bands(self, bands: np.ndarray | slice) -> "Bloch":
        return self._replace(waves=self.waves[..., bands], spheres=self.spheres[..., bands])


class Spheres(NamedTuple):
    """What the rows of a `Bloch` stand for."""

    cell: Float[np.ndarray, "3 3"]
    fractional: Float[np.ndarray, "atom 3"]
    r: Float[np.ndarray, "atom r"]
    weights: Float[np.ndarray, "atom r"]  # of r^2 dr
    radial: Float[np.ndarray, "spinor atom component function r"]  # as in `RadialFunctions`
    frames: Complex[np.ndarray, "atom spinor spinor"]  # the chi_as, as columns
    l: Int[np.ndarray, " function"]
    rows: Int[np.ndarray, "2 row"]  # (function, lm)

    @property
    def reciprocal(self) -> Float[np.ndarray, "3 3"]:
        return 2 * np.pi * np.linalg.inv(self.cell).T

    @property
    def volume(self) -> float:
        return abs(np.linalg.det(self.cell))


def _frames(state: State) -> tuple[Complex[np.ndarray, "s s"], Complex[np.ndarray, "atom s s"]]:
    """The spinors in which the solver gives the plane waves, and those of each sphere."""
    directions = last_solution(state).radial.directions
    atoms = len(state.crystal.symbols)
    outside = np.asarray(spin_frame(spin_axis(state.model))) if state.basis.nspinor == 2 else np.ones((1, 1))
    return outside, np.stack([outside] * atoms) if directions is None else np.asarray(spin_frame(directions))


def spheres_of(state: State, spin: int) -> Spheres:
    basis = state.basis
    cell = np.asarray(state.crystal.cell)
    kinds = np.asarray(basis.kinds)
    mesh = jax.device_get(basis.tables).mesh
    radial = np.asarray(last_solution(state).radial.components)[[spin] if basis.nspinor == 1 else [0, -1]]
    fractional = np.asarray(state.crystal.positions) @ np.linalg.inv(cell)
    tables = basis.layout.functions[0], basis.layout.rows
    return Spheres(cell, fractional, mesh.r[kinds], mesh.weights[kinds], radial, _frames(state)[1], *tables)


def _solved_at(
    state: State, points: Float[np.ndarray, "k 3"], bands: int
) -> list[tuple[Float[np.ndarray, "spin band"], list[Bloch]]]:
    """The solver counts r from the basis's origin, and leaves out each sphere's factor e^{ik.tau}."""
    basis = dataclasses.replace(basis_at(state.basis, points), arithmetic="complex")
    energies, waves, rows = solve_in(state, basis, bands, "vectors")
    kpoints, origin = jax.device_get((basis.kpoints, basis.origin))
    centres = spheres_of(state, 0).fractional - origin
    frame = _frames(state)[0]
    solved = []
    for k, point in enumerate(kpoints.points):
        miller = kpoints.miller[k, kpoints.mask[k] > 0]
        outside = waves[:, k].reshape(len(waves), -1, basis.nspinor, bands)[:, : len(miller)]
        outside = (frame @ outside).swapaxes(1, 2) * np.exp(-2j * np.pi * (miller + point) @ origin)[:, None]
        inside = rows[:, k].reshape(len(rows), basis.nspinor, len(centres), -1, bands)
        inside = inside * np.exp(2j * np.pi * centres @ point)[:, None, None]
        solved.append((energies[:, k], [Bloch(point, miller, *each) for each in zip(outside, inside)]))
    return solved


def _spin_matrix(turn: Float[np.ndarray, "3 3"]) -> Complex[np.ndarray, "2 2"]:
    """exp(-i angle n . sigma / 2), of the proper part of a rotation."""
    from scipy.spatial.transform import Rotation  # slow to import

    *vector, scalar = Rotation.from_matrix(turn * np.linalg.det(turn)).as_quat()
    return scalar * PAULI[0] - 1j * np.tensordot(vector, PAULI[1:], 1)


class _Operation:
    """x -> W x + t, followed by time reversal, i sigma_y times the complex conjugate, if `sign` is -1."""

    def __init__(self, group: Group, spheres: Spheres) -> None:
        """`group` holds this one operation."""
        (rotation,) = group.rotations
        (self.translation,) = group.translations
        (self.sign,) = group.time_signs
        self.inverse = np.round(np.linalg.inv(rotation)).astype(int)
        self.sources = atom_sources(group, spheres.cell, spheres.fractional)[0]
        self.cells = spheres.fractional[self.sources] @ rotation.T + self.translation - spheres.fractional
        turn = cartesian(group.rotations, spheres.cell)
        function, lm = spheres.rows
        self.rows = rotation_matrices(int(spheres.l.max()), turn)[0][np.ix_(lm, lm)] * (
            function[:, None] == function
        )
        self.spin = np.ones((1, 1))
        if len(spheres.radial) == 2:
            self.spin = _spin_matrix(turn[0])
        frames = spheres.frames
        old = spheres.frames[self.sources]
        if self.sign < 0 and len(spheres.radial) == 2:
            self.spin = 1j * PAULI[2] @ self.spin.conj()
            old = old.conj()
        self.local_spin = frames.conj().mT @ self.spin @ old

    def __call__(self, bloch: Bloch) -> Bloch:
        point = bloch.point @ self.inverse
        miller = bloch.miller @ self.inverse
        waves = bloch.waves * np.exp(-2j * np.pi * (miller + point) @ self.translation)[:, None]
        rows = self.rows @ bloch.spheres[:, self.sources]
        rows *= np.exp(-2j * np.pi * np.round(self.cells) @ point)[:, None, None]
        if self.sign < 0:
            point = -point
            miller = -miller
            waves = waves.conj()
            rows = rows.conj()
        rows = np.einsum("ast,tarb->sarb", self.local_spin, rows)
        return Bloch(point, miller, np.tensordot(self.spin, waves, 1), rows)


def with_time_reversal(group: Group) -> Group:
    """Each operation with and without it, where it holds by itself."""
    if group.signs is not None:
        return group
    twice = group.subgroup(np.tile(np.arange(len(group.rotations)), 2))
    return twice._replace(signs=np.repeat([1, -1], len(group.rotations)))


class BlochStates:
    """The lowest `bands` of a converged state. `solve` takes many points at once, and `at` then gives each."""

    def __init__(self, state: State, bands: int) -> None:
        self.state = state
        self.bands = band_count(state, bands)
        self.spheres = [spheres_of(state, spin) for spin in range(state.basis.band_spins(state.model.spin))]
        group = with_time_reversal(jax.device_get(state.basis.group).about(-np.asarray(state.basis.origin)))
        turns = group.rotations * group.time_signs[:, None, None]
        self._turns, distinct = np.unique(turns, axis=0, return_index=True)
        self._group = group.subgroup(distinct)
        self._solved: dict[int, tuple[np.ndarray, list[Bloch]]] = {}
        self._operation = lru_cache(None)(
            lambda op: _Operation(self._group.subgroup(np.array([op])), self.spheres[0])
        )
        rows = len(state.crystal.symbols) * state.basis.layout.rows.shape[1] * state.basis.nspinor
        kept = max(8, int(_CACHE_BYTES / (16 * bands * (state.basis.size + rows))))
        self._image = lru_cache(kept)(lambda spin, key, op: self._operation(op)(self._solved[key][1][spin]))

    def _star(self, point: Float[np.ndarray, "3"]) -> tuple[int, int]:
        """A number that names the star, and the operation that takes its solved point to this one."""
        keys = np.floor(point @ self._turns * _GRID + 0.314).astype(np.int64) % _GRID @ [_GRID**2, _GRID, 1]
        return int(keys.min()), int(keys.argmin())

    def solve(self, points: Float[np.ndarray, "*k 3"]) -> Float[np.ndarray, "spin *k band"]:
        """Returns the energies."""
        flat = points.reshape(-1, 3)
        stars = [self._star(point) for point in flat]
        new = {
            key: point @ self._turns[op] for point, (key, op) in zip(flat, stars) if key not in self._solved
        }
        if new:
            self._solved |= zip(new, _solved_at(self.state, np.array(list(new.values())), self.bands))
        energies = np.stack([self._solved[key][0] for key, _ in stars], axis=1)
        return energies.reshape(len(energies), *points.shape[:-1], -1)

    def at(self, spin: int, point: Float[np.ndarray, "3"]) -> Bloch:
        """The gauge is periodic: points that differ by a reciprocal vector have the very same wave functions."""
        image = self._image(spin, *self._star(point))
        shift = np.round(point - image.point).astype(int)
        return image._replace(point=point, miller=image.miller - shift)

    def irreducible(self, spin: int) -> list[Bloch]:
        return [states[spin] for _, states in self._solved.values()]
