"""The first-order change of the bands, without differentiating an eigensolver.

Within the bands, the change stays in the matrix of H between them. Outside, for each occupied band,

    (H - e S) dc = -Q^H (dH - e dS) c,        Q = 1 - C C^H S,

which is positive definite there and is solved by preconditioned conjugate gradients.

C holds all computed bands, and "outside" is their S-orthogonal complement. This is the Sternheimer equation: Baroni, de
Gironcoli, Dal Corso and Giannozzi, Rev. Mod. Phys. 73, 515 (2001).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PyTree

from jlapw.density.occupations import BandMatrix, Bands, PerBand, diagonal
from jlapw.eigen.interface import Precondition
from jlapw.eigen.subspace import with_errors
from jlapw.hamiltonian.operator import Hamiltonian, Operator
from jlapw.hamiltonian.preconditioner import SphereParts, preconditioner, sphere_parts
from jlapw.numerics.linear import nan_unless, tangent_only
from jlapw.numerics.products import adjoint_times
from jlapw.numerics.types import Vectors

_MAX_ITERATIONS = 200
REDUCTION = 0.05  # of the error in one solve; the next solve takes up what is left
_FULL_REDUCTION = 1e-8
_ROUNDING = 1e-12  # relative to the source
_EMPTY = 1e-10  # an occupation below this does not respond
_TOP_MARGIN = 1e-4  # hartree: nor does the top band, which is nearly empty and may have a twin outside

BandVectors = Inexact[Array, "spin k size band"]


class Remainder(NamedTuple):
    """The part of its source that a solve has not yet solved for."""

    source: PyTree
    before: Float[Array, ""]  # the norms of its error
    after: Float[Array, ""]


class Coupling(NamedTuple):
    """What a change of H and S does to the bands before any solve."""

    change: BandVectors  # dc within the bands, which keeps them orthonormal
    matrix: BandMatrix  # H between the bands
    source: BandVectors  # -(dH - e dS) c


def couple(hamiltonian: Hamiltonian, bands: Bands) -> Coupling:
    """The `Coupling`, as the derivative of this function, whose value is zero. `bands` are the eigenstates of H.

        change = -C (C^H dS C) / 2,        matrix_mn = c_m^H (dH - (e_m + e_n) dS / 2) c_n

    Neither divides by a difference of energies, so degenerate bands do no harm.
    """

    @jax.checkpoint
    def one_kpoint(hamiltonian: Hamiltonian, spin: Array, k: Array, data: tuple[Vectors, Array]) -> Coupling:
        vectors = data[0][:, : len(data[1])]
        energies = data[1]
        d_h, d_s = tangent_only(hamiltonian.at(spin, k).apply(vectors))
        d_overlap = adjoint_times(vectors, d_s)
        d_matrix = adjoint_times(vectors, d_h) - d_overlap * (energies[:, None] + energies) / 2
        return Coupling(-vectors @ d_overlap / 2, d_matrix, energies * d_s - d_h)

    data = bands.vectors, diagonal(bands.hamiltonian)
    return hamiltonian.geometry.schedule.map_tasks(one_kpoint, hamiltonian, data)


class _Iteration(NamedTuple):
    solution: Vectors
    residual: Vectors
    direction: Vectors
    squares: Float[Array, " band"]  # r^H P r
    steps: Int[Array, ""]


def _conjugate_gradients(
    operator: Operator,
    approximate_inverse: Precondition,
    vectors: Vectors,
    energies: Float[Array, " band"],
    importance: Float[Array, " band"],
    source: Vectors,
    reduction: Any,
) -> tuple[Vectors, Vectors, Float[Array, "2"]]:
    """Solves (H - e S) x = Q^H source outside the bands. Returns x, the residual, and the error before and after.

    That error is the squared energy norm r^H P r, summed over the bands with their `importance`. x is NaN if the
    iteration does not reach its target.
    """
    vectors = vectors[:, : len(energies)]
    _, s_vectors = operator.apply(vectors)

    def precondition(residual: Vectors) -> tuple[Vectors, Vectors, Float[Array, " band"]]:
        residual -= s_vectors @ adjoint_times(vectors, residual)
        size = jnp.sqrt(jnp.sum(abs(residual) ** 2, axis=0)) + 1e-150  # against underflow in single precision
        direction, squares = with_errors(approximate_inverse)(residual / size, energies)
        return residual, (direction - vectors @ adjoint_times(s_vectors, direction)) * size, squares * size**2

    def step(state: _Iteration) -> _Iteration:
        h, s = operator.apply(state.direction)
        product = h - energies * s
        curvature = jnp.sum((state.direction.conj() * product).real, axis=0)
        length = jnp.where(curvature > 0, state.squares / jnp.where(curvature > 0, curvature, 1), 0)
        residual, direction, squares = precondition(state.residual - length * product)
        direction += squares / jnp.where(state.squares > 0, state.squares, 1) * state.direction
        solution = state.solution + length * state.direction
        return _Iteration(solution, residual, direction, squares, state.steps + 1)

    first = _Iteration(jnp.zeros_like(source), *precondition(source * (importance > 0)), jnp.int32(0))
    # A source that lies within the bands leaves only rounding errors, on which the iteration would diverge.
    noise = _ROUNDING**2 * jnp.sum(abs(source) ** 2, axis=0) @ importance
    before = first.squares @ importance
    target = jnp.maximum(reduction**2 * before, noise)
    last = jax.lax.while_loop(
        lambda s: (s.squares @ importance > target) & (s.steps < _MAX_ITERATIONS), step, first
    )
    after = last.squares @ importance
    matters = ~(before <= noise)
    solution = nan_unless(after <= target, last.solution)
    return solution, last.residual * matters, jnp.stack([before, after]) * matters


def solve_outside(
    hamiltonian: Hamiltonian,
    bands: Bands,
    parts: SphereParts,
    single: bool,
    weights: PerBand | float,
    source: BandVectors,
    reduction: Any = REDUCTION,
) -> tuple[BandVectors, Remainder]:
    """Most of dc outside the bands, and the part of `source` that is left to solve for.

    `weights` say how much an error in each band matters.
    """
    energies = diagonal(bands.hamiltonian)
    responds = (diagonal(bands.occupation) > _EMPTY) & (energies < energies[..., -1:] - _TOP_MARGIN)

    def one_kpoint(shared: Any, spin: Array, k: Array, data: Any) -> tuple[Vectors, Vectors, Array]:
        operator = shared[0].at(spin, k)
        inverse = preconditioner(operator, shared[1], single)
        vectors, energies, importance, source = data
        return _conjugate_gradients(operator, inverse, vectors, energies, importance, source, shared[2])

    data = bands.vectors, energies, responds * weights**2, source
    shared = hamiltonian, parts, jnp.asarray(reduction)
    solution, left, squares = hamiltonian.geometry.schedule.map_tasks(one_kpoint, shared, data)
    return solution, Remainder(left, *jnp.sqrt(squares.sum(axis=(0, 1))))


def exactly_outside(
    operator: Operator, energies: Float[Array, " band"], vectors: Vectors, source: Vectors
) -> Vectors:
    """dc outside the bands at one spin and k. It has a transpose and a derivative.

    It inverts A = Q^H (H - e S) Q + S C C^H S, which is Hermitian and has no null space.
    """
    s_vectors = operator.apply(vectors)[1]

    def projected(residuals: Vectors) -> Vectors:
        return residuals - s_vectors @ adjoint_times(vectors, residuals)

    def times(x: Vectors) -> Vectors:
        inside = adjoint_times(s_vectors, x)
        h, s = operator.apply(x - vectors @ inside)
        return projected(h - energies * s) + s_vectors @ inside

    def solve(_: Any, b: Vectors) -> Vectors:
        inverse = preconditioner(operator, sphere_parts(operator.hamiltonian), False)
        responds = 1.0 * (energies < energies[-1] - _TOP_MARGIN)
        x = _conjugate_gradients(operator, inverse, vectors, energies, responds, b, _FULL_REDUCTION)[0]
        return x + vectors @ adjoint_times(vectors, b)

    return jax.lax.custom_linear_solve(
        times, projected(source), solve, lambda a, b: solve(a, b.conj()).conj()
    )
