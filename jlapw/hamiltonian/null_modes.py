"""Keeps the near-null modes of S out of exact exchange.

Some sums of plane waves are large inside a sphere and almost zero outside, where alone they count. Their eigenvalue of
S is 1e-4 or less, and they cost as little energy. Exchange takes the plane waves inside the spheres too, and subtracts
them again. That is exact for 1/r alone: the cut of the interaction leaves up to 6e-4 hartree for a unit coefficient. So
such a mode would grow without bound. Exchange therefore sees the orbitals F c, and H gains F V F, with

    F = 1 - (mu / (S + mu))^2.

A mode of the eigenvalue s loses at most mu / 4 of its squared coefficient from the norm, and mu^2 / s if s is large.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jlapw.numerics.factorisations import definite_solver
from jlapw.numerics.types import Matrix, Vectors

_THRESHOLD = 1e-4  # mu: a mode above it costs more energy than even Hartree-Fock could gain from it


def null_mode_filter(overlap: Matrix) -> Callable[[Vectors], Vectors]:
    """F, which is Hermitian. It has derivatives by S."""
    solve = definite_solver(overlap + _THRESHOLD * jnp.eye(len(overlap)))
    return lambda vectors: vectors - _THRESHOLD**2 * solve(solve(vectors))
