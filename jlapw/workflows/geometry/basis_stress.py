"""The part of the stress that a finite basis hides, as one number that serves nearby crystals too.

`stress` keeps the G vectors fixed, so the cutoff falls as the cell grows: K ~ V^(-1/3). At a constant cutoff

    E(V) = E_fixed(V) + s ln(V / V0) / 3,        stress = stress_fixed + s / 3V,        s = dE / d ln K,

which is the correction of Francis and Payne (1990).
"""

import numpy as np
from jaxtyping import Array, Float

from jlapw.cycle.state import State
from jlapw.derivatives.differentiable import stress as stress_of


def cutoff_slope(state: State) -> float:
    """s, in hartree."""
    hidden = np.subtract(np.asarray(stress_of(state, constant_cutoff=True)), np.asarray(stress_of(state)))
    return float(np.trace(hidden) * abs(np.linalg.det(np.asarray(state.crystal.cell))))


def volume_change(state: State) -> float:
    """ln(V / V0), from the cell that the basis was built for."""
    cells = np.array([state.crystal.cell, state.basis.reference.cell])
    return float(np.subtract(*np.linalg.slogdet(cells)[1]))


def energy_correction(state: State, slope: float) -> float:
    return slope * volume_change(state) / 3


def corrected_stress(state: State, stress: Float[Array, "3 3"], slope: float) -> Float[np.ndarray, "3 3"]:
    return np.asarray(stress) + np.eye(3) * slope / (3 * abs(np.linalg.det(np.asarray(state.crystal.cell))))
