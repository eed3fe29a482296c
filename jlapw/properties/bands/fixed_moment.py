"""Bands of a state with a fixed total moment, without the field that holds it and with a Fermi level for each spin.

Light keeps an electron's spin, so a uniform field moves both ends of a transition alike, and none of its lines.
"""

import numpy as np

from jlapw.cycle.state import State, field_shifts, has_rigid_field, last_solution
from jlapw.density.occupations import diagonal
from jlapw.properties.bands.band_structure import electron_count
from jlapw.properties.bands.meshes import Levels, fermi_level_of
from jlapw.system.core_hole import core_moment
from jlapw.terms.catalogue import fixed_moment, hole_in

NEGLIGIBLE_FIELD = 1e-3  # hartree per Bohr magneton: 0.03 eV


def without_field(state: State, levels: Levels | None = None) -> Levels:
    """Eigenvalues of the state's Hamiltonian, by default those on its own mesh, less the field of a fixed moment."""
    if not has_rigid_field(state):
        return np.asarray(state.eigenvalues) if levels is None else levels
    if levels is None:
        levels = np.asarray(diagonal(last_solution(state).bands.hamiltonian))
    return levels - np.asarray(field_shifts(state))[:, None, None]


def fermi_seas(levels: Levels, electrons: float, moment: float | None) -> list[tuple[Levels, float]]:
    """The bands that share a Fermi level, with their electrons: all of them, or with a fixed moment each spin."""
    if moment is None:
        return [(levels, electrons)]
    return [(levels[:1], (electrons + moment) / 2), (levels[1:], (electrons - moment) / 2)]


def band_moment(state: State) -> float | None:
    """What the constraint leaves to the bands of one spin each; None without such a constraint."""
    if not has_rigid_field(state):
        return None
    hole = hole_in(state.model)
    return float(np.asarray(fixed_moment(state.model))) - (0.0 if hole is None else float(core_moment(hole)))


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
