"""The self-consistent part of a response, (1 - dK/dn) dn = drive, and its transpose."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, PyTree

from jlapw.cycle.bands import Factors
from jlapw.cycle.kohn_sham import Problem
from jlapw.cycle.screening import Screening, hartree_potential, metric_times
from jlapw.cycle.solver import Solver
from jlapw.density.occupations import Bands, diagonal
from jlapw.derivatives.fixed_point import Scalar, fixed_point
from jlapw.derivatives.linear import linear_map
from jlapw.derivatives.sternheimer import BandVectors, Coupling, solve_outside
from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.potential.field import Field, symmetrise

Effective = tuple[Field, Float[Array, "2"]]  # what `effective_potential` returns
Cut = tuple[Problem, Coupling]  # what passes from the first half of K to the second


class Drive(NamedTuple):
    """What a change of crystal and model does to each stage of K, with the stage's input held."""

    effective: Effective
    coupling: Coupling
    density: Field


class LinearisedMap(NamedTuple):
    """dK/dn: the derivatives of the two halves of K, and what the Sternheimer equation between them needs."""

    first: Callable[[Field, Effective], Cut]  # the second argument adds to the potential
    second: Callable[[Cut], tuple[Field, PyTree]]  # gives the output density and the wanted result
    hamiltonian: Hamiltonian
    bands: Bands
    factors: Factors
    screening: Screening
    solver: Solver
    no_problem: Problem
    no_drive: Drive
    no_result: PyTree


def _times(weight: Scalar, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: weight * x, tree)


def _forward(k: LinearisedMap, drive: Drive) -> PyTree:
    """The unknown is dn. Mixer, metric and preconditioner are those of the cycle."""
    geometry, filling = k.hamiltonian.geometry, diagonal(k.bands.occupation)

    def evaluate(increment: Field, weight: Scalar, undone: BandVectors) -> tuple[Field, PyTree, BandVectors]:
        effective, driven, density = _times(weight, drive)
        problem, induced = k.first(increment, effective)
        change, matrix, source = (a + b for a, b in zip(driven, induced))
        outside, undone = solve_outside(
            k.hamiltonian, k.bands, k.factors, filling, source + undone, k.solver.devices
        )
        image, result = k.second((problem, Coupling(change + outside, matrix, source)))
        return image + density, result, undone

    def assess(residual: Field) -> tuple[Field, Field]:
        hartree = hartree_potential(geometry, residual)
        return metric_times(geometry, residual, hartree), k.screening.precondition(residual, hartree)

    zero = k.no_drive.density, k.no_result, k.no_drive.coupling.source
    return fixed_point(evaluate, assess, zero, k.solver)


def _backward(k: LinearisedMap, cotangent: PyTree) -> Drive:
    """The transpose of `_forward`. The unknown is a potential, which holds the weights of the quadrature."""
    geometry, spins = k.hamiltonian.geometry, len(k.bands.vectors)
    first = jax.linear_transpose(k.first, k.no_drive.density, k.no_drive.effective)
    second = jax.linear_transpose(k.second, (k.no_problem, k.no_drive.coupling))

    def evaluate(increment: Field, weight: Scalar, undone: BandVectors) -> tuple[Field, Drive, BandVectors]:
        ((problem, coupling),) = second((increment, _times(weight, cotangent)))
        outside, undone = solve_outside(  # the occupations are in this source already
            k.hamiltonian, k.bands, k.factors, 1.0, coupling.change.conj() + undone, k.solver.devices
        )
        coupling = coupling._replace(source=outside.conj())
        image, effective = first((problem, coupling))
        return symmetrise(geometry.basis, image), Drive(effective, coupling, increment), undone

    def assess(residual: Field) -> tuple[Field, Field]:
        weighted = Field(
            residual.spheres / (geometry.radial_weights[:, None] + 1e-6), residual.waves / geometry.volume
        )
        charge = k.screening.charge(residual.total() * (1 / spins)).repeated(1)
        return weighted, residual + hartree_potential(geometry, charge).repeated(spins)

    zero = k.no_drive.density, k.no_drive, k.no_drive.coupling.source
    return fixed_point(evaluate, assess, zero, k.solver)


def induced_result(k: LinearisedMap, drive: Drive) -> PyTree:
    """The change of the result once dn is self-consistent. Linear in `drive`, and JAX can transpose it."""
    # `linear_map` needs one space for both sides: (drive, result).
    return linear_map(
        lambda x: (k.no_drive, _forward(k, x[0])),
        lambda x: (_backward(k, x[1]), k.no_result),
        (drive, k.no_result),
    )[1]
