"""Runs the eigensolver at every spin and k."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jlapw.basis.basis import BasisArrays
from jlapw.cycle.first_guess import first_guess
from jlapw.cycle.solver import EigenOptions
from jlapw.eigen.interface import Eigenpairs, MixedPrecision
from jlapw.hamiltonian.matching import plane_waves_at
from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.hamiltonian.preconditioner import Prepared, inner_inverse, preconditioner, sphere_parts
from jlapw.potential.geometry import Geometry

AllVectors = Inexact[Array, "spin k size vector"]
_SINGLE_ERROR = 1e-6  # hartree: the rounding of an energy in single precision


def random_vectors(basis: BasisArrays, spins: int) -> AllVectors:
    """A guess with no symmetry, so that no state is missed. It favours long waves and local orbitals.

    Spinors come in Kramers pairs, which the iteration keeps wherever time reversal commutes with H.
    """
    waves = basis.kpoints.mask.shape[1]
    local = len(basis.local_rows)
    row = jnp.concatenate([local + jnp.arange(waves), jnp.arange(local)])  # whatever the padding
    index = 1.0 * basis.vectors * row[:, None] + jnp.arange(basis.vectors)
    # This hash compiles faster than jax.random.
    noise = (index * index * np.sqrt(2) * 1e-3 + 1e4 * jnp.sin(index)) % 1 - 0.5
    envelope = basis.kpoints.mask / (1 + (jnp.arange(waves) / basis.vectors) ** 2)
    vectors = jnp.pad(envelope, ((0, 0), (0, local)), constant_values=1)[..., None] * noise
    if basis.nspinor == 2:
        up, down = jnp.split(vectors, 2, axis=2)
        pairs = [jnp.stack([up, -down], axis=-1), jnp.stack([down, up], axis=-1)]
        vectors = jnp.stack(pairs, axis=2).reshape(len(vectors), basis.size, basis.vectors)
    return jnp.broadcast_to(vectors.astype(basis.dtype), (spins, *vectors.shape))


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


def solve_bands(
    hamiltonian: Hamiltonian,
    options: EigenOptions,
    guess: AllVectors,
    effort: Effort,
    prepared: Prepared | None = None,
) -> Eigenpairs:
    """Solves H c = e S c at every spin and k, as exactly as `effort` asks.

    Values and errors, in hartree, are those of the bands. The vectors include the spare ones above them. A batch of
    k-points takes no branch, since a GPU would wait for the host at each: it solves every point, from random vectors at
    first, and only its corrections are in single precision.
    """
    geometry = hamiltonian.geometry
    eigensolver = options.eigensolver
    basis = geometry.basis
    schedule = geometry.schedule
    parts, inverses = prepared or (
        sphere_parts(hamiltonian) if eigensolver.needs_preconditioner else None,
        None,
    )
    rounded = hamiltonian.in_single() if options.rounds(basis) else None

    def one_kpoint(shared: Any, spin: Array, k: Array, data: Any) -> Eigenpairs:
        hamiltonian, rounded, parts, any_cold = shared
        guess, effort, inner = data
        cold, precise = (any_cold, None) if schedule.batched else (effort.cold, effort.precise)
        tolerance = jnp.pad(effort.tolerance, (0, basis.vectors - basis.bands), constant_values=jnp.inf)
        waves = plane_waves_at(hamiltonian.geometry, k)
        pencil: Any = (hamiltonian if rounded is None else rounded).at(spin, k, waves)
        inverse = (
            (lambda r: r) if parts is None else preconditioner(pencil, parts, options.mixed_precision, inner)
        )
        if eigensolver.matrix_free and schedule.is_serial:
            longest = waves.first(2 * basis.vectors // basis.nspinor)
            small = partial(hamiltonian.at, spin, k, longest, dense=True)
            guess = jax.lax.cond(cold, lambda noise: first_guess(small(), pencil, noise), lambda x: x, guess)
        if rounded is None:
            return eigensolver.solve(pencil, guess, tolerance, inverse, cold)
        pencil = MixedPrecision(pencil, partial(hamiltonian.at, spin, k, waves), precise)
        pairs = eigensolver.solve(pencil, guess, tolerance, inverse, cold)
        return pairs if precise is None else pairs._replace(errors=pairs.errors + ~precise * _SINGLE_ERROR)

    def if_wanted(shared: Any, spin: Array, k: Array, data: Any) -> Eigenpairs:
        unsolved = Eigenpairs(jnp.zeros(basis.vectors), data[0], jnp.full(basis.vectors, jnp.inf))
        return jax.lax.cond(data[1].wanted, lambda: one_kpoint(shared, spin, k, data), lambda: unsolved)

    shared = hamiltonian, rounded, parts, effort.cold.any()
    task = one_kpoint if schedule.batched else if_wanted
    values, vectors, errors = schedule.map_tasks(task, shared, (schedule.split(guess, 2), effort, inverses))
    return Eigenpairs(values[..., : basis.bands], schedule.split(vectors, 2), errors[..., : basis.bands])


def as_matrix(pairs: Eigenpairs) -> Inexact[Array, "spin k band band"]:
    """H between the bands."""
    return jax.lax.convert_element_type(
        pairs.values[..., None] * jnp.eye(pairs.values.shape[-1]), pairs.vectors.dtype
    )
