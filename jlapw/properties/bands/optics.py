"""The dielectric function of independent particles, from the velocities v = i [H, r] between the bands.

    eps_ij(w) = delta_ij - w_p,ij^2 / (w z) + 4 pi / Omega sum_k,mn (f_n - f_m) v^i_nm v^j_mn / (e_mn^2 (e_mn - z))

with z = w + i width, e_mn = e_m - e_n, and w_p,ij^2 = 4 pi / Omega sum (-df/de) v^i v^j within each level.
The velocity is the momentum, plus what spin-orbit coupling, U and a meta-GGA add to it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex

from jlapw.basis.variants import basis_at
from jlapw.bloch.eigenstates import DEGENERATE
from jlapw.bloch.images import tensor_maps
from jlapw.bloch.measures import Velocities
from jlapw.cycle.state import State
from jlapw.numerics.advice import warn
from jlapw.properties.bands.band_structure import electron_count
from jlapw.properties.bands.meshes import fermi_level_of, mesh_of
from jlapw.properties.bands.metal import filled_bands, is_metal
from jlapw.properties.bands.states import checked_count, solve_in, with_band_count
from jlapw.runtime.arguments import needs_values, number
from jlapw.terms.catalogue import require

_EMPTY_PER_ATOM = 12  # by default, beyond the state's bands


def _filling(state: State, levels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f and -df/de on this mesh. An insulator has whole occupations, whatever the smearing."""
    electrons = electron_count(state)
    smearing = state.model.smearing
    width = float(smearing.width)
    count = electrons / state.basis.capacity(len(levels))
    filled = None if is_metal(state) else filled_bands(levels, count)
    if filled is not None and filled.max() < levels.shape[-1]:
        return np.ones_like(levels) * (np.arange(levels.shape[-1]) < filled[:, None, None]), 0 * levels
    up_to_last_band = np.asarray(smearing.occupation((levels - levels[..., -1].min()) / width))
    if filled is not None or np.sum(weights * up_to_last_band) < electrons:
        raise ValueError("These bands do not reach the Fermi level: raise bands.")
    x = (levels - fermi_level_of(smearing, levels, weights, electrons)) / width
    return np.asarray(smearing.occupation(x)), np.asarray(smearing.delta(x)) / width


@needs_values
def dielectric_function(
    state: State,
    energies: Any,
    kpts: Sequence[int] | None = None,
    width: float = 0.005,
    bands: int | None = None,
) -> Complex[np.ndarray, "energy 3 3"]:
    """The dielectric tensor of independent particles, without local fields or excitons.

    It has the transitions between bands and, for a metal, the Drude term. An insulator's bands are full or empty,
    whatever the smearing. It warns if `energies` reach beyond the computed bands.

    Args:
        state: converged. The bands are solved anew in its potential.
        energies: a list of photon energies, in hartree. None may be negative, nor zero for a metal.
        kpts: a mesh of three counts; by default the state's.
        width: the half width of each Lorentzian, and the damping of the Drude term, in hartree.
        bands: how many to solve for; by default the state's and 12 more for each atom (24 with spinors).

    Returns:
        The complex eps[energy, i, j], without units. Absorption has a positive imaginary part.

    Raises:
        ValueError: for an argument out of range, bands that do not reach the Fermi level, a hybrid functional, or a
            term that reads the density matrix.
        CalculationError: if the state has not converged.
    """
    require(state.model, "velocity", "the dielectric function", state.density)
    width = number("width", width, 1e-6, 1)
    mesh = mesh_of(state.check(), kpts)
    photons = np.asarray(energies, float)
    if photons.ndim != 1 or not photons.size or not (np.isfinite(photons) & (photons >= 0)).all():
        raise ValueError("energies must be a list of photon energies in hartree, none of them negative.")
    if bands is None:
        more = _EMPTY_PER_ATOM * len(state.crystal.symbols) * state.basis.nspinor
        bands = min(state.basis.bands + more, state.basis.size // 2)
    count = checked_count(state, bands)
    basis = with_band_count(basis_at(state.basis, mesh.points), count, is_complex=True)
    levels, velocities = solve_in(state, basis, Velocities())
    weights = mesh.weights[:, None] * basis.capacity(len(levels))
    filling, slope = _filling(state, levels, weights)
    if photons.max() > (reach := levels[..., -1].min() - levels[filling > 0.5].max()):
        warn(f"Transitions above {reach:.2f} Ha are missing: raise bands from {count}.")

    # The two sums of the module's equation, without 4 pi / Omega, and with ij on one axis.
    z = photons + 1j * width
    tensors = np.zeros((len(photons), 9), complex)
    plasma = np.zeros(9)
    for spin, k in np.ndindex(levels.shape[:2]):
        e = levels[spin, k]
        f = filling[spin, k]
        v = velocities[spin, k]
        products = (v.conj()[:, None] * v).reshape(9, count, count) * weights[k]  # v^i_nm v^j_mn at [m, n]
        gap = e[:, None] - e
        difference = f - f[:, None]
        level = abs(gap) < DEGENERATE
        pairs = ~level & (abs(difference) > 1e-9)
        tensors += (difference[pairs] / gap[pairs] ** 2 / (gap[pairs] - z[:, None])) @ products[:, pairs].T
        plasma += np.sum(products.real * level * slope[spin, k], axis=(1, 2))
    if plasma.any():
        if not photons.all():
            raise ValueError(
                "The Drude term of a metal is infinite at zero energy: begin energies above zero."
            )
        tensors -= plasma / (photons * z)[:, None]
    tensors = tensors @ tensor_maps(mesh.group, np.asarray(state.crystal.cell)).mean(axis=0).T
    return np.eye(3) + 4 * np.pi / float(state.crystal.volume) * tensors.reshape(-1, 3, 3)
