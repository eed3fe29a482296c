"""The lowest states of a fixed Hamiltonian at its k-points, from no earlier vectors, and what is measured of them.

A small basis is solved densely, and a large one iteratively. The derivative comes from perturbation theory: with
r_n = (dH - e_n dS) c_n,

    de_n = c_n^H r_n,        dc_n = sum_m c_m (c_m^H r_n) / (e_n - e_m) + x_n,

where m runs over the computed bands of other levels, and x_n solves the Sternheimer equation outside them. Within a
level, dc only keeps the states orthonormal. The highest level has no x, so ask for one more than must respond.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jlapw.bloch.solve import Effort, EigenOptions, PointSolver, point_solver, random_vectors
from jlapw.bloch.sternheimer import exactly_outside
from jlapw.density.occupations import PerBand
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import lowest_eigenpairs
from jlapw.eigen.interface import Eigenpairs
from jlapw.hamiltonian.operator import Hamiltonian, Operator
from jlapw.numerics.linear import nan_unless
from jlapw.numerics.products import adjoint_times
from jlapw.numerics.types import Vectors
from jlapw.runtime.modules import Module

DEGENERATE = 1e-5  # hartree: closer bands are one level
ROUGH = 2e-5  # hartree: a tolerance that single precision reaches in one pass
_ACCEPTED = 1e-6  # hartree, where the rounding of a nearly singular S keeps the error above the tolerance
_MOST_PASSES = 4
Energies = Float[Array, " band"]


class Measure(Module):
    """What is kept of the states at each spin and k, beside their energies. This one keeps nothing."""

    def prepared(self, hamiltonian: Hamiltonian) -> Self:
        """With what all k-points share."""
        return self

    def of(self, operator: Operator, energies: Energies, vectors: Vectors) -> PyTree:
        return None


class _Pass(NamedTuple):
    pairs: Eigenpairs
    passes: Int[Array, ""]


def _iterated(
    solver: PointSolver, options: EigenOptions, tolerance: float, spin: Array, k: Array
) -> Eigenpairs:
    """The first pass is in single precision. Each later one starts from exact residuals. NaN if they do not settle."""
    basis = solver.hamiltonian.geometry.basis

    def one_pass(last: _Pass) -> _Pass:
        cold = last.passes == 0
        tolerances = jnp.full(basis.bands, jnp.where(cold, max(tolerance, ROUGH), tolerance))
        effort = Effort(tolerances, cold, wanted=jnp.array(True), precise=~cold)
        return _Pass(solver.solve(options, spin, k, last.pairs.vectors, effort), last.passes + 1)

    def is_rough(last: _Pass, floor: float = 0.0) -> Array:
        return last.pairs.errors[: basis.bands].max() > max(10 * tolerance, floor)

    unknown = jnp.full(basis.vectors, jnp.inf)
    first = _Pass(Eigenpairs(unknown, random_vectors(basis, basis.kpoints.mask[k]), unknown), jnp.int32(0))
    last = jax.lax.while_loop(lambda last: is_rough(last) & (last.passes < _MOST_PASSES), one_pass, first)
    return nan_unless(~is_rough(last, _ACCEPTED), last.pairs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _eigenstates(
    options: EigenOptions | None,
    tolerance: float,
    hamiltonian: Hamiltonian,
    solver: Any,
    spin: Array,
    k: Array,
) -> tuple[Energies, Vectors]:
    bands = hamiltonian.geometry.basis.bands
    if options is None:
        return lowest_eigenpairs(*hamiltonian.at(spin, k).matrices(), bands)
    values, vectors, _ = _iterated(solver, options, tolerance, spin, k)
    return values[:bands], vectors[:, :bands]


@_eigenstates.defjvp
def _eigenstates_jvp(options: EigenOptions | None, tolerance: float, primals: Any, tangents: Any) -> Any:
    hamiltonian, _, spin, k = primals
    energies, vectors = _eigenstates(options, tolerance, *primals)
    d_h, d_s = jax.jvp(lambda x: x.at(spin, k).apply(vectors), (hamiltonian,), tangents[:1])[1]
    residuals = d_h - energies * d_s
    coupling = adjoint_times(vectors, residuals)
    gaps = energies - energies[:, None]
    same_level = abs(gaps) < DEGENERATE
    across = coupling / jnp.where(same_level, 1, gaps)
    mixing = jnp.where(same_level, -adjoint_times(vectors, d_s) / 2, across)
    outside = exactly_outside(hamiltonian.at(spin, k), energies, vectors, -residuals)
    return (energies, vectors), (jnp.diagonal(coupling).real, vectors @ mixing + outside)


def measure_bands(
    hamiltonian: Hamiltonian, spins: int, measure: Measure, mixed_precision: bool, tolerance: float | None
) -> tuple[PerBand, PyTree]:
    """The energies of the basis's bands and their `measure`, as [spin, k, ...]. No `tolerance` means a dense solve."""
    options = None if tolerance is None else EigenOptions(Davidson(max_expansions=100), mixed_precision)
    solver = options and point_solver(jax.lax.stop_gradient(hamiltonian), options)

    def one_kpoint(shared: Any, spin: Array, k: Array, _: Array) -> tuple[Energies, PyTree]:
        hamiltonian, solver, measure = shared
        energies, vectors = _eigenstates(options, tolerance or 0.0, hamiltonian, solver, spin, k)
        return energies, measure.of(hamiltonian.at(spin, k), energies, vectors)

    geometry = hamiltonian.geometry
    tasks = jnp.zeros((spins, len(geometry.basis.kpoints.weights)))
    shared = hamiltonian, solver, measure.prepared(hamiltonian)
    return geometry.schedule.map_tasks(one_kpoint, shared, tasks)
