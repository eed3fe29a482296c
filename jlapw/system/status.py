"""How a run can fail. Compiled code carries these flags; host code turns them into exceptions."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jlapw.runtime.arguments import is_concrete


class Status(enum.IntFlag):
    """The flags in `State.status`. `Status(int(state.status)).explain()` gives the cause and the cure of each."""

    OK = 0
    NOT_CONVERGED = 1
    NON_FINITE = 2
    SPHERES_OVERLAP = 4
    BROKEN_SYMMETRY = 8
    GHOST_STATE = 16
    TOO_FEW_BANDS = 32
    CELL_CHANGED = 64
    NO_VACUUM = 128
    IMPOSSIBLE_MOMENT = 256
    IMPOSSIBLE_HOLE = 512

    def explain(self) -> str:
        """The cause and the cure of each flag."""
        return " ".join(_ADVICE[flag] for flag in self) or "Converged."


_ADVICE = {
    Status.NOT_CONVERGED: "The cycle has not converged: raise Solver(max_iterations=), lower "
    "Anderson(damping=), or widen the smearing.",
    Status.NON_FINITE: "A NaN or an infinity appeared: check the positions, the cell and the functional.",
    Status.SPHERES_OVERLAP: "Atomic spheres overlap: build a new basis for this crystal, or lower rmt.",
    Status.BROKEN_SYMMETRY: "The crystal, the axis, the field or a term of the model breaks the symmetry of the "
    "basis: build a new basis for this crystal and model, or use Basis.build(..., symmetry=False).",
    Status.GHOST_STATE: "A band repeats a core state or lies far below the valence shells (a ghost): add "
    "the highest core shell to valence=, give fewer local_orbitals=, or lower rmt or rkmax.",
    Status.TOO_FEW_BANDS: "The highest band is occupied: raise Basis.build(..., bands=) or narrow the smearing.",
    Status.CELL_CHANGED: "The cell has changed too much for this basis: build a new one.",
    Status.NO_VACUUM: "A dipole correction or an electric field needs a slab with 9 bohr or more between its faces: "
    "add vacuum.",
    Status.IMPOSSIBLE_MOMENT: "No state has this total_moment: give one that the valence electrons can hold, and "
    "for non-collinear moments a positive length or a vector.",
    Status.IMPOSSIBLE_HOLE: "The core hole's electrons are negative, or more than its level and spin hold: give a "
    "number between the two.",
}


class CalculationError(RuntimeError):
    """A result was asked of a failed calculation, or a derivative could not be taken."""

    def __init__(self, message: str, status: Status = Status.NOT_CONVERGED) -> None:
        super().__init__(message)
        self.status = status


def flag(status: Status, condition: Bool[Array, ""]) -> Int[Array, ""]:
    return jnp.where(condition, int(status), 0).astype(jnp.int32)


def raise_if_failed(status: Int[Array, "*batch"]) -> None:
    """Does nothing under jit or vmap, where failed results are NaN instead."""
    if is_concrete(status) and (code := Status(int(np.bitwise_or.reduce(np.ravel(np.asarray(status)))))):
        raise CalculationError(code.explain(), code)
