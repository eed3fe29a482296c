"""The spin moment of the cell, with its direction."""

import numpy as np
from jaxtyping import Float

from jlapw.cycle.state import State, last_solution
from jlapw.numerics.spin import magnetisation
from jlapw.system.model import spin_axis


def moment_axis(state: State) -> Float[np.ndarray, "3"]:
    """The unit vector along which signed moments count."""
    axis = np.asarray(spin_axis(state.model))
    return axis / np.linalg.norm(axis)


def moment_vector(state: State) -> Float[np.ndarray, "3"]:
    """In Bohr magnetons, from the spheres and the space between them."""
    solution = last_solution(state)
    electrons = np.asarray(solution.cell_electrons)
    if state.basis.spinors == "free":
        return np.asarray(magnetisation(electrons))
    return (electrons[0] - electrons[-1]) * moment_axis(state)
