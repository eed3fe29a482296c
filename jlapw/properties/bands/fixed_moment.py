"""Bands of a state with a fixed total moment, without the field that holds it and with a Fermi level for each spin.

Light keeps an electron's spin, so a uniform field moves both ends of a transition alike, and none of its lines.
"""

import numpy as np
from jaxtyping import Float

from jlapw.cycle.state import State
from jlapw.density.occupations import diagonal
from jlapw.properties.bands.band_structure import electron_count
from jlapw.properties.bands.meshes import fermi_level_of

Levels = Float[np.ndarray, "spin k band"]
NEGLIGIBLE_FIELD = 1e-3  # hartree per Bohr magneton: 0.03 eV


def without_field(state: State, levels: Levels | None = None) -> Levels:
    """Eigenvalues of the state's Hamiltonian, by default those on its own mesh, less the field of a fixed moment."""
    if not state._has_rigid_field:
        return np.asarray(state.eigenvalues) if levels is None else levels
    if levels is None:
        levels = np.asarray(diagonal(state._solution.bands.hamiltonian))
    return levels - np.asarray(state._field_shifts)[:, None, None]


def fermi_seas(levels: Levels, electrons: float, moment: float | None) -> list[tuple[Levels, float]]:
    """The bands that share a Fermi level, with their electrons: all of them, or with a fixed moment each spin."""
    if moment is None:
        return [(levels, electrons)]
    return [(levels[:1], (electrons + moment) / 2), (levels[1:], (electrons - moment) / 2)]


def band_moment(state: State) -> float | None:
    """What the constraint leaves to the bands of one spin each; None without such a constraint."""
    if not state._has_rigid_field:
        return None
    hole = state.model.core_hole
    return float(np.asarray(state.model.total_moment)) - (0.0 if hole is None else float(hole._moment))


def _rigid_moment(state: State, levels: Levels, added: float) -> float:
    """Of these bands, filled to one level with the state's electrons and `added` more."""
    smearing = state.model.smearing
    weights = np.asarray(state.kweights)[:, None]
    fermi = fermi_level_of(smearing, levels, weights, electron_count(state) + added)
    up, down = weights * np.asarray(smearing.occupation((levels - fermi) / float(smearing.width)))
    return float(up.sum() - down.sum())


def free_moment(state: State) -> float:
    """What the state's bands would have without the field, if they were rigid."""
    return _rigid_moment(state, without_field(state), 0.0)


def added_moment(state: State, electrons: float) -> float:
    """What that many more electrons add to the moment of the state's bands."""
    levels = np.asarray(state.eigenvalues)
    return _rigid_moment(state, levels, electrons) - _rigid_moment(state, levels, 0.0)
