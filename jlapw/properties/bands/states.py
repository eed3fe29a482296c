"""The Bloch states of a converged state, at any k-points. `bloch/` has the methods."""

import contextlib
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float, PyTree

from jlapw.basis.basis import BasisArrays, basis_arrays
from jlapw.basis.settings import vector_count
from jlapw.basis.symmetry import Group
from jlapw.basis.unfolding import operation_tables
from jlapw.basis.variants import basis_at
from jlapw.bloch.eigenstates import ROUGH, Measure, measure_bands
from jlapw.bloch.images import image_of
from jlapw.bloch.measures import Coefficients
from jlapw.bloch.waves import Bloch, Spheres, array_module, with_phases
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import (
    State,
    StateArrays,
    has_rigid_field,
    idle_field,
    last_solution,
    state_arrays,
    state_hamiltonian,
)
from jlapw.density.occupations import PerBand
from jlapw.derivatives.symmetric import guard_crystal
from jlapw.numerics.schedule import Schedule
from jlapw.numerics.spin import spin_frame
from jlapw.potential.term import OrbitalTerm
from jlapw.runtime.arguments import is_concrete, number
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import Program, costly_program
from jlapw.system.model import Model, spin_axis
from jlapw.system.status import CalculationError, Status
from jlapw.terms.catalogue import term_of

_EXACT = 1e-10  # hartree: the tolerance of an iterative solve, unless a rough one will do
# A basis is solved densely if it has fewer functions than these for each vector, or in all; by that tolerance.
_DENSE_RATIO = {_EXACT: 12, ROUGH: 8}
_DENSE_SIZE = {_EXACT: 1200, ROUGH: 500}
_GRID = 720_720  # points that agree to one part in this many are the same; it is a multiple of 1 to 16
_CACHE_BYTES = 5e8  # of images that are kept


def checked_state(state: State, what: str) -> State:
    if not isinstance(state, State) or np.ndim(state.status):
        raise TypeError(f"{what} takes one State, as `scf` returns it. For a batch of states, use jax.vmap.")
    return state.check()


def checked_count(state: State, bands: int | None) -> int:
    most = state.basis.size // 2
    return state.basis.bands if bands is None else number("bands", bands, 1, most, whole=True)


def with_band_count(basis: BasisArrays, bands: int, is_complex: bool = False) -> BasisArrays:
    """A real basis serves no matrix of velocities, and its rows are not those of a `Bloch`."""
    vectors = vector_count(bands, basis.spinors)
    arithmetic = "complex" if is_complex else basis.arithmetic
    return replaced(basis_arrays(basis), bands=bands, vectors=vectors, arithmetic=arithmetic)


def _solve(
    state: StateArrays, basis: BasisArrays, schedule: Schedule, measure: Measure, tolerance: float | None
) -> tuple[PerBand, PyTree]:
    state = replaced(state, crystal=guard_crystal(state.basis, state.crystal))
    hamiltonian = state_hamiltonian(state, schedule, basis)
    spins = basis.band_spins(state.model.spin)
    return measure_bands(hamiltonian, spins, measure, state.solver.mixed_precision, tolerance)


_densely = Program(_solve)  # LAPACK does its work, however it is compiled
_iteratively = costly_program(_solve)


def solves_densely(basis: BasisArrays, model: Model, solver: Solver, tolerance: float = _EXACT) -> bool:
    """Whether `solve_in` builds H and S in full."""
    is_small = basis.size < max(_DENSE_RATIO[tolerance] * basis.vectors, _DENSE_SIZE[tolerance])
    return is_small or not solver.eigensolver.matrix_free or bool(term_of(model, OrbitalTerm))


def solve_in(
    state: StateArrays, basis: BasisArrays, measure: Measure, tolerance: float = _EXACT
) -> tuple[Any, Any]:
    """The eigenvalues of the state's Hamiltonian for the k-points and the bands of `basis`, and their `measure`.

    They are NumPy arrays, unless the state is traced.
    """
    dense = solves_densely(basis, state.model, state.solver, tolerance)
    schedule = schedule_for(basis, state.solver, state.model.spins, dense=dense)
    arguments = state_arrays(state), basis, schedule, measure
    with contextlib.nullcontext() if dense else one_blas_thread():
        solved = _densely(*arguments, None) if dense else _iteratively(*arguments, tolerance)
        energies, measured = jax.device_get(solved)
    if is_concrete(energies) and not np.isfinite(energies).all():
        raise CalculationError(
            "The overlap matrix is singular at some k-point: lower rkmax. With a hybrid or in a large basis, the "
            "bands there may instead not have settled: ask for more of them, or for a narrower range.",
            Status.NON_FINITE,
        )
    return energies, measured


def as_eigenvalues(state: StateArrays, energies: Float[Any, "spin k band"]) -> Float[Any, "spin k band"]:
    """On the scale of `State.eigenvalues`."""
    if not has_rigid_field(state):
        return energies
    return energies - jax.device_get(idle_field(state)[0])[:, None, None]


def _frames(state: State) -> tuple[Complex[Any, "s s"], Complex[Any, "atom s s"]]:
    """The spinors in which the solver gives the plane waves, and those of each sphere."""
    directions = last_solution(state).radial.directions
    outside = spin_frame(spin_axis(state.model)) if state.basis.nspinor == 2 else np.ones((1, 1))
    outside = jax.device_get(outside)
    same = outside * np.ones((len(state.crystal.symbols), 1, 1))
    return outside, same if directions is None else jax.device_get(spin_frame(directions))


def _spheres(state: State, spin: int) -> Spheres:
    basis = state.basis
    crystal, reference = jax.device_get((state.crystal, basis.reference))
    tables, kinds = jax.device_get((basis.tables, basis.kinds))
    radial = jax.device_get(last_solution(state).radial.components)
    return Spheres(
        cell=crystal.cell,
        fractional=crystal.positions @ array_module(crystal.cell).linalg.inv(crystal.cell),
        radial=radial[np.array([spin] if basis.nspinor == 1 else [0, -1])],
        frames=_frames(state)[1],
        reference_cell=reference.cell,
        r=tables.mesh.r[kinds],
        weights=tables.mesh.weights[kinds],
        l=basis.layout.functions[0],
        rows=basis.layout.rows,
    )


def solved_at(
    state: State, points: Float[np.ndarray, "k 3"], bands: int
) -> list[tuple[Float[Any, "spin band"], list[Bloch]]]:
    """For each point, the energies and the states of each spin. Those still lack the factors of `with_phases`."""
    with jax.ensure_compile_time_eval():  # the lists of waves are chosen on the host, also under jit
        basis = with_band_count(basis_at(state.basis, points), bands, is_complex=True)
    energies, (waves, rows) = solve_in(state, basis, Coefficients())
    energies = as_eigenvalues(state, energies)
    kpoints = jax.device_get(basis.kpoints)
    waves = (_frames(state)[0] @ waves.reshape(*waves.shape[:2], -1, basis.nspinor, bands)).swapaxes(2, 3)
    rows = rows.reshape(*rows.shape[:2], basis.nspinor, len(basis.kinds), -1, bands)
    solved = []
    for k, point in enumerate(kpoints.points):
        miller = kpoints.miller[k, kpoints.mask[k] > 0]
        spins = zip(waves[:, k, :, : len(miller)], rows[:, k])
        solved.append((energies[:, k], [Bloch(point, miller, *each) for each in spins]))
    return solved


def with_time_reversal(group: Group) -> Group:
    """Each operation with and without it, where it holds by itself."""
    if group.signs is not None:
        return group
    twice = group.subgroup(np.tile(np.arange(len(group.rotations)), 2))
    return twice._replace(signs=np.repeat([1, -1], len(group.rotations)))


class BlochStates:
    """The lowest `bands`. `solve` takes many points at once, and `at` then gives each.

    Only one point of each star is solved for. The others are its images.
    """

    def __init__(self, state: State, bands: int) -> None:
        basis = state.basis
        self.state = state
        self.bands = checked_count(state, bands)
        self.spheres = [_spheres(state, spin) for spin in range(basis.band_spins(state.model.spin))]
        group, reference, self._origin = jax.device_get((basis.group, basis.reference, basis.origin))
        group = with_time_reversal(group)
        turns = group.rotations * group.time_signs[:, None, None]
        turns, distinct = np.unique(turns, axis=0, return_index=True)
        self._inverses = np.round(np.linalg.inv(turns))
        self._signs = group.time_signs[distinct]
        fractional = reference.positions @ np.linalg.inv(reference.cell) - self._origin
        self._operations = operation_tables(
            group.subgroup(distinct), reference.cell, fractional, basis.layout.lmax
        )
        self._solved: dict[int, tuple[Any, list[Bloch]]] = {}
        rows = len(basis.kinds) * basis.layout.rows.shape[1] * basis.nspinor
        kept = max(8, int(_CACHE_BYTES / (16 * bands * (basis.size + rows))))
        self._image = lru_cache(kept)(self._new_image)

    def _new_image(self, spin: int, key: int, op: int) -> Bloch:
        spheres = self.spheres[spin]
        image = image_of(self._solved[key][1][spin], spheres, self._operations.at(op), self._signs[op])
        return with_phases(image, spheres, self._origin)

    def _star(self, point: Float[np.ndarray, "3"]) -> tuple[int, int]:
        """A number that names the star, and the operation that takes its solved point to this one."""
        on_grid = np.floor(point @ self._inverses * _GRID + 0.314).astype(np.int64) % _GRID
        keys = on_grid @ [_GRID**2, _GRID, 1]
        return int(keys.min()), int(keys.argmin())

    def solve(self, points: Float[np.ndarray, "*k 3"]) -> Float[Any, "spin *k band"]:
        """Returns the energies."""
        flat = points.reshape(-1, 3)
        stars = [self._star(point) for point in flat]
        new = {key: k @ self._inverses[op] for k, (key, op) in zip(flat, stars) if key not in self._solved}
        if new:
            self._solved |= zip(new, solved_at(self.state, np.array(list(new.values())), self.bands))
        levels = [self._solved[key][0] for key, _ in stars]
        return array_module(levels[0]).stack(levels, axis=1).reshape(len(levels[0]), *points.shape[:-1], -1)

    def at(self, spin: int, point: Float[np.ndarray, "3"]) -> Bloch:
        """The gauge is periodic: points that differ by a reciprocal vector have the very same wave functions."""
        image = self._image(spin, *self._star(point))
        shift = np.round(point - image.point).astype(int)
        return image._replace(point=point, miller=image.miller - shift)

    def irreducible(self, spin: int) -> list[Bloch]:
        solved = (states[spin] for _, states in self._solved.values())
        return [with_phases(bloch, self.spheres[spin], self._origin) for bloch in solved]
