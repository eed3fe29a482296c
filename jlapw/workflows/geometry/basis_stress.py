"""The part of the stress that a finite basis hides.

`stress` keeps the G vectors fixed, so the cutoff falls as the cell grows: K ~ V^(-1/3). At a constant cutoff

    E(V) = E_fixed(V) + s ln(V / V0) / 3,        stress = stress_fixed + s / 3V,        s = dE / d ln K,

which is the correction of Francis and Payne (1990). s comes from two short runs with scaled cutoffs. Unlike
`stress(constant_cutoff=True)` it has no derivative, but on a coarse mesh it varies less from one basis to the next.
"""

import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.basis.variants import rebuilt
from jlapw.cycle.driver import converged_state
from jlapw.cycle.state import State
from jlapw.runtime.modules import changed

_STEP = 0.04  # in ln K: wide enough to average over the shells of G; the curvature adds a few percent
# The energy's error is of second order in the density's.
_TOLERANCES = {"energy_tolerance": 2e-6, "density_tolerance": 1e-3}


def cutoff_slope(state: State, last: Basis | None = None) -> tuple[float, Basis]:
    """s, in hartree; and the basis of its last run, whose shapes the next call keeps if it is given as `last`."""
    settings = state.basis.settings
    energies = []
    solver = changed(state.solver, **_TOLERANCES)
    like = last or state.basis
    for scale in np.exp([_STEP, -_STEP]).tolist():
        gmax = scale * settings.gmax_potential
        scaled = settings._replace(rkmax=scale * settings.rkmax, gmax_potential=gmax)
        like = rebuilt(state.crystal, scaled, like, headroom=last is not None)
        energies.append(float(converged_state(state.crystal, state.model, like, solver, state).free_energy))
    return (energies[0] - energies[1]) / (2 * _STEP), like


def volume_change(state: State) -> float:
    """ln(V / V0), from the cell that the basis was built for."""
    cells = np.array([state.crystal.cell, state.basis.reference.cell])
    return float(np.subtract(*np.linalg.slogdet(cells)[1]))


def energy_correction(state: State, slope: float) -> float:
    return slope * volume_change(state) / 3


def corrected_stress(state: State, stress: Float[Array, "3 3"], slope: float) -> Float[np.ndarray, "3 3"]:
    return np.asarray(stress) + np.eye(3) * slope / (3 * abs(np.linalg.det(np.asarray(state.crystal.cell))))
