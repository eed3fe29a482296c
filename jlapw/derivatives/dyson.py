"""Dyson's equation for the self-consistent response, (1 - dK/dn) dn = perturbation, and its transpose.

K is the Kohn-Sham map from an input density to an output density. Its first half leads from the density to the change
of H and S, and its second from the changed bands to the density. This is density-functional perturbation theory:
Baroni, de Gironcoli, Dal Corso and Giannozzi, Rev. Mod. Phys. 73, 515 (2001).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jlapw.bloch.sternheimer import REDUCTION, BandVectors, Coupling, Remainder, solve_outside
from jlapw.cycle.anderson import History, empty_history, extrapolate
from jlapw.cycle.kohn_sham import Problem
from jlapw.cycle.screening import Screening, hartree_potential, metric_times
from jlapw.cycle.solver import Solver
from jlapw.density.occupations import Bands, PerBand, diagonal
from jlapw.derivatives.recall import Recall
from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.hamiltonian.preconditioner import SphereParts
from jlapw.numerics.linear import nan_unless
from jlapw.numerics.types import Scalar
from jlapw.potential.field import Field, symmetrise

Effective = tuple[Field, Float[Array, "2"]]  # what `effective_potential` returns
Intermediate = tuple[Problem, Coupling]  # what passes from the first half of K to the second
_HISTORY = 20  # steps that Anderson's method remembers


# (change of the unknown, 1 to add the perturbation or 0, the last remainder's source, the inner solve's reduction)
# -> (change of the image, change of the result, remainder)
Evaluate = Callable[[Field, Scalar, PyTree, Scalar], tuple[Field, PyTree, Remainder]]
# residual -> (the metric times it, the step that it suggests)
Assess = Callable[[Field], tuple[Field, Field]]


class _Iteration(NamedTuple):
    guess: Field
    increment: Field
    image: Field
    result: PyTree
    undone: PyTree
    history: History
    scales: Float[Array, "2"]  # the first residual, and the largest error that an inner solve began with
    latest: Float[Array, "2"]
    source: tuple[Field, Field] | None  # for a `Recall`: the first residual, and the metric times it
    is_recalled: Bool[Array, ""]  # the guess


def fixed_point(
    evaluate: Evaluate,
    assess: Assess,
    zero: tuple[Field, PyTree, PyTree],
    solver: Solver,
    recall: Recall | None,
) -> tuple[PyTree, Recall | None]:
    """The result at the fixed point of an affine map, or NaN if that takes more than `max_iterations`.

    For such a map Anderson's method is GMRES: Walker and Ni, SIAM J. Numer. Anal. 49, 1715 (2011).
    Only increments are evaluated, so an inner solve may stop early: the next call takes up what it left.
    A `recall` may give the second guess, and comes back with this solution.
    """

    def step(current: _Iteration) -> _Iteration:
        starting = current.history.steps == 0
        # A recalled guess leaves so small a residual that the usual error of the inner solve would swamp it.
        reduction = jnp.where(current.is_recalled, solver.response_tolerance, REDUCTION)
        image, result, remainder = evaluate(current.increment, 1.0 * starting, current.undone, reduction)
        image, result = jax.tree.map(jnp.add, (current.image, current.result), (image, result))
        residual = image - current.guess
        weighted, direction = assess(residual)
        proposal = current.guess + direction * solver.mixer.damping
        guess, history = extrapolate(current.history, proposal, residual, weighted)
        norm = jnp.sqrt(abs(residual.dot(weighted)))
        scales = jnp.maximum(current.scales, jnp.stack([norm * starting, remainder.before]))
        latest = jnp.stack([norm, remainder.after])
        source = None
        is_recalled = jnp.array(False)
        if recall is not None:
            recalled, is_alike = recall.guess(weighted, norm, guess)
            is_recalled = starting & is_alike
            guess = jax.tree.map(partial(jnp.where, is_recalled), recalled, guess)
            source = jax.tree.map(partial(jnp.where, starting), (residual, weighted), current.source)
        progress = history, scales, latest, source, is_recalled
        return _Iteration(guess, guess - current.guess, image, result, remainder.source, *progress)

    def unfinished(current: _Iteration) -> Array:
        return ~jnp.all(current.latest <= solver.response_tolerance * current.scales)

    def goes_on(current: _Iteration) -> Array:
        has_steps = current.history.steps < solver.max_iterations
        return unfinished(current) & jnp.isfinite(current.latest).all() & has_steps

    nothing, no_result, no_source = zero
    history = empty_history(nothing, _HISTORY)
    progress = history, jnp.zeros(2), jnp.ones(2), recall and (nothing, nothing), jnp.array(False)
    first = _Iteration(nothing, nothing, nothing, no_result, no_source, *progress)
    last = jax.lax.while_loop(goes_on, step, first)
    result, solution = nan_unless(~unfinished(last), (last.result, last.guess))
    if recall is None or last.source is None:
        return result, None
    return result, recall.with_pair(*last.source, last.scales[0], solution)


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

    def outside(
        self, weights: PerBand | float, source: BandVectors, reduction: Scalar
    ) -> tuple[BandVectors, Remainder]:
        """The change of the vectors outside the bands, by `solve_outside`."""
        single = self.solver.mixed_precision
        return solve_outside(self.hamiltonian, self.bands, self.parts, single, weights, source, reduction)


def _times(weight: Scalar, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: weight * x, tree)


def solve_forward(
    linear: LinearisedMap, perturbation: Perturbation, recall: Recall | None = None
) -> tuple[PyTree, Recall | None]:
    """The change of the result, by iterating dn = (dK/dn) dn + perturbation with the cycle's own mixing."""
    geometry = linear.hamiltonian.geometry
    filling = diagonal(linear.bands.occupation)

    def evaluate(
        increment: Field, weight: Scalar, undone: BandVectors, reduction: Scalar
    ) -> tuple[Field, PyTree, Remainder]:
        effective, bare, density = _times(weight, perturbation)
        problem, induced = linear.first(increment, effective)
        change, matrix, source = (a + b for a, b in zip(bare, induced))
        outside, remainder = linear.outside(filling, source + undone, reduction)
        image, result = linear.second((problem, Coupling(change + outside, matrix, source)))
        return image + density, result, remainder

    def assess(residual: Field) -> tuple[Field, Field]:
        hartree = hartree_potential(geometry, residual)
        return metric_times(geometry, residual, hartree), linear.screening.precondition(residual, hartree)

    zero = linear.no_perturbation.density, linear.no_result, linear.no_perturbation.coupling.source
    return fixed_point(evaluate, assess, zero, linear.solver, recall)


def solve_backward(
    linear: LinearisedMap, cotangent: PyTree, recall: Recall | None = None
) -> tuple[Perturbation, Recall | None]:
    """The transpose of `solve_forward`. The unknown is a potential, which holds the weights of the quadrature."""
    geometry = linear.hamiltonian.geometry
    zero = linear.no_perturbation
    spins = len(zero.density.waves)
    first = jax.linear_transpose(linear.first, zero.density, zero.effective)
    second = jax.linear_transpose(linear.second, (linear.no_problem, zero.coupling))

    def evaluate(
        increment: Field, weight: Scalar, undone: BandVectors, reduction: Scalar
    ) -> tuple[Field, PyTree, Remainder]:
        ((problem, coupling),) = second((increment, _times(weight, cotangent)))
        source = coupling.change.conj() + undone  # it holds the occupations already
        outside, remainder = linear.outside(1.0, source, reduction)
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

    return fixed_point(evaluate, assess, (zero.density, zero, zero.coupling.source), linear.solver, recall)
