"""The total and the projected density of states."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.bloch.waves import array_module
from jlapw.cycle.state import State
from jlapw.numerics.schedule import ONE_BY_ONE
from jlapw.properties.bands.band_structure import bands_at, fermi_energy_of, known_crystal
from jlapw.properties.bands.meshes import mesh_of
from jlapw.properties.bands.tetrahedra import binned_density, filling_energy, tetrahedra
from jlapw.runtime.arguments import is_concrete, known_value, number, require_untraced
from jlapw.runtime.programs import Program

WIDTHS = 1e-5, 1  # hartree: the least and the greatest


class _Curves(NamedTuple):
    energies: Float[np.ndarray, " energy"]
    total: Float[np.ndarray, "spin energy"]
    projected: Float[np.ndarray, "spin atom 4 energy"]  # inside each sphere, for s, p, d and f
    fermi_energy: float
    symbols: tuple[str, ...]


class DensityOfStates(_Curves):
    """States per hartree and cell. Without spin, or with spinors, the one channel counts both spins."""

    spins: Float[np.ndarray, "3 energy"] | None = None  # weighted by <sigma>, for magnetic spinors
    labels: tuple[str, ...] = ()  # of the atoms


def _gaussians(
    levels: Float[Any, " band"],
    values: Float[Any, "band value"],
    energies: Float[Any, " energy"],
    width: Any,
) -> Float[Any, "energy value"]:
    """sum_n value_n g(E - e_n), with g a normalised Gaussian of standard deviation `width`."""
    exponents = -(((energies[:, None] - levels) / width) ** 2) / 2
    return array_module(exponents).exp(exponents) @ values / (width * np.sqrt(2 * np.pi))


@Program
def _traced_density(levels: Array, values: Array, energies: Array, width: Array) -> Array:
    one_kpoint = jax.checkpoint(lambda at_k: _gaussians(at_k[0], at_k[1], energies, width))
    return ONE_BY_ONE.sum(one_kpoint, (levels, values), jnp.zeros((len(energies), values.shape[-1])), 1)


def _gaussian_density(
    levels: Float[Any, "k band"], values: Float[Any, "k band value"], energies: Any, width: Any
) -> Float[Any, "energy value"]:
    """The sum over k. Plain arrays compile nothing."""
    if not is_concrete((levels, values, energies)):
        return _traced_density(levels, values, energies, np.array(width))
    return sum(_gaussians(*at_k, energies, width) for at_k in zip(levels, values))


def _default_energies(levels: Any, fermi_energy: Any, width: float) -> Float[np.ndarray, " energy"]:
    levels, fermi_energy = map(known_value, (levels, fermi_energy))
    if levels is None or fermi_energy is None:
        raise ValueError(
            "Under jit or vmap the range of the bands is unknown: give density_of_states its energies."
        )
    low = levels.min() - 5 * width
    high = max(levels[..., -1].min(), fermi_energy + 5 * width)
    return np.linspace(low, high, int((high - low) / width * 4) + 2)


def _require_bins(energies: np.ndarray) -> None:
    if energies.ndim != 1 or len(energies) < 2 or not (np.diff(energies) > 0).all():
        raise ValueError(
            "Tetrahedra are summed over bins of energy: give at least two energies, in rising order."
        )


def density_of_states(
    state: State,
    kpts: Sequence[int] | None = None,
    width: float = 0.005,
    energies: Float[np.ndarray, " energy"] | None = None,
    bands: int | None = None,
    *,
    method: str = "gaussian",
) -> DensityOfStates:
    """The density of states, sum_nk w_k delta(E - e_nk), and its parts by atom and l.

    With Gaussians, the curves have derivatives by the inputs of `scf`, at fixed `energies`. Give those relative to
    `state.fermi_energy`, since the zero of the eigenvalues moves too.

    Args:
        state: converged. The bands are solved anew in its potential.
        kpts: a mesh of three counts; by default the state's.
        width: the standard deviation of the Gaussians, in hartree.
        energies: in hartree, with the zero of the eigenvalues. By default they are `width` / 4 apart, and end where the
            highest computed band begins: above that, states are missing.
        bands: how many to solve for; by default as many as the state has.
        method: "gaussian", or "tetrahedron" for linear tetrahedra. Those give the mean over the bin around each energy,
            so no state is lost on any grid. Their Fermi energy is where they hold the electrons.

    Returns:
        `energies` and `fermi_energy`; and in states per hartree and cell, `total` [spin, energy] and `projected` [spin,
            atom, l, energy], inside each sphere for s, p, d and f. Without spin, or with spinors, the one channel
            counts both spins. For magnetic spinors, `spins` [3, energy] is weighted by <sigma>.

    Raises:
        ValueError: for an unknown method, an argument out of range, or tetrahedra at energies that do not rise or
            under a derivative.
        CalculationError: if the state has not converged.
    """
    if method not in ("gaussian", "tetrahedron"):
        raise ValueError(f'Unknown method {method!r}: use "gaussian" or "tetrahedron".')
    width = number("width", width, *WIDTHS)
    cell = np.asarray(known_crystal(state, "density_of_states").cell)
    mesh = mesh_of(state, kpts)
    if energies is not None and is_concrete(energies):
        energies = np.asarray(energies, dtype=float)
    if method == "tetrahedron":
        require_untraced("The tetrahedron method", (state, energies), ' Use method="gaussian" there.')
        if energies is not None:
            _require_bins(energies)
    levels, characters, spins = bands_at(state, mesh.points, bands)
    fermi_energy = fermi_energy_of(state)
    energies = _default_energies(levels, fermi_energy, width) if energies is None else energies

    # What each state adds to the total, then to each atom and l, then to the spin.
    xp = array_module(levels, energies)
    capacity = state.basis.capacity(len(levels))
    values = capacity * xp.concatenate(
        [np.ones((*levels.shape, 1)), characters.reshape(*levels.shape, -1)], -1
    )
    if spins is not None:
        values = xp.concatenate([values, spins @ mesh.group.spin_rotations(cell).mean(axis=0).T], axis=-1)
    if method == "gaussian":
        weighted = values * mesh.weights[:, None, None]
        sums = [_gaussian_density(e, v, energies, width) for e, v in zip(levels, weighted)]
    else:
        zone = tetrahedra(cell, mesh.size, mesh.first)
        sums = [binned_density(zone, e, energies, v) for e, v in zip(levels, values)]
        electrons = np.einsum("skb,k->", np.asarray(state.occupations), np.asarray(state.kweights))
        fermi_energy = filling_energy(zone, np.hstack(list(levels)), electrons / capacity, fermi_energy)
    curves = xp.stack(sums).swapaxes(1, 2)

    orbit = np.asarray(state.basis.symmetry.atoms.first)
    equivalent = orbit[:, None] == orbit
    projected = curves[:, 1 : 1 + 4 * len(orbit)].reshape(len(levels), len(orbit), 4, len(energies))
    projected = xp.einsum("ab,sble->sale", equivalent / equivalent.sum(axis=1), projected)
    result = DensityOfStates(energies, curves[:, 0], projected, fermi_energy, state.crystal.symbols)
    result.spins = curves[0, -3:] if spins is not None and state.model.spin else None
    result.labels = state.crystal.labels
    return result
