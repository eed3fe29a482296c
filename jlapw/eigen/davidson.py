"""Block Davidson on the generalized problem, started from the last step's vectors."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jlapw.eigen.dense import Dense
from jlapw.eigen.interface import Eigenpairs, Eigensolver, Pencil, PerVector, require_count
from jlapw.eigen.subspace import Correct, iterate
from jlapw.numerics.products import adjoint_times
from jlapw.numerics.types import Matrix, Vectors


def factor_correction(factor: Matrix, residuals: Vectors) -> tuple[Vectors, PerVector]:
    """P r and r^H P r for P = factor^H factor, in the precision of the factor."""
    half = factor @ residuals.astype(factor.dtype)
    errors = jnp.sum((half * half.conj()).real, axis=0)
    return adjoint_times(factor, half).astype(residuals.dtype), errors.astype(float)


def _diagonal_correction(pencil: Pencil) -> Correct:
    h, s = (diagonal[:, None] for diagonal in pencil.diagonals())

    def correct(residuals: Vectors, values: PerVector) -> tuple[Vectors, PerVector]:
        directions = residuals / jnp.maximum(abs(h - values * s), 0.1 * s)
        return directions, jnp.sum((residuals.conj() * directions).real, axis=0)

    return correct


class Davidson(Eigensolver):
    """`preconditioner` is "cholesky", a factorised stand-in for H - e S, or "diagonal", diag(H - e S).

    `exact_start` solves the first step densely. The scheme of Petersen et al. is
    Davidson(max_expansions=1, preconditioner="diagonal", exact_start=True).
    """

    max_expansions: int = eqx.field(static=True, default=40)
    preconditioner: str = eqx.field(static=True, default="cholesky")
    exact_start: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        require_count("max_expansions", self.max_expansions)
        if self.preconditioner not in ("cholesky", "diagonal"):
            raise ValueError(f'Unknown preconditioner {self.preconditioner!r}: use "cholesky" or "diagonal".')

    @property
    def needs_factor(self) -> bool:
        return self.preconditioner == "cholesky"

    def solve(
        self, pencil: Pencil, guess: Vectors, tolerance: PerVector, factor: Matrix, cold: Bool[Array, ""]
    ) -> Eigenpairs:
        def iterative() -> Eigenpairs:
            correct = (
                (lambda r, _: factor_correction(factor, r))
                if self.needs_factor
                else _diagonal_correction(pencil)
            )
            return iterate(pencil.apply, correct, guess, tolerance, self.max_expansions)

        if not self.exact_start:
            return iterative()
        return jax.lax.cond(cold, lambda: Dense().solve(pencil, guess, tolerance, factor, cold), iterative)
