"""Where a relaxation stands."""

import json
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jlapw.cycle.state import State
from jlapw.system.crystal import Crystal


def longest(vectors: Float[Array | np.ndarray, "n 3"]) -> float:
    return float(np.linalg.norm(np.asarray(vectors), axis=1).max())


class Search(NamedTuple):
    """What the optimiser needs to go on."""

    start: Crystal
    problem: str  # the fixed atoms, whether the cell moves, and the keywords of the basis
    coordinates: Float[Array, "atom+3 3"]  # of the next geometry: displacements, then the scaled strain
    accepted: Float[Array, "atom+3 3"]  # of the geometry that the last step left from
    accepted_energy: float
    # The leaves of the optimiser's state; by default, past coordinates and gradients.
    memory: tuple[Array, ...]

    @property
    def fixed_atoms(self) -> list[int]:
        return json.loads(self.problem)[0]


class Relaxation(NamedTuple):
    """Where a relaxation stands. Pass it back to `relax` to go on.

    Check `converged`. `crystal`, `state`, `forces` and `stress` are those of the latest geometry, in hartree and bohr,
    and `energies` has one entry for each force call.
    """

    state: State  # of the latest geometry
    forces: Float[Array, "atom 3"]  # zero along what is fixed
    stress: Float[Array, "3 3"]
    converged: bool
    energies: tuple[float, ...]  # one for each force call
    search: Search

    @property
    def crystal(self) -> Crystal:
        return self.state.crystal

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        force = f"largest force {longest(self.forces):.1e} Ha/bohr"
        return f"Relaxation({self.crystal.formula}, {outcome}, {len(self.energies)} force calls, {force})"


def state_of(result: State | Relaxation) -> State:
    return result.state if isinstance(result, Relaxation) else result
