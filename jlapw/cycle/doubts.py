"""The warnings about a converged state, which every way to a state gives."""

import numpy as np
from ase.units import Hartree

from jlapw.cycle.open_levels import warn_of_open_levels
from jlapw.cycle.state import State, last_solution
from jlapw.numerics.advice import warn
from jlapw.runtime.arguments import is_concrete
from jlapw.system.vacuum import vacua

# T S in hartree per atom. A transition metal has 2 to 5 mHa at the default width, and needs that width.
_LARGE_FOR_LEVELS = 5e-4
_LARGE_FOR_BANDS = 6e-3
_VACUUM = 7.0  # bohr between planes of nuclei in three directions: an atom or a molecule in a box


def with_warnings(state: State) -> State:
    """Returns the state. Under jit or vmap its values are unknown, and nothing is said."""
    if is_concrete(state) and not np.asarray(state.status).any():
        _warn_of_large_entropy(state)
        warn_of_open_levels(state)
    return state


def _warn_of_large_entropy(state: State) -> None:
    """There the smearing is no longer a harmless aid to the sum over k."""
    per_atom = np.max(-np.asarray(last_solution(state).energies.entropy)) / len(state.crystal.symbols)
    if per_atom <= _LARGE_FOR_LEVELS:
        return
    isolated = vacua(state.crystal).widths.min() > _VACUUM
    if per_atom > (_LARGE_FOR_LEVELS if isolated else _LARGE_FOR_BANDS):
        cure = "half of it, on a finer mesh"
        if isolated:
            cure = "0.0005 Ha (0.014 eV) for an atom or a molecule, with spin"
        warn(
            f"The smearing puts an entropy term of {per_atom * Hartree:.2f} eV per atom into the free energy. "
            f"Unless you mean hot electrons, narrow its width: use {cure}."
        )
