"""The self-consistent part of a response, (1 - dK/dn) dn = drive, and its transpose."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, PyTree

from jlapw.cycle.kohn_sham import Problem
from jlapw.cycle.screening import Screening, hartree_potential, metric_times
from jlapw.cycle.solver import Solver
from jlapw.density.occupations import Bands, diagonal
from jlapw.derivatives.fixed_point import Remainder, Scalar, fixed_point
from jlapw.derivatives.linear import linear_map
from jlapw.derivatives.sternheimer import BandVectors, Coupling, solve_outside
from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.hamiltonian.preconditioner import SphereParts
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
    parts: SphereParts
    screening: Screening
    solver: Solver
    no_problem: Problem
    no_drive: Drive
    no_result: PyTree


def _times(weight: Scalar, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: weight * x, tree)


def solve_forward(linear: LinearisedMap, drive: Drive) -> PyTree:
    """The unknown is dn. Damping, metric and preconditioner are those of the cycle."""
    geometry, filling = linear.hamiltonian.geometry, diagonal(linear.bands.occupation)

    def evaluate(increment: Field, weight: Scalar, undone: BandVectors) -> tuple[Field, PyTree, Remainder]:
        effective, driven, density = _times(weight, drive)
        problem, induced = linear.first(increment, effective)
        change, matrix, source = (a + b for a, b in zip(driven, induced))
        outside, remainder = solve_outside(
            linear.hamiltonian,
            linear.bands,
            linear.parts,
            linear.solver.mixed_precision,
            filling,
            source + undone,
        )
        image, result = linear.second((problem, Coupling(change + outside, matrix, source)))
        return image + density, result, remainder

    def assess(residual: Field) -> tuple[Field, Field]:
        hartree = hartree_potential(geometry, residual)
        return metric_times(geometry, residual, hartree), linear.screening.precondition(residual, hartree)

    zero = linear.no_drive.density, linear.no_result, linear.no_drive.coupling.source
    return fixed_point(evaluate, assess, zero, linear.solver)


def solve_backward(linear: LinearisedMap, cotangent: PyTree) -> Drive:
    """The transpose of `solve_forward`. The unknown is a potential, which holds the weights of the quadrature."""
    geometry, spins = linear.hamiltonian.geometry, len(linear.no_drive.density.waves)
    first = jax.linear_transpose(linear.first, linear.no_drive.density, linear.no_drive.effective)
    second = jax.linear_transpose(linear.second, (linear.no_problem, linear.no_drive.coupling))

    def evaluate(increment: Field, weight: Scalar, undone: BandVectors) -> tuple[Field, Drive, Remainder]:
        ((problem, coupling),) = second((increment, _times(weight, cotangent)))
        source = coupling.change.conj() + undone  # it holds the occupations already
        outside, remainder = solve_outside(
            linear.hamiltonian, linear.bands, linear.parts, linear.solver.mixed_precision, 1.0, source
        )
        coupling = coupling._replace(source=outside.conj())
        image, effective = first((problem, coupling))
        return (
            symmetrise(geometry.basis, image, potential=True),
            Drive(effective, coupling, increment),
            remainder,
        )

    def assess(residual: Field) -> tuple[Field, Field]:
        weighted = Field(
            residual.spheres / (geometry.radial_weights[:, None] + 1e-6),
            residual.waves / geometry.volume,
            {
                name: jax.tree.map(lambda y, w: y / (w + 1e-6), x, x.metric(geometry))
                for name, x in residual.terms.items()
            },
        )
        charge = linear.screening.charge(residual.total() * (1 / min(spins, 2))).repeated(1)
        return weighted, residual + hartree_potential(geometry, charge).repeated(spins)

    zero = linear.no_drive.density, linear.no_drive, linear.no_drive.coupling.source
    return fixed_point(evaluate, assess, zero, linear.solver)


def induced_result(linear: LinearisedMap, drive: Drive) -> PyTree:
    """The change of the result once dn is self-consistent. Linear in `drive`, and JAX can transpose it."""
    # `linear_map` needs one space for both sides: (drive, result).
    return linear_map(
        lambda x: (linear.no_drive, solve_forward(linear, x[0])),
        lambda x: (solve_backward(linear, x[1]), linear.no_result),
        (drive, linear.no_result),
    )[1]
