"""Bands at any k-points in a converged potential, with their weights on atoms and angular momenta."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import ase.cell
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.basis.outline import Arithmetic
from jlapw.basis.plane_waves import kpoint_waves, reciprocal_metric
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.state import State
from jlapw.derivatives.linear import nan_unless
from jlapw.eigen.dense import lowest_eigenpairs
from jlapw.hamiltonian.matching import Matching
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.hamiltonian.spheres import SphereOverlap
from jlapw.numerics.arguments import number
from jlapw.numerics.programs import Program
from jlapw.numerics.schedule import Schedule
from jlapw.numerics.types import Vectors
from jlapw.potential.geometry import Geometry
from jlapw.system.crystal import Crystal
from jlapw.system.status import CalculationError, Status

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath


class BandStructure(NamedTuple):
    path: "BandPath"  # ASE's: `kpts`, `special_points`, `get_linear_kpoint_axis()`
    energies: Float[np.ndarray, "spin k band"]
    fermi_energy: float


def _sphere_weights(
    matching: Matching, overlap: SphereOverlap, vectors: Vectors
) -> Float[Array, "band atom 4"]:
    """The part of each state that lies in each sphere with l = 0 to 3."""
    layout, rows = matching.geometry.basis.layout, matching.to_spheres(vectors)
    channel = layout.functions[0, layout.rows[0]][:, None] == np.arange(4)
    return jnp.einsum("arb,rl->bal", (rows.conj() * overlap.times(rows)).real, channel * 1.0)


def _basis_at(basis: Basis, points: Float[np.ndarray, "k 3"]) -> Basis:
    """The same basis at other k-points."""
    metric = reciprocal_metric(np.asarray(basis.reference.cell))
    kpoints = kpoint_waves(
        metric, points - np.round(points), np.full(len(points), 1 / len(points)), basis.settings.k_max
    )
    arithmetic: Arithmetic = "inversion" if basis.arithmetic == "inversion" else "complex"
    return dataclasses.replace(basis, kpoints=jax.device_put(kpoints), arithmetic=arithmetic)


@Program
def _solve(
    state: State, basis: Basis, schedule: Schedule, bands: int
) -> tuple[Float[Array, "spin k band"], Float[Array, "spin k band atom 4"]]:
    """Energies and sphere weights. With no earlier vectors to start from, a dense solve is the safe way."""
    solution = state._carry.solution
    hamiltonian = build_hamiltonian(
        Geometry(state.crystal, basis, schedule), solution.potential, solution.radial
    )

    def one_kpoint(hamiltonian: Hamiltonian, spin: Array, k: Array, _: Array) -> tuple[Array, Array]:
        operator = hamiltonian.at(spin, k)
        energies, vectors = lowest_eigenpairs(operator.h_matrix(), operator.s_matrix(), bands)
        return energies, _sphere_weights(operator.matching, operator.sphere_s, vectors)

    return schedule.map_tasks(
        one_kpoint,
        hamiltonian,
        jnp.zeros((state.model.spins, len(basis.kpoints.weights))),
    )


def bands_at(
    state: State, points: np.ndarray, bands: int | None
) -> tuple[Float[np.ndarray, "spin k band"], Float[np.ndarray, "spin k band atom 4"]]:
    """Energies and sphere weights at fractional k-points."""
    count = (
        state.basis.bands if bands is None else number("bands", bands, 1, state.basis.size // 2, whole=True)
    )
    basis = _basis_at(state.basis, points)
    schedule = schedule_for(basis, state.solver, state.model.spins, dense=True)
    energies, weights = jax.device_get(_solve(state._anonymous(), basis._anonymous(), schedule, count))
    if not np.isfinite(energies).all():
        raise CalculationError(
            "The overlap matrix is singular at some k-point: lower rkmax.", Status.NON_FINITE
        )
    return energies, weights


def band_path(crystal: Crystal, path: str | None, points: int) -> "BandPath":
    cell = ase.cell.Cell(np.asarray(crystal.cell) * Bohr)
    try:
        return cell.bandpath(path, npoints=number("points", points, 2, 10_000, whole=True))
    except KeyError as error:
        names = ", ".join(cell.bandpath(npoints=0).special_points)
        raise ValueError(
            f"The path {path!r} has the unknown point {error}: this lattice has {names}."
        ) from error


def band_structure(
    state: State, path: str | None = None, points: int = 120, bands: int | None = None
) -> BandStructure:
    """On the standard path of the lattice, or on one such as "GXWL"."""
    route = band_path(state.check().crystal, path, points)
    return BandStructure(route, bands_at(state, route.kpts, bands)[0], float(state.fermi_energy))


def band_gap(state: State, bands: BandStructure | None = None) -> Float[Array, ""]:
    """The gap on the state's mesh, and on the points of `bands` too if given; 0 for a metal. Differentiable."""
    energies = state.check().eigenvalues
    if bands is not None:
        count = min(energies.shape[-1], bands.energies.shape[-1])
        if count <= state.basis.valence_electrons // 2:
            raise ValueError("The band structure has no empty band: compute it with more bands.")
        energies = jnp.concatenate([energies[..., :count], bands.energies[..., :count]], axis=1)
    return _gap(energies, state.basis.valence_electrons, state.status)


@Program
def _gap(energies: Float[Array, "spin k band"], electrons: int, status: Array) -> Float[Array, ""]:
    """Whole bands are filled from the bottom, so a magnet's two spins may hold different numbers."""
    filled, odd = divmod(electrons * len(energies), 2)
    if odd:
        return nan_unless(status == 0, 0.0)
    lowest, highest = energies.min(axis=1).ravel(), energies.max(axis=1).ravel()
    order = jnp.argsort(lowest + highest)
    return nan_unless(
        status == 0, jnp.maximum(lowest[order[filled:]].min() - highest[order[:filled]].max(), 0)
    )
