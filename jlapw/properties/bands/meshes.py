"""A k-mesh for sums over the bands of a converged state, and the Fermi level on it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jlapw.basis.kpoints import first_images, irreducible_kpoints
from jlapw.basis.settings import checked_mesh
from jlapw.basis.symmetry import Group
from jlapw.cycle.state import State
from jlapw.system.model import Smearing

Levels = Float[np.ndarray, "spin k band"]


class Mesh(NamedTuple):
    size: tuple[int, ...]
    points: Float[np.ndarray, "k 3"]  # irreducible
    weights: Float[np.ndarray, " k"]
    first: Int[np.ndarray, " point"]  # for each point of the whole mesh, the first that is equivalent to it
    group: Group


def mesh_size(state: State, kpts: Sequence[int] | None) -> tuple[int, ...]:
    """The state's own, or `kpts`."""
    return state.basis.settings.kpts if kpts is None else checked_mesh(kpts)


def doubled_mesh(size: Sequence[int]) -> tuple[int, ...]:
    """An axis with one point, as across a vacuum, keeps it."""
    return tuple(n if n == 1 else 2 * n for n in size)


def fermi_level_of(
    smearing: Smearing, levels: Levels, weights: Float[np.ndarray, "k 1"], electrons: float
) -> float:
    """The mu of sum w f((e - mu) / width) = `electrons`. `weights` are the electrons in a full band at each k."""
    from scipy.optimize import brentq  # slow to import

    width = float(smearing.width)

    def excess(level: float) -> float:
        return float(np.sum(weights * np.asarray(smearing.occupation((levels - level) / width)))) - electrons

    return brentq(excess, levels.min() - 40 * width, levels.max() + 40 * width)


def mesh_of(state: State, kpts: Sequence[int] | None) -> Mesh:
    """The state's own, or `kpts`. The potential has only the symmetry that the state's mesh has."""
    settings = state.basis.settings
    group = jax.device_get(state.basis.group)
    size = mesh_size(state, kpts)
    points = np.asarray(state.kpoints)
    weights = np.asarray(state.kweights)
    if kpts is not None:
        points, weights, group = irreducible_kpoints(group, size, settings.kshift)
    return Mesh(size, points, weights, first_images(group, size, settings.kshift), group)
