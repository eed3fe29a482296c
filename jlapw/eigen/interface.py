"""What an eigensolver is given, and what it returns."""

import abc
from typing import NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jlapw.numerics.types import Matrix, Vectors

PerVector = Float[Array, " n"]


class Pencil(Protocol):
    """A Hermitian H and a positive definite S."""

    def apply(self, vectors: Vectors) -> tuple[Vectors, Vectors]: ...

    def h_matrix(self) -> Matrix: ...

    def s_matrix(self) -> Matrix: ...

    def diagonals(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]: ...


class Eigenpairs(NamedTuple):
    values: PerVector
    vectors: Vectors  # S-orthonormal
    errors: PerVector  # estimates for the values


class Eigensolver(eqx.Module):
    @property
    def needs_factor(self) -> bool:
        return False

    @abc.abstractmethod
    def solve(
        self, pencil: Pencil, guess: Vectors, tolerance: PerVector, factor: Matrix, cold: Bool[Array, ""]
    ) -> Eigenpairs:
        """The lowest eigenpairs, as many as `guess` has columns.

        factor^H factor approximates |H - e S|^-1 if `needs_factor`. `cold` says that the guess is random.
        """


def require_count(name: str, value: int, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ValueError(f"{name} is {value!r}: give a whole number, at least {least}.")
