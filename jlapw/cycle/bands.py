"""Runs the eigensolver at every spin and k."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jlapw.basis.basis import Basis
from jlapw.cycle.solver import Solver
from jlapw.eigen.interface import Eigenpairs
from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.hamiltonian.preconditioner import inverse_factor
from jlapw.numerics.tasks import map_tasks

AllVectors = Inexact[Array, "spin k size vector"]
Factors = Inexact[Array, "spin k size size"]


def random_vectors(basis: Basis, spins: int) -> AllVectors:
    """A guess with no symmetry, so that no state is missed. It favours long waves and local orbitals."""
    waves, local = basis.kpoints.mask.shape[1], len(basis.local_rows)
    index = jnp.arange(basis.size * basis.vectors, dtype=float).reshape(basis.size, -1)
    noise = (
        index * index * np.sqrt(2) * 1e-3 + 1e4 * jnp.sin(index)
    ) % 1 - 0.5  # compiles faster than jax.random
    envelope = basis.kpoints.mask / (1 + (jnp.arange(waves) / basis.vectors) ** 2)
    vectors = jnp.pad(envelope, ((0, 0), (0, local)), constant_values=1)[..., None] * noise
    return jnp.broadcast_to(vectors.astype(basis.dtype), (spins, *vectors.shape))


def empty_factors(basis: Basis, solver: Solver, spins: int) -> Factors:
    size = basis.size if solver.eigensolver.needs_factor else 1
    single = np.complex64 if basis.arithmetic == "complex" else np.float32
    return jnp.zeros(
        (spins, len(basis.kpoints.weights), size, size), single if solver.mixed_precision else basis.dtype
    )


def factorise(hamiltonian: Hamiltonian, solver: Solver) -> Factors:
    empty = empty_factors(hamiltonian.geometry.basis, solver, len(hamiltonian.potential))
    if not solver.eigensolver.needs_factor:
        return empty
    return map_tasks(
        lambda h, spin, k, _: inverse_factor(h, spin, k).astype(empty.dtype),
        hamiltonian,
        empty[..., 0, 0],
        solver.devices,
    )


def ready_factors(hamiltonian: Hamiltonian, solver: Solver, factors: Factors) -> Factors:
    """`factors`, unless they are still empty: at the start of a run, or in a state read from a file."""
    return jax.lax.cond(
        jnp.all(factors[..., 0, 0] == 0), lambda: factorise(hamiltonian, solver), lambda: factors
    )


def solve_bands(
    hamiltonian: Hamiltonian,
    solver: Solver,
    guess: AllVectors,
    factors: Factors,
    tolerance: Float[Array, "spin k band"],
    cold: Bool[Array, ""],
) -> Eigenpairs:
    """Values and errors of the bands; vectors of the bands and of the spares."""
    bands = tolerance.shape[-1]
    tolerance = jnp.pad(tolerance, ((0, 0), (0, 0), (0, guess.shape[-1] - bands)), constant_values=jnp.inf)

    def one_kpoint(
        shared: tuple[Hamiltonian, Array], spin: Array, k: Array, data: tuple[Array, Array, Array]
    ) -> Eigenpairs:
        return solver.eigensolver.solve(shared[0].at(spin, k), data[0], data[1], data[2], shared[1])

    pairs = map_tasks(one_kpoint, (hamiltonian, cold), (guess, tolerance, factors), solver.devices)
    return Eigenpairs(pairs.values[..., :bands], pairs.vectors, pairs.errors[..., :bands])


def as_matrix(pairs: Eigenpairs) -> Inexact[Array, "spin k band band"]:
    """H between the bands."""
    return jax.lax.convert_element_type(
        pairs.values[..., None] * jnp.eye(pairs.values.shape[-1]), pairs.vectors.dtype
    )
