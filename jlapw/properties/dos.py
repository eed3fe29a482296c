"""The total and the projected density of states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jlapw.basis.kpoints import irreducible_kpoints
from jlapw.basis.settings import checked_mesh
from jlapw.basis.symmetry import space_group
from jlapw.cycle.state import State
from jlapw.numerics.arguments import number
from jlapw.properties.band_structure import bands_at


class DensityOfStates(NamedTuple):
    """States per hartree and cell. Without spin, the one channel counts both spins."""

    energies: Float[np.ndarray, " energy"]
    total: Float[np.ndarray, "spin energy"]
    projected: Float[np.ndarray, "spin atom 4 energy"]  # inside each sphere, for s, p, d and f
    fermi_energy: float
    symbols: tuple[str, ...]


def density_of_states(
    state: State,
    kpts: Sequence[int] | None = None,
    width: float = 0.005,
    energies: Float[np.ndarray, " energy"] | None = None,
    bands: int | None = None,
) -> DensityOfStates:
    """On the state's mesh or on `kpts`, with Gaussians of standard deviation `width`.

    The default energies end where the highest computed band begins: above that, states are missing.
    """
    basis, width = state.check().basis, number("width", width, 1e-5, 1)
    points, k_weights, settings = np.asarray(state.kpoints), np.asarray(state.kweights), basis.settings
    if kpts is not None:  # the potential has only the symmetry that the state's mesh has
        group = irreducible_kpoints(
            space_group(basis.reference, settings.symmetry), settings.kpts, settings.kshift
        )[2]
        points, k_weights, _ = irreducible_kpoints(group, checked_mesh(kpts), settings.kshift)
    levels, weights = bands_at(state, points, bands)
    if energies is None:
        low, high = (
            levels.min() - 5 * width,
            max(levels[..., -1].min(), float(state.fermi_energy) + 5 * width),
        )
        energies = np.linspace(low, high, int((high - low) / width * 4) + 2)
    energies = np.asarray(energies, dtype=float)

    spins, atoms = len(levels), len(state.crystal.symbols)
    total, projected = np.zeros((spins, len(energies))), np.zeros((spins, atoms, 4, len(energies)))
    for k, weight in enumerate(k_weights * 2 / spins):
        peaks = (
            weight
            * np.exp(-(((energies - levels[:, k, :, None]) / width) ** 2) / 2)
            / (width * np.sqrt(2 * np.pi))
        )
        total += peaks.sum(axis=1)
        projected += np.einsum("sbal,sbe->sale", weights[:, k], peaks, optimize=True)
    orbit = np.asarray(basis.symmetry.atoms.first)
    equivalent = orbit[:, None] == orbit
    projected = np.einsum("ab,sble->sale", equivalent / equivalent.sum(axis=1), projected)
    return DensityOfStates(energies, total, projected, float(state.fermi_energy), state.crystal.symbols)
