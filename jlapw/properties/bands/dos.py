"""The total and the projected density of states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlapw.cycle.state import State
from jlapw.properties.bands.band_structure import bands_at
from jlapw.properties.bands.meshes import mesh_of
from jlapw.properties.bands.tetrahedra import binned_density, filling_energy, tetrahedra
from jlapw.runtime.arguments import number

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


def _gaussian_density(
    weights: Float[np.ndarray, " k"],
    levels: Float[np.ndarray, "k band"],
    energies: Float[np.ndarray, " energy"],
    values: Float[np.ndarray, "k band value"],
    width: float,
) -> Float[np.ndarray, "energy value"]:
    """sum_nk weight_k value_nk g(E - e_nk), with g a normalised Gaussian of standard deviation `width`."""
    density = np.zeros((len(energies), values.shape[-1]))
    for weight, level, value in zip(weights, levels, values):
        density += weight * np.exp(-(((energies[:, None] - level) / width) ** 2) / 2) @ value
    return density / (width * np.sqrt(2 * np.pi))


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
        ValueError: for an unknown method, an argument out of range, or tetrahedra at energies that do not rise.
        CalculationError: if the state has not converged.
    """
    if method not in ("gaussian", "tetrahedron"):
        raise ValueError(f'Unknown method {method!r}: use "gaussian" or "tetrahedron".')
    width = number("width", width, *WIDTHS)
    mesh = mesh_of(state.check(), kpts)
    if method == "tetrahedron" and energies is not None:
        _require_bins(np.asarray(energies, dtype=float))
    levels, characters, spins = bands_at(state, mesh.points, bands)
    fermi_energy = float(state.fermi_energy)
    if energies is None:
        low = levels.min() - 5 * width
        high = max(levels[..., -1].min(), fermi_energy + 5 * width)
        energies = np.linspace(low, high, int((high - low) / width * 4) + 2)
    energies = np.asarray(energies, dtype=float)

    # What each state adds to the total, then to each atom and l, then to the spin.
    capacity = state.basis.capacity(len(levels))
    values = capacity * np.insert(characters.reshape(*levels.shape, -1), 0, 1.0, axis=-1)
    if spins is not None:
        turn = mesh.group.spin_rotations(np.asarray(state.crystal.cell)).mean(axis=0)
        values = np.concatenate([values, spins @ turn.T], axis=-1)
    if method == "gaussian":
        sums = [_gaussian_density(mesh.weights, e, energies, v, width) for e, v in zip(levels, values)]
    else:
        zone = tetrahedra(np.asarray(state.crystal.cell), mesh.size, mesh.first)
        sums = [binned_density(zone, e, energies, v) for e, v in zip(levels, values)]
        electrons = np.einsum("skb,k->", np.asarray(state.occupations), np.asarray(state.kweights))
        fermi_energy = filling_energy(zone, np.hstack(list(levels)), electrons / capacity, fermi_energy)
    curves = np.swapaxes(sums, 1, 2)

    orbit = np.asarray(state.basis.symmetry.atoms.first)
    equivalent = orbit[:, None] == orbit
    projected = curves[:, 1 : 1 + 4 * len(orbit)].reshape(len(levels), len(orbit), 4, len(energies))
    projected = np.einsum("ab,sble->sale", equivalent / equivalent.sum(axis=1), projected)
    result = DensityOfStates(energies, curves[:, 0], projected, fermi_energy, state.crystal.symbols)
    result.spins = curves[0, -3:] if spins is not None and state.model.spin else None
    result.labels = state.crystal.labels
    return result
