"""The polarisation of an insulator, by King-Smith and Vanderbilt, Phys. Rev. B 47, 1651 (1993).

Along a string of k-points that crosses the zone by G, the centres r_n of the filled bands sum to

    G . sum_n r_n = -Im ln prod_k det M(k, b).

The mean over all strings gives P = (sum_a Z_a tau_a - sum_n r_n) / Omega, where Z leaves out the core. A step b errs
by b^2, which Richardson's rule removes with the strings of every second point.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Float, Int

from jlapw.bloch.overlaps import Overlaps
from jlapw.bloch.waves import Bloch
from jlapw.cycle.state import State
from jlapw.numerics.advice import warn
from jlapw.properties.bands.meshes import mesh_size
from jlapw.properties.bands.metal import filled_bands, filled_counts, is_metal
from jlapw.properties.bands.states import BlochStates
from jlapw.properties.fields.slab import dipole_moment
from jlapw.runtime.arguments import is_concrete
from jlapw.system.vacuum import vacua
from jlapw.terms.catalogue import hole_in

_LONGEST_STEP = 0.1  # 1/bohr, along a string
_WIDE_VACUUM = 15.0  # bohr: across less, the tails of the density meet, and spoil the dipole by over 0.5%


def require_one_state(state: State, what: str) -> State:
    if not isinstance(state, State):
        raise TypeError(f"{what} takes the State of a converged run.")
    if not is_concrete(state) or np.ndim(state.status):
        raise ValueError(f"{what} chooses its own k-points: call it with one state, outside jit and grad.")
    return state.check()


def _strings(mesh: tuple[int, ...], axis: int, length: float) -> Float[np.ndarray, "i j point 3"]:
    """They have an even number of points, and then their first two again, one reciprocal vector further."""
    count = 2 * int(np.ceil(max(mesh[axis], length / _LONGEST_STEP) / 2))
    lines = [np.arange(n) / n for n in mesh]
    lines[axis] = np.arange(count + 2) / count
    return np.moveaxis(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1), axis, 2)


def _phase(states: BlochStates, overlaps: Overlaps, spin: int, filled: int, string: np.ndarray) -> float:
    """phi = -Im ln prod det M of one string. Richardson's rule gives phi(b) - (phi(2b) - phi(b)) / 3."""
    blochs = [states.at(spin, point).of_bands(slice(filled)) for point in string]

    def phase(some: list[Bloch]) -> float:
        signs = [np.linalg.slogdet(overlaps(*pair))[0] for pair in itertools.pairwise(some)]
        return -np.angle(np.prod(signs))

    fine = phase(blochs[:-1])
    change = (phase(blochs[::2]) + phase(blochs[1::2]) - 2 * fine + np.pi) % (2 * np.pi) - np.pi
    if abs(change) > 1:  # the longer steps miss a turn of the bands, and say nothing of the error
        warn("The Berry phase depends strongly on the step along its strings: raise kpts.")
        return fine
    return fine - change / 6


def mean_phase(phases: Float[np.ndarray, "i j"]) -> float:
    """Of a function on a torus that is known up to 2 pi, on one continuous branch."""
    closed = np.pad(phases, ((0, 1), (0, 1)), mode="wrap")
    closed[:, 0] = np.unwrap(closed[:, 0])
    closed = np.unwrap(closed, axis=1)
    if not np.allclose(closed[-1], closed[0]) or not np.allclose(closed[:, -1], closed[:, 0]):
        raise ValueError(
            "The Berry phase winds across the zone, so it has no mean. Raise kpts; if that does not help, this is a "
            "Chern insulator, which has no polarisation: see wilson_loops."
        )
    return float(closed[:-1, :-1].mean())


def nearest_to_zero(
    fractional: Float[np.ndarray, "3"], cell: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "3"]:
    """The shortest Cartesian vector that differs from this one by a lattice vector."""
    reduced = np.array(minkowski_reduce(cell)[0])
    own = fractional @ cell @ np.linalg.inv(reduced)
    images = (own - np.round(own) + list(itertools.product((0, 1, -1), repeat=3))) @ reduced
    return images[np.linalg.norm(images, axis=1).round(6).argmin()]


def require_neutral(charge: float) -> None:
    if charge:
        raise ValueError("The polarisation of a charged cell depends on the origin: leave the charge out.")


def _metal(state: State) -> ValueError:
    return ValueError(f"{state.crystal.formula} is a metal, so it has no polarisation.")


def _filled_counts(state: State) -> Int[np.ndarray, " spin"]:
    if (filled := filled_counts(state)) is None or is_metal(state):
        raise _metal(state)
    return filled


def fractional_dipole(state: State, mesh: tuple[int, ...], axes: Sequence[int]) -> Float[np.ndarray, " axis"]:
    """Some components of the cell's dipole, in units of the lattice vectors and up to whole numbers."""
    filled = _filled_counts(state)
    states = BlochStates(state, int(filled.max()) + 1)
    spheres = states.spheres[0]
    capacity = state.basis.capacity(len(filled))
    # As the waves do, the strings follow the basis's own cell, so that a strain makes no jump.
    lengths = 2 * np.pi * np.linalg.norm(np.linalg.inv(spheres.reference_cell), axis=0)
    strings = [_strings(mesh, axis, lengths[axis]) for axis in axes]
    levels = states.solve(np.concatenate([each.reshape(-1, 3) for each in strings]))
    if filled_bands(levels, filled.sum()) is None:
        raise _metal(state)

    cores = np.asarray(state.basis.tables.core_electrons)[np.asarray(state.basis.kinds)]
    ions = np.asarray(state.crystal.nuclear_charges) - cores
    if hole := hole_in(state.model):
        ions = ions + float(hole.electrons) * (np.arange(len(ions)) == hole.atom)
    dipole = ions @ spheres.fractional
    for spin in np.flatnonzero(filled).tolist():
        overlaps = Overlaps(states.spheres[spin])
        for axis, grid in zip(axes, strings):
            phase = partial(_phase, states, overlaps, spin, filled[spin])
            phases = [list(map(phase, row)) for row in grid]
            dipole[axis] -= capacity * mean_phase(np.array(phases)) / (2 * np.pi)
    return dipole[list(axes)]


def polarisation(state: State, kpts: Sequence[int] | None = None) -> Float[np.ndarray, "3"]:
    """The polarisation of an insulator's electrons and nuclei, in e/bohr^2, from the Berry phase.

    It is defined up to a lattice vector over the volume, and is given on the branch nearest to zero. Only its
    changes along a path of insulators can be measured.

    kpts: the mesh of the strings; by default the state's. Along itself, each string has at least a point every
        0.1/bohr. Without it, a molecule with 15 bohr between its images gives its dipole over the volume, which
        needs no more bands. A metal, a charged cell and a Chern insulator are refused.
    """
    require_one_state(state, "polarisation")
    mesh = mesh_size(state, kpts)
    require_neutral(float(state.crystal.charge))
    cell = np.asarray(state.crystal.cell)
    if kpts is None and vacua(state.crystal).widths.min() >= _WIDE_VACUUM:
        _filled_counts(state)
        fractional = np.asarray(dipole_moment(state)) @ np.linalg.inv(cell)
    else:
        fractional = fractional_dipole(state, mesh, range(3))
    return nearest_to_zero(fractional, cell) / abs(np.linalg.det(cell))
