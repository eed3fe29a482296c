"""Dyson's equation for the self-consistent response, (1 - dK/dn) dn = perturbation, and its transpose.

K is the Kohn-Sham map from an input density to an output density. Its first half leads from the density to the change
of H and S, and its second from the changed bands to the density. This is density-functional perturbation theory:
Baroni, de Gironcoli, Dal Corso and Giannozzi, Rev. Mod. Phys. 73, 515 (2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, PyTree

from jlapw.bloch.sternheimer import BandVectors, Coupling, Remainder, solve_outside
from jlapw.cycle.kohn_sham import Problem
from jlapw.cycle.screening import Screening, hartree_potential, metric_times
from jlapw.cycle.solver import Solver
from jlapw.density.occupations import Bands, PerBand, diagonal
from jlapw.derivatives.fixed_point import Scalar, fixed_point
from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.hamiltonian.preconditioner import SphereParts
from jlapw.numerics.linear import linear_map
from jlapw.potential.field import Field, symmetrise

Effective = tuple[Field, Float[Array, "2"]]  # what `effective_potential` returns
Intermediate = tuple[Problem, Coupling]  # what passes from the first half of K to the second


class Perturbation(NamedTuple):
    """What a change of crystal and model does to each stage of K, with the stage's input fixed."""

    effective: Effective
    coupling: Coupling
    density: Field


class LinearisedMap(NamedTuple):
    """dK/dn: the derivatives of the two halves of K, and what the Sternheimer equation between them needs."""

    first: Callable[[Field, Effective], Intermediate]  # the second argument adds to the potential
    second: Callable[[Intermediate], tuple[Field, PyTree]]  # gives the output density and the wanted result
    hamiltonian: Hamiltonian
    bands: Bands
    parts: SphereParts
    screening: Screening
    solver: Solver
    no_problem: Problem
    no_perturbation: Perturbation
    no_result: PyTree

    def outside(self, weights: PerBand | float, source: BandVectors) -> tuple[BandVectors, Remainder]:
        """The change of the vectors outside the bands, by `solve_outside`."""
        single = self.solver.mixed_precision
        return solve_outside(self.hamiltonian, self.bands, self.parts, single, weights, source)


def _times(weight: Scalar, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: weight * x, tree)


def solve_forward(linear: LinearisedMap, perturbation: Perturbation) -> PyTree:
    """The change of the result, by iterating dn = (dK/dn) dn + perturbation with the cycle's own mixing."""
    geometry = linear.hamiltonian.geometry
    filling = diagonal(linear.bands.occupation)

    def evaluate(increment: Field, weight: Scalar, undone: BandVectors) -> tuple[Field, PyTree, Remainder]:
        effective, bare, density = _times(weight, perturbation)
        problem, induced = linear.first(increment, effective)
        change, matrix, source = (a + b for a, b in zip(bare, induced))
        outside, remainder = linear.outside(filling, source + undone)
        image, result = linear.second((problem, Coupling(change + outside, matrix, source)))
        return image + density, result, remainder

    def assess(residual: Field) -> tuple[Field, Field]:
        hartree = hartree_potential(geometry, residual)
        return metric_times(geometry, residual, hartree), linear.screening.precondition(residual, hartree)

    zero = linear.no_perturbation.density, linear.no_result, linear.no_perturbation.coupling.source
    return fixed_point(evaluate, assess, zero, linear.solver)


def solve_backward(linear: LinearisedMap, cotangent: PyTree) -> Perturbation:
    """The transpose of `solve_forward`. The unknown is a potential, which holds the weights of the quadrature."""
    geometry = linear.hamiltonian.geometry
    zero = linear.no_perturbation
    spins = len(zero.density.waves)
    first = jax.linear_transpose(linear.first, zero.density, zero.effective)
    second = jax.linear_transpose(linear.second, (linear.no_problem, zero.coupling))

    def evaluate(increment: Field, weight: Scalar, undone: BandVectors) -> tuple[Field, PyTree, Remainder]:
        ((problem, coupling),) = second((increment, _times(weight, cotangent)))
        source = coupling.change.conj() + undone  # it holds the occupations already
        outside, remainder = linear.outside(1.0, source)
        coupling = coupling._replace(source=outside.conj())
        image, effective = first((problem, coupling))
        image = symmetrise(geometry.basis, image, potential=True)
        return image, Perturbation(effective, coupling, increment), remainder

    def assess(residual: Field) -> tuple[Field, Field]:
        metrics = {name: x.metric(geometry) for name, x in residual.terms.items()}
        terms = jax.tree.map(lambda x, weight: x / (weight + 1e-6), residual.terms, metrics)
        spheres = residual.spheres / (geometry.radial_weights[:, None] + 1e-6)
        weighted = Field(spheres, residual.waves / geometry.volume, terms)
        charge = linear.screening.charge(residual.total() * (1 / min(spins, 2))).repeated(1)
        return weighted, residual + hartree_potential(geometry, charge).repeated(spins)

    return fixed_point(evaluate, assess, (zero.density, zero, zero.coupling.source), linear.solver)


def induced_result(linear: LinearisedMap, perturbation: Perturbation) -> PyTree:
    """The change of the result once dn is self-consistent. Linear in `perturbation`, and JAX can transpose it."""
    # `linear_map` needs one space for both sides: (perturbation, result).
    return linear_map(
        lambda x: (linear.no_perturbation, solve_forward(linear, x[0])),
        lambda x: (solve_backward(linear, x[1]), linear.no_result),
        (perturbation, linear.no_result),
    )[1]
