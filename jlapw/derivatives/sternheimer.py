"""The first-order change of the bands, without differentiating an eigensolver.

Within the bands, the change stays in the matrix of H between them. Outside, for each occupied band,

    (H - e S) dc = -Q^H (dH - e dS) c,        Q = 1 - C C^H S,

which is positive definite there and is solved by preconditioned conjugate gradients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jlapw.cycle.bands import AllVectors, Factors
from jlapw.density.occupations import BandMatrix, Bands
from jlapw.derivatives.linear import linear_map, nan_unless, tangent_only
from jlapw.eigen.davidson import factor_correction
from jlapw.hamiltonian.operator import Hamiltonian, Matrix, Operator, Vectors
from jlapw.numerics.tasks import Devices, map_tasks

_MAX_ITERATIONS = 200
_EMPTY = 1e-10  # an occupation below this does not respond
_TOP_MARGIN = 1e-4  # hartree: nor does the top band, which is nearly empty and may have a twin outside


class _Iteration(NamedTuple):
    solution: Vectors
    residual: Vectors
    direction: Vectors
    squares: Float[Array, " band"]  # r^H P r
    steps: Int[Array, ""]


def _solve(
    operator: Operator,
    factor: Matrix,
    bands: tuple[Vectors, Vectors, Array, Array],
    tolerance: Float[Array, ""],
    source: Vectors,
) -> Vectors:
    """The error is measured in the energy norm, summed over the bands with their `importance`."""
    vectors, s_vectors, energies, importance = bands

    def precondition(residual: Vectors) -> tuple[Vectors, Vectors, Float[Array, " band"]]:
        residual -= s_vectors @ (vectors.conj().T @ residual)
        size = jnp.sqrt(jnp.sum(abs(residual) ** 2, axis=0)) + 1e-150  # the factor may be in single precision
        direction, squares = factor_correction(factor, residual / size)
        return residual, (direction - vectors @ (s_vectors.conj().T @ direction)) * size, squares * size**2

    def step(state: _Iteration) -> _Iteration:
        h, s = operator.apply(state.direction)
        product = h - energies * s
        curvature = jnp.sum((state.direction.conj() * product).real, axis=0)
        length = jnp.where(curvature > 0, state.squares / jnp.where(curvature > 0, curvature, 1), 0)
        residual, direction, squares = precondition(state.residual - length * product)
        direction += squares / jnp.where(state.squares > 0, state.squares, 1) * state.direction
        return _Iteration(
            state.solution + length * state.direction, residual, direction, squares, state.steps + 1
        )

    first = _Iteration(jnp.zeros_like(source), *precondition(source * (importance > 0)), jnp.int32(0))
    target = tolerance**2 * (first.squares @ importance)
    last = jax.lax.while_loop(
        lambda s: (s.squares @ importance > target) & (s.steps < _MAX_ITERATIONS), step, first
    )
    return nan_unless(last.squares @ importance <= target, last.solution)


@jax.custom_jvp
def _outside(source: Vectors, fixed: tuple[Any, ...]) -> Vectors:
    """The part of dc outside the bands. `source` is zero, so only its derivative needs a solve."""
    return jnp.zeros_like(source)


@_outside.defjvp
def _outside_jvp(primals: tuple[Vectors, Any], tangents: tuple[Vectors, Any]) -> tuple[Vectors, Vectors]:
    source, (operator, factor, bands, filling, tolerance) = primals
    energies = bands[-1]
    active = 1.0 * (filling > _EMPTY) * (energies < energies[-1] - _TOP_MARGIN)
    return jnp.zeros_like(source), linear_map(
        lambda x: _solve(operator, factor, (*bands, active * filling**2), tolerance, x),
        lambda x: _solve(
            operator, factor, (*bands, active), tolerance, x.conj()
        ).conj(),  # x is weighted already
        tangents[0],
    )


def perturbed_bands(
    hamiltonian: Hamiltonian, bands: Bands, factors: Factors, tolerance: Float[Array, ""], devices: Devices
) -> tuple[AllVectors, BandMatrix, None]:
    """Equal to `bands`, the eigenstates of `hamiltonian`, but with their derivative."""
    count = hamiltonian.geometry.basis.bands

    @jax.checkpoint
    def one_kpoint(
        shared: tuple[Hamiltonian, Array], spin: Array, k: Array, data: tuple[Bands, Matrix]
    ) -> tuple[Vectors, Array]:
        (hamiltonian, tolerance), ((everything, matrix, occupation), factor) = shared, data
        vectors, energies, filling = everything[:, :count], jnp.diag(matrix).real, jnp.diag(occupation).real
        operator = hamiltonian.at(spin, k)
        h, s = operator.apply(vectors)
        d_h, d_s = tangent_only((h, s))
        d_overlap = vectors.conj().T @ d_s
        d_matrix = vectors.conj().T @ d_h - d_overlap * (energies[:, None] + energies) / 2

        fixed = jax.lax.stop_gradient((operator, factor, (vectors, s, energies), filling, tolerance))
        outside = _outside(energies * d_s - d_h, fixed)
        change = outside - vectors @ d_overlap / 2
        return everything + jnp.pad(change, ((0, 0), (0, everything.shape[1] - count))), matrix + d_matrix

    vectors, matrices = map_tasks(one_kpoint, (hamiltonian, tolerance), (bands, factors), devices)
    return vectors, matrices, None
