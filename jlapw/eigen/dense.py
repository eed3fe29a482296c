"""Full diagonalisation: the reference for the iterative solvers."""

from functools import partial

import jax
import jax.numpy as jnp

from jlapw.eigen.interface import Eigenpairs, Eigensolver, Flag, Pencil, PerVector, Precondition
from jlapw.numerics.factorisations import cholesky, eigh, safe_to_batch
from jlapw.numerics.types import Matrix, Vectors

# Times L^-H, with a lower triangular L: from the right, unless `left_side`.
solve_adjoint = partial(jax.lax.linalg.triangular_solve, lower=True, transpose_a=True, conjugate_a=True)


@safe_to_batch
def reduce_to_standard(h: Matrix, s: Matrix) -> tuple[Matrix, Matrix]:
    """L^-1 H L^-H and L, where S = L L^H."""
    lower = cholesky(s)
    half = jax.lax.linalg.triangular_solve(lower, h, left_side=True, lower=True)
    return solve_adjoint(lower, half), lower


@safe_to_batch
def from_standard(lower: Matrix, vectors: Vectors) -> Vectors:
    """c = L^-H y, for eigenvectors y of the matrix from `reduce_to_standard`."""
    return solve_adjoint(lower, vectors, left_side=True)


def lowest_eigenpairs(h: Matrix, s: Matrix, count: int) -> tuple[PerVector, Vectors]:
    """The lowest `count` solutions of H c = e S c, with C^H S C = 1."""
    standard, lower = reduce_to_standard(h, s)
    values, vectors = eigh(standard)
    return values[:count], from_standard(lower, vectors[:, :count])


class Dense(Eigensolver):
    """The reference eigensolver: builds H and S, reduces them by Cholesky's factorisation, and diagonalises in full.

    Pass it as `Solver(eigensolver=Dense())`. It takes no arguments, and its bands are exact to rounding in every step.
    For N basis functions, each k-point takes time as N^3 and memory as N^2.
    """

    def solve(
        self, pencil: Pencil, guess: Vectors, tolerance: PerVector, precondition: Precondition, cold: Flag
    ) -> Eigenpairs:
        values, vectors = lowest_eigenpairs(pencil.h_matrix(), pencil.s_matrix(), guess.shape[1])
        return Eigenpairs(values, vectors, jnp.zeros_like(values))
