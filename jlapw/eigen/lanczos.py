"""Block Lanczos on the Cholesky-reduced problem, started from the last step's vectors."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jlapw.eigen.dense import from_standard, reduce_to_standard
from jlapw.eigen.interface import Eigenpairs, Eigensolver, Flag, Pencil, PerVector, Precondition
from jlapw.eigen.subspace import iterate, with_errors
from jlapw.numerics.factorisations import eigh
from jlapw.numerics.types import Vectors
from jlapw.runtime.arguments import require_count


class Lanczos(Eigensolver):
    """An eigensolver: restarted block Lanczos on L^-1 H L^-H, where S = L L^H.

    Pass it as `Solver(eigensolver=...)`. It builds H and S, and has no preconditioner. Lanczos(max_expansions=1) is the
    scheme of Petersen et al., Comput. Phys. Commun. 126, 294 (2000).

    Args:
        max_expansions: the most blocks that are added for one k-point in one step of the cycle.
        exact_start: whether to diagonalise in full where there are no earlier vectors. Without a preconditioner, random
            vectors converge slowly.

    Raises:
        ValueError: if `max_expansions` is not a positive whole number.
    """

    max_expansions: int = eqx.field(static=True, default=60)
    exact_start: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        require_count("max_expansions", self.max_expansions)

    def solve(
        self, pencil: Pencil, guess: Vectors, tolerance: PerVector, precondition: Precondition, cold: Flag
    ) -> Eigenpairs:
        """With S = L L^H, it iterates on L^-1 H L^-H, whose eigenvectors are L^H c."""
        standard, lower = reduce_to_standard(pencil.h_matrix(), pencil.s_matrix())
        count = guess.shape[1]

        def iterative() -> Eigenpairs:
            start = lower.conj().T @ guess
            # H B, orthogonalised against the Ritz vectors B, is their residual.
            next_block = with_errors(lambda r: r)
            return iterate(lambda x: (standard @ x, x), next_block, start, tolerance, self.max_expansions)

        def exact() -> Eigenpairs:
            values, vectors = eigh(standard)
            return Eigenpairs(values[:count], vectors[:, :count], jnp.zeros(count))

        pairs = jax.lax.cond(cold, exact, iterative) if self.exact_start else iterative()
        return pairs._replace(vectors=from_standard(lower, pairs.vectors))
