"""Core states in the spherical, spin-averaged potential, and their density with its tails.

An atom with vacancies is solved for each spin, and keeps its states apart: its occupations are applied last, so that
the energy's slope in them needs no response.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.atom.resolvent import resolvent
from jlapw.basis.basis import BasisArrays
from jlapw.basis.species import TAIL_POINTS, Species
from jlapw.numerics.schedule import Schedule
from jlapw.potential.effective import spherical_potential, spherical_stiffness
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import KineticTerm, Terms, core_vacancies, joined, of_kind


class CoreOrbitals(NamedTuple):
    """Each state of one atom, with one electron in it. Densities are times 4 pi."""

    energies: Float[Array, "*spin core"]
    large: Float[Array, "*spin core extended"]
    density: Float[Array, "*spin core extended"]
    kinetic: Float[Array, "*spin core"]
    tau: Float[Array, "*spin core extended"] | None


class CoreStates(NamedTuple):
    energies: Float[Array, "*atom core"]
    large: Float[Array, "*atom core extended"]
    density: Float[Array, "*atom extended"]
    kinetic: Float[Array, "*atom"]
    # The slope of the energies in the stiffness W, if there is one.
    tau: Float[Array, "*atom extended"] | None = None
    hole: CoreOrbitals | None = None  # of the atom with vacancies; `with_vacancies` puts them in its place


def free_states(species: Species, inverse_c: float) -> tuple[Array, ...]:
    """Of each core state in the free atom: a and b of its `RadialEquation`, its energy and its large component."""
    core = species.core
    return tuple(table[int(inverse_c > 0)] for table in (core.a, core.b, core.energy, core.large))


def core_orbitals(
    species: Species, schedule: Schedule, inverse_c: float, inside: Float[Array, " r"], stiffness: Any
) -> CoreOrbitals:
    """Inverse iteration, g -> (H - e S)^-1 S g, from the free atom's states. Those are so close that it cannot stray.

    e lies just below the free atom's level, shifted to first order in V - V_atom.
    """
    mesh = species.extended_mesh
    free = species.atom_potential
    # Beyond the sphere a crystal's potential lies between a constant and the free atom's.
    potential = jnp.concatenate([inside, inside[-1] + (free[len(inside) :] - free[len(inside)]) / 2])

    if stiffness is not None:
        stiffness = jnp.pad(stiffness, (0, TAIL_POINTS), mode="edge")

    def one_state(state: Any) -> tuple[Any, ...]:
        a, b, free_energy, start = state
        equation = RadialEquation(mesh, a, b, free_energy - free, inverse_c, stiffness)

        def by_tau(g: Array) -> Any:
            return 0.0 if stiffness is None else (equation.tau(g) * stiffness) @ mesh.weights

        density, _ = equation.density_and_kinetic(start)
        estimate = free_energy + (density * (potential - free)) @ mesh.weights + by_tau(start)
        solve = resolvent(equation, potential - jax.lax.stop_gradient(estimate - 1e-2))

        def refine(g: Array, _: None) -> tuple[Array, None]:
            g = solve(equation.overlap_times(g))
            return g * jax.lax.rsqrt(g**2 @ mesh.weights), None

        large, _ = jax.lax.scan(refine, start, length=4, unroll=schedule.batched)
        density, kinetic = equation.density_and_kinetic(large)
        energy = kinetic + (density * potential) @ mesh.weights + by_tau(large)
        return energy, large, density, kinetic, None if stiffness is None else equation.tau(large)

    return CoreOrbitals(*schedule.each(one_state, free_states(species, inverse_c)))


def core_of_atom(
    species: Species, schedule: Schedule, inverse_c: float, inside: Float[Array, " r"], stiffness: Any
) -> CoreStates:
    """With full shells: n = sum_i f_i n_i / 4 pi."""
    occupation = species.core.occupation
    energies, large, density, kinetic, tau = core_orbitals(species, schedule, inverse_c, inside, stiffness)
    density, tau = jax.tree.map(lambda x: occupation @ x / (4 * np.pi), (density, tau))
    return CoreStates(energies, large, density, occupation @ kinetic, tau)


def solve_core(geometry: Geometry, inverse_c: float, potential: Field, terms: Terms = ()) -> CoreStates:
    """The core states of one atom of each site, in the spherical potential's mean over the spins.

    An atom with vacancies is solved again, in each spin's own potential if the vacancies have two.
    """
    basis = geometry.basis
    schedule = geometry.schedule
    sites = basis.symmetry.sites
    both = spherical_potential(geometry, potential), spherical_stiffness(geometry, potential, terms)
    spherical = jax.tree.map(lambda x: x[:2].mean(axis=0)[sites], both)
    states, points = basis.tables.core.large.shape[2:]

    def one_atom(atom: tuple[Array, Any]) -> CoreStates:
        return core_of_atom(basis.species(atom[0]), schedule, inverse_c, *atom[1])

    core = schedule.map(one_atom, (basis.kinds[sites], spherical), 32 * states * points**2)
    core = jax.tree.map(lambda x: x[basis.symmetry.site_of], core)
    if (vacancies := core_vacancies(terms, basis)) is None:
        return core
    atom = vacancies.atom
    spins = len(vacancies.electrons)
    own = jax.tree.map(lambda x: x[:2, atom].reshape(spins, -1, x.shape[-1]).mean(axis=1), both)
    species = basis.species(basis.kinds[atom])
    return core._replace(hole=schedule.each(lambda x: core_orbitals(species, schedule, inverse_c, *x), own))


def with_vacancies(basis: BasisArrays, core: CoreStates, terms: Terms) -> CoreStates:
    """The core as it is occupied. Vacancies give its density and tau a first axis, of spin."""
    if (vacancies := core_vacancies(terms, basis)) is None:
        return core
    assert core.hole is not None
    atom, missing = vacancies
    spins = len(missing)
    occupation = basis.tables.core.occupation[basis.kinds[atom]] / spins - missing

    def occupied(full: Array, orbitals: Array) -> Float[Array, "spin atom extended"]:
        own = jnp.sum(occupation[..., None] * orbitals, axis=1) / (4 * np.pi)
        return jnp.where((jnp.arange(len(full)) == atom)[:, None], own[:, None], full / spins)

    density, tau = jax.tree.map(occupied, (core.density, core.tau), (core.hole.density, core.hole.tau))
    kinetic = core.kinetic.at[atom].set(jnp.sum(occupation * core.hole.kinetic))
    return core._replace(density=density, kinetic=kinetic, tau=tau)


def core_density(geometry: Geometry, core: CoreStates, components: int, terms: Terms = ()) -> Field:
    """`core` is from `with_vacancies`. What its tails lose beyond their mesh is made up by a constant."""
    electrons = geometry.basis.tables.core_electrons[geometry.basis.kinds].sum()
    if (vacancies := core_vacancies(terms, geometry.basis)) is not None:
        electrons = electrons / len(vacancies.electrons) - vacancies.electrons.sum(axis=1)
    density = in_components(geometry.with_charge(with_tails(geometry, core.density), electrons), components)
    variables = joined(term.from_core(geometry, core, components) for term in of_kind(terms, KineticTerm))
    return density.with_terms(variables)


def in_components(field: Field, components: int) -> Field:
    """From a field with no axis of spin, or with one or two spins."""
    if field.waves.ndim == 2:
        return field.shared(components)
    return field if len(field.waves) == components else field.total().shared(components)


def with_tails(geometry: Geometry, radial_density: Float[Array, "*spin atom extended"]) -> Field:
    """Each tail, continued smoothly into its own sphere, goes through plane waves into all of space."""
    if radial_density.ndim == 3:
        return geometry.schedule.each(lambda one: with_tails(geometry, one), radial_density)
    basis = geometry.basis
    geometry = geometry.for_symmetric()
    atoms = basis.species(basis.kinds)
    inside = radial_density[:, :-TAIL_POINTS]
    tail = radial_density[:, -TAIL_POINTS:]
    stand_in = jnp.einsum("art,at->ar", atoms.continuation, tail)
    charges = jnp.concatenate([stand_in, tail], axis=1) * atoms.extended_mesh.weights
    waves = geometry.superpose(4 * np.pi * jnp.sum(atoms.tail_bessel * charges[:, None], axis=-1))
    return geometry.field(waves, inside - stand_in)
