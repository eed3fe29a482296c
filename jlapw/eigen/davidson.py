"""Block Davidson on the generalized problem, started from the last step's vectors."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jlapw.eigen.dense import Dense
from jlapw.eigen.descent import descend
from jlapw.eigen.interface import Eigenpairs, Eigensolver, Flag, Pencil, PerVector, Precondition
from jlapw.eigen.subspace import Correct, iterate
from jlapw.numerics.types import Vectors
from jlapw.runtime.arguments import require_count


def _diagonal_correction(pencil: Pencil) -> Correct:
    """Davidson's correction r / |diag(H - e S)|. The floor, 0.1 hartree times diag(S), keeps it finite."""
    h, s = (diagonal[:, None] for diagonal in pencil.diagonals())

    def correct(residuals: Vectors, values: PerVector) -> tuple[Vectors, PerVector]:
        directions = residuals / jnp.maximum(abs(h - values * s), 0.1 * s)
        return directions, jnp.sum((residuals.conj() * directions).real, axis=0)

    return correct


class Davidson(Eigensolver):
    """The default eigensolver: block Davidson for H c = e S c, started from the last step's vectors.

    Pass it as `Solver(eigensolver=...)`. Each expansion adds the preconditioned residuals P (H - e S) c to the search
    space and solves the problem there. Davidson(max_expansions=1, preconditioner="diagonal", exact_start=True) is the
    scheme of Petersen et al., Comput. Phys. Commun. 126, 294 (2000).

    Args:
        max_expansions: the most expansions for one k-point in one step of the cycle.
        preconditioner: "woodbury", a diagonal plus low-rank approximation of H - e S, or "diagonal", diag(H - e S).
            "cholesky" is an older name of the first.
        exact_start: whether to diagonalise in full where there are no earlier vectors.

    Raises:
        ValueError: if `max_expansions` is not a positive whole number, or the preconditioner is unknown.
    """

    max_expansions: int = eqx.field(static=True, default=40)
    preconditioner: str = eqx.field(static=True, default="woodbury")
    exact_start: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        require_count("max_expansions", self.max_expansions)
        if self.preconditioner not in ("woodbury", "cholesky", "diagonal"):
            raise ValueError(f'Unknown preconditioner {self.preconditioner!r}: use "woodbury" or "diagonal".')

    @property
    def needs_preconditioner(self) -> bool:
        return self.preconditioner != "diagonal"

    @property
    def matrix_free(self) -> bool:
        return self.needs_preconditioner and not self.exact_start

    def solve(
        self, pencil: Pencil, guess: Vectors, tolerance: PerVector, precondition: Precondition, cold: Flag
    ) -> Eigenpairs:
        def iterative() -> Eigenpairs:
            if self.needs_preconditioner:
                return descend(pencil, precondition, guess, tolerance, self.max_expansions)
            return iterate(pencil.apply, _diagonal_correction(pencil), guess, tolerance, self.max_expansions)

        def exact() -> Eigenpairs:
            return Dense().solve(pencil, guess, tolerance, precondition, cold)

        return jax.lax.cond(cold, exact, iterative) if self.exact_start else iterative()
