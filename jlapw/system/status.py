"""How a run can fail. Compiled code carries these flags; host code turns them into exceptions."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class Status(enum.IntFlag):
    OK = 0
    NOT_CONVERGED = 1
    NON_FINITE = 2
    SPHERES_OVERLAP = 4
    BROKEN_SYMMETRY = 8
    GHOST_STATE = 16
    TOO_FEW_BANDS = 32
    CELL_CHANGED = 64

    def explain(self) -> str:
        """The cause and the cure of each flag."""
        return " ".join(_ADVICE[flag] for flag in self) or "Converged."


_ADVICE = {
    Status.NOT_CONVERGED: "The cycle has not converged: raise Solver(max_iterations=), lower "
    "Anderson(damping=), or widen the smearing.",
    Status.NON_FINITE: "A NaN or an infinity appeared: check the positions, the cell and the functional.",
    Status.SPHERES_OVERLAP: "Atomic spheres overlap: build a new basis for this crystal, or lower rmt.",
    Status.BROKEN_SYMMETRY: "The crystal breaks the symmetry of the basis: build a new basis for it, or "
    "use Basis.build(..., symmetry=False).",
    Status.GHOST_STATE: "A band repeats a core state or lies far below the valence shells (a ghost): add "
    "the highest core shell to valence=, or lower rmt or rkmax.",
    Status.TOO_FEW_BANDS: "The highest band is occupied: raise Basis.build(..., bands=) or narrow the smearing.",
    Status.CELL_CHANGED: "The cell has changed too much for this basis: build a new one.",
}


class CalculationError(RuntimeError):
    """A result was asked of a failed calculation, or a derivative could not be taken."""

    def __init__(self, message: str, status: Status = Status.NOT_CONVERGED) -> None:
        super().__init__(message)
        self.status = status


def flag(status: Status, condition: Bool[Array, ""]) -> Int[Array, ""]:
    return jnp.where(condition, int(status), 0).astype(jnp.int32)


def is_concrete(tree: Any) -> bool:
    """False inside jit, grad or vmap, where values cannot be inspected."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def raise_if_failed(status: Int[Array, "*batch"]) -> None:
    """Does nothing under jit or vmap, where failed results are NaN instead."""
    if is_concrete(status) and (code := Status(int(jnp.bitwise_or.reduce(jnp.ravel(status))))):
        raise CalculationError(code.explain(), code)


def require_double_precision(*arrays: Any) -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError('jlapw needs double precision: call jax.config.update("jax_enable_x64", True).')
    for array in arrays:
        dtype = getattr(array, "dtype", jnp.dtype(float))
        if jnp.issubdtype(dtype, jnp.floating) and dtype != jnp.float64:
            raise ValueError(f"jlapw needs double precision, but got {dtype}: pass float64 arrays.")
