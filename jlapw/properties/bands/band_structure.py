"""Bands at any k-points in a converged potential, with their weights on atoms and angular momenta."""

from typing import TYPE_CHECKING, Any, NamedTuple

import ase.cell
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr
from jaxtyping import Array, Float

from jlapw.basis.settings import Settings
from jlapw.basis.variants import basis_at
from jlapw.bloch.measures import Characters
from jlapw.cycle.state import State, last_solution
from jlapw.density.occupations import band_charge
from jlapw.numerics.linear import nan_unless
from jlapw.properties.bands.states import as_eigenvalues, checked_count, solve_in, with_band_count
from jlapw.runtime.arguments import number
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal, given_charge
from jlapw.system.model import Model, spin_axis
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


def electron_count(state: State) -> float:
    """In the bands: those of the valence, less the charge, and those from a core hole."""
    return electrons_in_bands(state.crystal, state.model, state.basis.choices)


def electrons_in_bands(crystal: Crystal, model: Model, settings: Settings) -> float:
    """`electron_count`, before there is a state."""
    return settings.valence_electrons(crystal) - float(band_charge(crystal.charge, promoted_electrons(model)))


def bands_at(state: State, points: np.ndarray, bands: int | None) -> Levels:
    """At fractional k-points."""
    basis = with_band_count(basis_at(state.basis, points), checked_count(state, bands))
    energies, characters = solve_in(state, basis, Characters(spin_axis(state.model)))
    return Levels(as_eigenvalues(state, energies), *characters)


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
