"""Runs the eigensolver at every spin and k."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jlapw.basis.basis import BasisArrays
from jlapw.bloch.first_guess import first_guess
from jlapw.eigen.interface import Eigenpairs, Eigensolver, MixedPrecision
from jlapw.hamiltonian.matching import plane_waves_at
from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.hamiltonian.preconditioner import SphereParts, inner_inverse, preconditioner, sphere_parts
from jlapw.numerics.types import Vectors
from jlapw.potential.geometry import Geometry

AllVectors = Inexact[Array, "spin k size vector"]
_SINGLE_ERROR = 1e-6  # hartree: the rounding of an energy in single precision


class EigenOptions(NamedTuple):
    """The options of `Solver` that the bands need. Runs that differ only in others share their program."""

    eigensolver: Eigensolver
    mixed_precision: bool

    def rounds(self, basis: BasisArrays) -> bool:
        """Whether single precision serves. It would swamp the small eigenvalues of a nearly singular S, or of a
        search space that fills the basis.
        """
        is_safe = basis.layout.outweighs_rounding and basis.size > 3 * basis.vectors
        return self.mixed_precision and self.eigensolver.matrix_free and is_safe


def random_vectors(basis: BasisArrays, mask: Float[Array, "*k wave"]) -> Inexact[Array, "*k size vector"]:
    """A guess with no symmetry, so that no state is missed. It favours long waves and local orbitals.

    Spinors come in Kramers pairs, which the iteration keeps wherever time reversal commutes with H.
    """
    waves = mask.shape[-1]
    local = len(basis.local_rows)
    row = jnp.concatenate([local + jnp.arange(waves), jnp.arange(local)])  # whatever the padding
    index = 1.0 * basis.vectors * row[:, None] + jnp.arange(basis.vectors)
    # This hash compiles faster than jax.random.
    noise = (index * index * np.sqrt(2) * 1e-3 + 1e4 * jnp.sin(index)) % 1 - 0.5
    envelope = mask / (1 + (jnp.arange(waves) / basis.vectors) ** 2)
    vectors = jnp.concatenate([envelope, jnp.ones((*mask.shape[:-1], local))], axis=-1)[..., None] * noise
    if basis.nspinor == 2:
        up, down = jnp.split(vectors, 2, axis=-1)
        pairs = [jnp.stack([up, -down], axis=-1), jnp.stack([down, up], axis=-1)]
        vectors = jnp.stack(pairs, axis=-3).reshape(*mask.shape[:-1], basis.size, basis.vectors)
    return vectors.astype(basis.dtype)


class Effort(NamedTuple):
    """How much a step asks of the eigensolver."""

    tolerance: Float[Array, "spin k band"]  # of each energy
    cold: Bool[Array, "spin k"]  # the vectors are random
    wanted: Bool[Array, "spin k"]  # other points keep their vectors, and get no energies
    precise: Bool[Array, "spin k"]  # if not, single precision will do throughout


def inner_inverses(
    geometry: Geometry, mixed_precision: bool, series: Array, tasks: Bool[Array, "spin k"]
) -> Inexact[Array, "spin k row row"]:
    """The preconditioner's `inner_inverse` at every spin and k."""

    def one_kpoint(shared: tuple[Geometry, Array], spin: Array, k: Array, _: Array) -> Array:
        geometry, series = shared
        return inner_inverse(geometry, plane_waves_at(geometry, k), series[spin], mixed_precision)

    return geometry.schedule.map_tasks(one_kpoint, (geometry, series), tasks)


class PointSolver(NamedTuple):
    """What the solves at all spins and k share."""

    hamiltonian: Hamiltonian
    rounded: Hamiltonian | None  # in single precision
    parts: SphereParts | None  # of the preconditioner

    def solve(
        self, options: EigenOptions, spin: Array, k: Array, guess: Vectors, effort: Effort, inner: Any = None
    ) -> Eigenpairs:
        """H c = e S c at one of them. `inner` is the preconditioner's `inner_inverse`, if that is at hand.

        A batch of k-points takes no branch, since a GPU would wait for the host at each. It starts from random vectors,
        and only its corrections are in single precision.
        """
        hamiltonian, rounded, parts = self
        basis = hamiltonian.geometry.basis
        schedule = hamiltonian.geometry.schedule
        tolerance = jnp.pad(effort.tolerance, (0, basis.vectors - basis.bands), constant_values=jnp.inf)
        waves = plane_waves_at(hamiltonian.geometry, k)
        pencil: Any = (rounded or hamiltonian).at(spin, k, waves)
        inverse = preconditioner(pencil, parts, options.mixed_precision, inner) if parts else lambda r: r
        if options.eigensolver.matrix_free and schedule.is_serial:
            longest = waves.first(2 * basis.vectors // basis.nspinor)
            small = partial(hamiltonian.at, spin, k, longest, dense=True)
            guess = jax.lax.cond(effort.cold, lambda x: first_guess(small(), pencil, x), lambda x: x, guess)
        precise = None if schedule.batched or rounded is None else effort.precise
        if rounded is not None:
            pencil = MixedPrecision(pencil, partial(hamiltonian.at, spin, k, waves), precise)
        pairs = options.eigensolver.solve(pencil, guess, tolerance, inverse, effort.cold)
        return pairs if precise is None else pairs._replace(errors=pairs.errors + ~precise * _SINGLE_ERROR)


def point_solver(
    hamiltonian: Hamiltonian, options: EigenOptions, parts: SphereParts | None = None
) -> PointSolver:
    if parts is None and options.eigensolver.needs_preconditioner:
        parts = sphere_parts(hamiltonian)
    rounded = hamiltonian.in_single() if options.rounds(hamiltonian.geometry.basis) else None
    return PointSolver(hamiltonian, rounded, parts)


def solve_bands(
    solver: PointSolver,
    options: EigenOptions,
    guess: AllVectors,
    effort: Effort,
    inverses: Array | None = None,
) -> Eigenpairs:
    """At every spin and k that `effort` wants; in a batch, at all.

    Values and errors, in hartree, are those of the bands. The vectors include the spare ones above them.
    """
    basis = solver.hamiltonian.geometry.basis
    schedule = solver.hamiltonian.geometry.schedule

    def one_kpoint(shared: tuple[PointSolver, Array], spin: Array, k: Array, data: Any) -> Eigenpairs:
        solver, any_cold = shared
        guess, effort, inner = data
        if schedule.batched:
            return solver.solve(options, spin, k, guess, effort._replace(cold=any_cold), inner)
        unsolved = Eigenpairs(jnp.zeros(basis.vectors), guess, jnp.full(basis.vectors, jnp.inf))
        return jax.lax.cond(effort.wanted, lambda: solver.solve(options, spin, k, *data), lambda: unsolved)

    data = schedule.split(guess, 2), effort, inverses
    values, vectors, errors = schedule.map_tasks(one_kpoint, (solver, effort.cold.any()), data)
    return Eigenpairs(values[..., : basis.bands], schedule.split(vectors, 2), errors[..., : basis.bands])
