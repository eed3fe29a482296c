"""The derivative of a converged state, by the implicit function theorem.

At the fixed point n = K(n, p) of the Kohn-Sham map, (1 - dK/dn) dn = dK/dp dp. K is cut in two where the
eigensolver stands, and the Sternheimer equation joins the halves. Radial functions, core, occupations and
Fermi level respond because they are all part of K. dK/dp is taken once, and only dK/dn is iterated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlapw.basis.basis import BasisArrays
from jlapw.bloch.sternheimer import Coupling, couple
from jlapw.cycle.kohn_sham import Problem, Solution, complete_solution, pose_problem
from jlapw.cycle.orbital_operator import mesh_operator, with_energy
from jlapw.cycle.screening import build_screening
from jlapw.cycle.state import StateArrays, last_solution, schedule_of, state_hamiltonian
from jlapw.density.occupations import Bands
from jlapw.derivatives.dyson import Effective, Intermediate, LinearisedMap, Perturbation
from jlapw.eigen.interface import Eigenpairs
from jlapw.eigen.subspace import iterate, with_errors
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.hamiltonian.preconditioner import SphereParts, preconditioner, sphere_parts
from jlapw.numerics.linear import nan_unless, zeros_like
from jlapw.potential.effective import effective_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import OrbitalTerm
from jlapw.runtime.modules import Module
from jlapw.system.model import Model
from jlapw.terms.catalogue import term_of, terms_of

_MAX_EXPANSIONS = 100
Select = Callable[[Solution], PyTree]  # gives the wanted result
_NAME = "orbitals"  # in `Field.terms`
_METRIC = 0.1  # hartree: about the exchange energy of a unit change


class Orbitals(Module):
    """An unknown of the response, where H depends on the orbitals as it does on the density.

    These are real and imaginary parts. The response keeps their gauge, so they mix like any other variable.
    """

    vectors: Float[Array, "2 spin k size band"]
    occupation: Float[Array, "2 spin k band band"]

    def symmetrised(self, basis: BasisArrays) -> "Orbitals":
        return self

    def metric(self, geometry: Geometry) -> "Orbitals":
        weights = _METRIC * geometry.basis.kpoints.weights[:, None, None]
        return jax.tree.map(lambda x: jnp.broadcast_to(weights, x.shape), self)


def with_orbitals(model: Model, density: Field, bands: Bands) -> Field:
    if term_of(model, OrbitalTerm) is None:
        return density
    parts = bands.vectors[..., : bands.occupation.shape[-1]], bands.occupation
    orbitals = Orbitals(*(jnp.stack([x.real, x.imag]) for x in parts))
    return density.with_terms(density.terms | {_NAME: orbitals})


def without_orbitals(density: Field) -> Field:
    return density.with_terms({name: x for name, x in density.terms.items() if name != _NAME})


def hamiltonian_of(
    geometry: Geometry, model: Model, problem: Problem, density: Field
) -> tuple[Problem, Hamiltonian]:
    """With the energy and the operator of the orbitals, if `density` has them."""
    hamiltonian = build_hamiltonian(geometry, problem.potential, problem.radial, terms_of(model))
    if (term := term_of(model, OrbitalTerm)) is None:
        return problem, hamiltonian
    vectors, occupation = (jax.lax.complex(*parts) for parts in jax.tree.leaves(density.terms[_NAME]))
    operator = mesh_operator(geometry, term, problem, vectors, occupation)
    return with_energy(problem, operator), hamiltonian._replace(compressed=operator.compressed)


def _exact_bands(state: StateArrays, hamiltonian: Hamiltonian, parts: SphereParts) -> Bands:
    """The response needs the empty bands converged as well as the occupied ones."""
    solver = state.solver
    bands = last_solution(state).bands
    count = state.basis.bands
    is_band = jnp.arange(state.basis.vectors) < count
    tolerance = jnp.where(is_band, 0.01 * solver.response_tolerance**2, jnp.inf)

    def one_kpoint(shared: Any, spin: Array, k: Array, guess: Array) -> Eigenpairs:
        hamiltonian, parts, tolerance = shared
        operator = hamiltonian.at(spin, k)
        correct = with_errors(preconditioner(operator, parts, solver.mixed_precision))
        return iterate(operator.apply, correct, guess, tolerance, _MAX_EXPANSIONS)

    shared = hamiltonian, parts, tolerance
    values, vectors, errors = hamiltonian.geometry.schedule.map_tasks(one_kpoint, shared, bands.vectors)
    vectors = nan_unless(jnp.all(errors[..., :count] < solver.response_tolerance**2), vectors)
    matrix = values[..., :count, None] * jnp.eye(count)
    return Bands(vectors, matrix.astype(vectors.dtype), bands.occupation)


def _second_half(
    state: StateArrays, bands: Bands, select: Select, geometry: Geometry, model: Model, middle: Intermediate
) -> tuple[Field, PyTree]:
    problem, (change, matrix, _) = middle
    basis = state.basis
    vectors = bands.vectors + jnp.pad(change, ((0, 0), (0, 0), (0, 0), (0, basis.vectors - basis.bands)))
    result = complete_solution(geometry, model, state.solver, problem, vectors, bands.hamiltonian + matrix)
    return with_orbitals(model, result.density, result.bands), select(result)


def potential_stage(state: StateArrays, geometry: Geometry, model: Model) -> Effective:
    """K up to the potential, with the density fixed."""
    return effective_potential(geometry, model, last_solution(state).input_density, terms_of(model))


def rest_stage(
    state: StateArrays, bands: Bands, select: Select, geometry: Geometry, model: Model
) -> tuple[Coupling, Field, PyTree]:
    """K from there on, with the input of each half fixed."""
    problem = last_solution(state).problem
    unknown = with_orbitals(model, problem.density, bands)
    problem, hamiltonian = hamiltonian_of(geometry, model, problem, unknown)
    coupling = couple(hamiltonian, bands)
    return coupling, *_second_half(state, bands, select, geometry, model, (problem, zeros_like(coupling)))


def exact_hamiltonian(state: StateArrays) -> tuple[Hamiltonian, SphereParts, Bands]:
    hamiltonian = state_hamiltonian(state, schedule_of(state, derivative=True))
    parts = sphere_parts(hamiltonian)
    return hamiltonian, parts, _exact_bands(state, hamiltonian, parts)


def linearise(
    state: StateArrays, hamiltonian: Hamiltonian, parts: SphereParts, bands: Bands, select: Select
) -> LinearisedMap:
    """The derivatives of the two halves of K, at a converged state with exact bands."""
    model = state.model
    solver = state.solver
    solution = last_solution(state)
    geometry = hamiltonian.geometry
    density = solution.input_density

    def first_half(unknown: Field, added: Effective) -> Intermediate:
        density = without_orbitals(unknown)
        own = effective_potential(geometry, model, density, terms_of(model))
        effective = jax.tree.map(jnp.add, own, added)
        problem = pose_problem(geometry, model.inverse_c, terms_of(model), density, *effective)
        problem, changed = hamiltonian_of(geometry, model, problem, unknown)
        return problem, couple(changed, bands)

    no_effective = zeros_like(density), jnp.zeros(2)
    (problem, coupling), first = jax.linearize(first_half, with_orbitals(model, density, bands), no_effective)
    middle = problem, zeros_like(coupling)
    output, second = jax.linearize(partial(_second_half, state, bands, select, geometry, model), middle)
    no_problem, no_coupling, no_density, no_result = zeros_like((*middle, *output))
    screening = build_screening(geometry, solution.sphere_dos, solution.total_dos)
    no_perturbation = Perturbation(no_effective, no_coupling, no_density)
    return LinearisedMap(
        first, second, hamiltonian, bands, parts, screening, solver, no_problem, no_perturbation, no_result
    )


def pulled_back(
    state: StateArrays, stage: Callable[[PyTree], PyTree], at: PyTree, cotangent: PyTree
) -> PyTree:
    """A stage's reverse pass. XLA gives a branch its memory only while it runs, which halves the peak of several."""
    return jax.lax.cond(state.converged, lambda: jax.vjp(stage, at)[1](cotangent)[0], lambda: zeros_like(at))
