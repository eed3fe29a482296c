"""The orbitals as an unknown of the response, for a model whose H depends on them as it does on the density."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import BasisArrays
from jlapw.cycle.kohn_sham import Problem
from jlapw.cycle.orbital_operator import mesh_operator, with_energy
from jlapw.density.occupations import Bands
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import OrbitalTerm
from jlapw.runtime.modules import Module
from jlapw.system.model import Model
from jlapw.terms.catalogue import term_of, terms_of

_NAME = "orbitals"  # in `Field.terms`
_METRIC = 0.1  # hartree: about the exchange energy of a unit change


class Orbitals(Module):
    """Real and imaginary parts. The response keeps their gauge, so they mix like any other variable."""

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
