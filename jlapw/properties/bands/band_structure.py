"""Bands at any k-points in a converged potential, with their weights on atoms and angular momenta."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import ase.cell
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr
from jaxtyping import Array, Float, Inexact

from jlapw.basis.basis import Basis, BasisArrays, basis_arrays
from jlapw.basis.variants import basis_at
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.state import (
    State,
    StateArrays,
    has_rigid_field,
    idle_field,
    last_solution,
    state_arrays,
    state_hamiltonian,
)
from jlapw.density.occupations import band_charge
from jlapw.derivatives.linear import nan_unless
from jlapw.eigen.dense import lowest_eigenpairs
from jlapw.hamiltonian.operator import Hamiltonian, Operator
from jlapw.numerics.schedule import Schedule
from jlapw.numerics.spin import PAULI, in_frame
from jlapw.numerics.types import Matrix, Vectors
from jlapw.runtime.arguments import number
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal, given_charge
from jlapw.system.model import spin_axis
from jlapw.system.status import CalculationError, Status
from jlapw.system.vacuum import periodic_frame
from jlapw.terms.catalogue import promoted_electrons

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath


class _Lines(NamedTuple):
    path: "BandPath"  # ASE's: `kpts`, `special_points`, `get_linear_kpoint_axis()`
    energies: Float[np.ndarray, "spin k band"]
    fermi_energy: float


class BandStructure(_Lines):
    """The tuple (path, energies, fermi_energy), with these attributes beside it."""

    characters: Float[np.ndarray, "spin k band atom 4"] | None = None  # s, p, d and f in each sphere
    spins: Float[np.ndarray, "k band 3"] | None = None  # <sigma>, for spinors
    symbols: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()


class Levels(NamedTuple):
    energies: Float[Any, "spin k band"]
    characters: Float[Any, "spin k band atom 4"]
    spins: Float[Any, "1 k band 3"] | None


class Eigenvectors(NamedTuple):
    energies: Float[Any, "spin k band"]
    waves: Inexact[Any, "spin k wave*spinor band"]
    rows: Inexact[Any, "spin k spinor*atom row band"]


Wanted = Literal["energies", "characters", "vectors"]


def _characters(operator: Operator, vectors: Vectors) -> Float[Array, "band atom 4"]:
    basis = operator.matching.geometry.basis
    rows = operator.matching.to_spheres(vectors)
    channel = basis.layout.functions[0, basis.layout.rows[0]][:, None] == np.arange(4)
    weights = jnp.einsum("arb,rl->bal", (rows.conj() * operator.sphere_s.times(rows)).real, channel * 1.0)
    return weights.reshape(len(weights), basis.nspinor, -1, 4).sum(axis=1)


def _spins(s_matrix: Matrix, vectors: Vectors, pauli: Array) -> Float[Array, "band 3"]:
    """It takes the radial functions of up and down as equal, which leaves an error of second order."""
    left, right = (x.reshape(-1, 2, x.shape[1]) for x in (vectors.conj(), s_matrix @ vectors))
    return jnp.einsum("gsb,ist,gtb->bi", left, pauli[1:], right).real


@Program
def _solve(
    state: StateArrays, basis: BasisArrays, schedule: Schedule, bands: int, wanted: Wanted
) -> tuple[Any, ...]:
    """With no earlier vectors to start from, a dense solve is the safe way."""

    def one_kpoint(shared: tuple[Hamiltonian, Array], spin: Array, k: Array, _: Array) -> tuple[Any, ...]:
        operator = shared[0].at(spin, k)
        hamiltonian, overlap = operator.matrices()
        energies, vectors = lowest_eigenpairs(hamiltonian, overlap, bands)
        if wanted == "energies":
            return (energies,)
        if wanted == "vectors":
            return Eigenvectors(
                energies, vectors[: len(operator.mask)], operator.matching.to_spheres(vectors)
            )
        spins = _spins(overlap, vectors, shared[1]) if basis.nspinor == 2 else None
        return Levels(energies, _characters(operator, vectors), spins)

    shared = state_hamiltonian(state, basis, schedule, bands), in_frame(PAULI, spin_axis(state.model))
    tasks = jnp.zeros((basis.band_spins(state.model.spin), len(basis.kpoints.weights)))
    return schedule.map_tasks(one_kpoint, shared, tasks)


def solve_in(state: State, basis: Basis, bands: int, wanted: Wanted) -> Any:
    """The lowest bands of the state's Hamiltonian at the k-points of `basis`, on the host.

    It returns (energies,), `Levels` or `Eigenvectors`.
    """
    schedule = schedule_for(basis, state.solver, state.model.spins, dense=True)
    solved = jax.device_get(_solve(state_arrays(state), basis_arrays(basis), schedule, bands, wanted))
    require_finite(solved[0])
    if not has_rigid_field(state):
        return solved
    energies = solved[0] - np.asarray(idle_field(state)[0])[:, None, None]
    return (energies,) if wanted == "energies" else solved._replace(energies=energies)


def electron_count(state: State) -> float:
    """In the bands: those of the valence, less the charge, and those from a core hole."""
    return state.basis.valence_electrons - float(
        band_charge(state.crystal.charge, promoted_electrons(state.model))
    )


def band_count(state: State, bands: int | None) -> int:
    if bands is None:
        return state.basis.bands
    return number("bands", bands, 1, state.basis.size // 2, whole=True)


def require_finite(energies: np.ndarray) -> None:
    if not np.isfinite(energies).all():
        raise CalculationError(
            "The overlap matrix is singular at some k-point: lower rkmax. With a hybrid, the bands there may "
            "instead not have settled: ask for more of them.",
            Status.NON_FINITE,
        )


def bands_at(state: State, points: np.ndarray, bands: int | None) -> Levels:
    """At fractional k-points."""
    count = band_count(state, bands)
    return solve_in(state, basis_at(state.basis, points), count, "characters")


def band_path(crystal: Crystal, path: str | None, points: int) -> "BandPath":
    """A slab or a wire has the special points of its upright cell, however the given vectors lean."""
    from ase.dft.kpoints import BandPath  # slow to import

    if isinstance(path, str) and not all(part.strip() for part in path.split(",")):
        raise ValueError(
            f"The path {path!r} has a part with no point: name special points, as in GXL or GX,LG."
        )
    given = np.asarray(crystal.cell) * Bohr
    frame = periodic_frame(crystal)
    cell = ase.cell.Cell(frame.upright(given))
    try:
        route = cell.bandpath(path, npoints=number("points", points, 2, 10_000, whole=True))
    except KeyError as error:
        names = ", ".join(cell.bandpath(npoints=0).special_points)
        raise ValueError(
            f"The path {path!r} has the unknown point {error}: this lattice has {names}."
        ) from error
    if np.allclose(cell, given, rtol=0, atol=1e-10):
        return route
    to_given = np.linalg.solve(cell.array.T, given.T)  # of a fractional k, at the same Cartesian one
    special = {name: point @ to_given for name, point in route.special_points.items()}
    return BandPath(given, route.kpts @ to_given, special, route.path)


def band_structure(
    state: State, path: str | None = None, points: int = 120, bands: int | None = None
) -> BandStructure:
    """The bands along a path, in the potential of a converged state.

    path: special points such as "GXWL"; by default the lattice's standard path. points: k-points along it.
    bands: states at each of them. The result has `path`, `energies` [spin, k, band] in hartree, `fermi_energy`, and
    the `characters` of s, p, d and f in each sphere. `plot` draws it.
    """
    route = band_path(state.check().crystal, path, points)
    levels = bands_at(state, route.kpts, bands)
    result = BandStructure(route, levels.energies, float(state.fermi_energy))
    result.characters = levels.characters
    result.symbols = state.crystal.symbols
    result.labels = state.crystal.labels
    result.spins = None if levels.spins is None else levels.spins[0]
    return result


def band_gap(state: State, bands: BandStructure | None = None) -> Float[Array, ""]:
    """The gap on the state's mesh, and on the points of `bands` too if given; 0 if bands overlap there.

    Differentiable. It sees no crossing between those points.
    """
    energies = state.check().eigenvalues
    basis = state.basis
    if bands is not None:
        count = min(energies.shape[-1], bands.energies.shape[-1])
        if count <= electron_count(state) * basis.nspinor // 2:
            raise ValueError("The band structure has no empty band: compute it with more bands.")
        energies = jnp.concatenate([energies[..., :count], bands.energies[..., :count]], axis=1)
    capacity = basis.capacity(len(energies))
    charge = band_charge(given_charge(state.crystal), promoted_electrons(state.model))
    return _gap(energies, basis.valence_electrons, charge, capacity, state.status)


@Program
def _gap(
    energies: Float[Array, "spin k band"],
    electrons: int,
    charge: Array | None,
    capacity: float,
    status: Array,
) -> Float[Array, ""]:
    """Whole bands are filled from the bottom, so a magnet's two spins may hold different numbers."""
    count = (electrons if charge is None else electrons - jax.lax.stop_gradient(charge)) / capacity
    lowest = energies.min(axis=1).ravel()
    highest = energies.max(axis=1).ravel()
    filled = jnp.argsort(jnp.argsort(lowest + highest)) < count - 0.5
    gap = jnp.where(filled, jnp.inf, lowest).min() - jnp.where(filled, highest, -jnp.inf).max()
    return nan_unless(status == 0, jnp.where(abs(count - jnp.round(count)) < 1e-9, jnp.maximum(gap, 0), 0))


def parities(state: State) -> Float[np.ndarray, "spin band"]:
    """<inversion> of the bands at Gamma, about the basis's centre of inversion: +1 or -1.

    It needs a basis with symmetry whose mesh holds Gamma. Degenerate bands of unlike parity may give values between.
    """
    basis = state.check().basis
    gamma = np.flatnonzero(~np.asarray(state.kpoints).any(axis=1))
    if jax.device_get(basis.group).inversion_centre() is None or not len(gamma):
        raise ValueError("Parities need a centre of inversion, symmetry=True and a k-mesh that holds Gamma.")
    miller = np.asarray(basis.kpoints.miller[gamma[0]])[np.asarray(basis.kpoints.mask[gamma[0]]) > 0]
    vectors = np.asarray(last_solution(state).bands.vectors[:, gamma[0]])
    vectors = vectors[:, : basis.nspinor * len(miller), : basis.bands]
    waves = vectors.reshape(len(vectors), len(miller), basis.nspinor, -1)
    plus = waves[:, np.lexsort(miller.T)]
    minus = waves[:, np.lexsort(-miller.T)]
    return np.sum((plus.conj() * minus).real, axis=(1, 2)) / np.sum(abs(plus) ** 2, axis=(1, 2))
