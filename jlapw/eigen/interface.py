"""What an eigensolver is given, and what it returns."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float

from jlapw.numerics.types import Matrix, Vectors
from jlapw.runtime.modules import Module

Flag = Bool[Array, ""]
PerVector = Float[Array, " n"]
Precondition = Callable[[Vectors], Vectors]  # about |H - e S|^-1


class Pencil(Protocol):
    """A Hermitian H and a positive definite S."""

    @property
    def has_kramers_pairs(self) -> bool:
        """Whether both commute with the time reversal of `kramers.py`."""
        ...

    def apply(self, vectors: Vectors) -> tuple[Vectors, Vectors]: ...

    def lift(self, vectors: Vectors) -> tuple[Vectors, Vectors, Vectors]:
        """L x, h L x and s L x, for a factorisation H = L^H h L and S = L^H s L. L may be the identity."""
        ...

    def lower(self, lifted: Vectors) -> Vectors:
        """L^H times them."""
        ...

    def h_matrix(self) -> Matrix: ...

    def s_matrix(self) -> Matrix: ...

    def diagonals(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]: ...


class MixedPrecision(NamedTuple):
    """A pencil in single precision, and the means to make it in double. A `matrix_free` solver takes one."""

    rounded: Pencil
    exact: Callable[[], Pencil]
    precise: Flag | None  # whether the first residuals need the exact one; None: always


class Eigenpairs(NamedTuple):
    values: PerVector
    vectors: Vectors  # S-orthonormal
    errors: PerVector  # estimates for the values


class Eigensolver(Module):
    @property
    def needs_preconditioner(self) -> bool:
        return False

    @property
    def matrix_free(self) -> bool:
        """Whether it never builds H and S."""
        return False

    @abc.abstractmethod
    def solve(
        self, pencil: Pencil, guess: Vectors, tolerance: PerVector, precondition: Precondition, cold: Flag
    ) -> Eigenpairs:
        """The lowest eigenpairs, as many as `guess` has columns.

        `tolerance` is the error allowed in each eigenvalue, in hartree. `precondition` is the identity unless
        `needs_preconditioner`. `cold` says that the guess is not from an earlier step.
        """
