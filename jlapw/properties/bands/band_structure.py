"""Bands at any k-points in a converged potential, with their weights on atoms and angular momenta."""

from typing import TYPE_CHECKING, Any, NamedTuple

import ase.cell
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr
from jaxtyping import Array, Bool, Float

from jlapw.basis.settings import Settings
from jlapw.basis.variants import basis_at
from jlapw.bloch.measures import Characters
from jlapw.cycle.state import State, StateArrays, last_solution, state_arrays, with_shared_slopes
from jlapw.density.occupations import band_charge, band_electrons
from jlapw.numerics.linear import nan_unless
from jlapw.properties.bands.states import (
    as_eigenvalues,
    checked_count,
    checked_state,
    solve_in,
    with_band_count,
)
from jlapw.runtime.arguments import is_concrete, needs_values, number
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal, added_protons, known_geometry
from jlapw.system.model import Model, spin_axis
from jlapw.system.vacuum import periodic_frame
from jlapw.terms.catalogue import promoted_electrons

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath

_SAME_LATTICE = 0.04  # the largest difference of two metrics with unit trace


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


def electron_count(state: State) -> float:
    """In the bands: those of the valence, less the charge, and those from a core hole."""
    return electrons_in_bands(state.crystal, state.model, state.basis.choices)


def electrons_in_bands(crystal: Crystal, model: Model, settings: Settings) -> float:
    """`electron_count`, before there is a state."""
    neutral = settings.valence_electrons(crystal) + added_protons(crystal)
    return neutral - float(band_charge(crystal.charge, promoted_electrons(model)))


def bands_at(state: State, points: np.ndarray, bands: int | None) -> Levels:
    """At fractional k-points."""
    with jax.ensure_compile_time_eval():  # the lists of waves are chosen on the host, also under jit
        basis = with_band_count(basis_at(state.basis, points), checked_count(state, bands))
    energies, characters = solve_in(state, basis, Characters(spin_axis(state.model)))
    if not is_concrete(energies):
        energies = nan_unless(state.converged, with_shared_slopes(energies))
    return Levels(as_eigenvalues(state, energies), *characters)


def fermi_energy_of(state: State) -> Any:
    """A float, unless it is traced."""
    return float(state.fermi_energy) if is_concrete(state.fermi_energy) else state.fermi_energy


def known_crystal(state: State, what: str) -> Crystal:
    """For choices on the host: the state's, or where jit or vmap hides that, the one that its basis was built for."""
    if not is_concrete(checked_state(state, what).basis):
        raise ValueError(
            f"{what} chooses its k-points and waves on the host, and the state's basis is traced. Call scf in the same "
            "jitted function, with the basis as a constant; or use band_energies, which takes a traced state."
        )
    return known_geometry(state.crystal, state.basis.reference)


def _checked_path(crystal: Crystal, path: "BandPath") -> "BandPath":
    """Its points are fractional, so its cell must be the crystal's, but for a rotation, a scale or a small strain."""
    cells = np.asarray(path.cell), np.asarray(crystal.cell)
    theirs, ours = (cell @ cell.T / np.sum(cell**2) for cell in cells)
    if not len(path.kpts) or not abs(theirs - ours).max() < _SAME_LATTICE:
        raise ValueError(
            "This BandPath is empty, or belongs to other lattice vectors than the crystal's: make it with "
            "crystal.to_ase().cell.bandpath(...)."
        )
    return path


def band_path(crystal: Crystal, path: "str | BandPath | None", points: int) -> "BandPath":
    """A slab or a wire has the special points of its upright cell, however the given vectors lean."""
    from ase.dft.kpoints import BandPath  # slow to import

    if isinstance(path, BandPath):
        return _checked_path(crystal, path)
    if not isinstance(path, str | None):
        raise ValueError(
            f'path is a {type(path).__name__}: give special points such as "GXL", or ASE\'s BandPath. '
            "For a list of k-points, call band_energies."
        )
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
    state: State, path: "str | BandPath | None" = None, points: int = 120, bands: int | None = None
) -> BandStructure:
    """The bands along a path, in the potential of a converged state.

    path: special points such as "GXWL", or ASE's `BandPath`; by default the lattice's standard path. points: k-points
    along a path that is given by name. bands: states at each of them. The result has `path`, `energies` [spin, k, band]
    in hartree, `fermi_energy`, and the `characters` of s, p, d and f in each sphere. `plot` draws it.

    The energies have derivatives by the inputs of `scf`, at fixed fractional points.
    """
    route = band_path(known_crystal(state, "band_structure"), path, points)
    levels = bands_at(state, route.kpts, bands)
    result = BandStructure(route, levels.energies, fermi_energy_of(state))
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
        if (
            is_concrete(
                (state.crystal.charge, state.crystal.nuclear_charges, promoted_electrons(state.model))
            )
            and count <= electron_count(state) * basis.nspinor // 2
        ):
            raise ValueError("The band structure has no empty band: compute it with more bands.")
        energies = jnp.concatenate([energies[..., :count], bands.energies[..., :count]], axis=1)
    return _gap(state_arrays(state), energies)


def filled_bands_of(
    state: StateArrays, energies: Float[Array, "spin k band"]
) -> tuple[Bool[Array, "spin band"], Bool[Array, ""]]:
    """Whole bands are filled from the bottom, so a magnet's two spins may hold different numbers.

    It also says whether the electrons fill a whole number of bands.
    """
    lacking = band_charge(state.basis.lacking_electrons(state.crystal), promoted_electrons(state.model))
    count = band_electrons(state.basis, lacking) / state.basis.capacity(len(energies))
    centres = energies.min(axis=1) + energies.max(axis=1)
    filled = jnp.argsort(jnp.argsort(centres.ravel())).reshape(centres.shape) < count - 0.5
    return filled, abs(count - jnp.round(count)) < 1e-9


@Program
def _gap(state: StateArrays, energies: Float[Array, "spin k band"]) -> Float[Array, ""]:
    filled, is_whole = filled_bands_of(state, energies)
    lowest = jnp.where(filled, jnp.inf, energies.min(axis=1)).min()
    highest = jnp.where(filled, energies.max(axis=1), -jnp.inf).max()
    return nan_unless(state.converged, jnp.where(is_whole, jnp.maximum(lowest - highest, 0), 0))


@needs_values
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
