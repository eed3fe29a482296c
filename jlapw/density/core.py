"""Core states in the spherical, spin-averaged potential, and their density with its tails."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.atom.resolvent import resolvent
from jlapw.basis.species import TAIL_POINTS, Species
from jlapw.numerics.schedule import Schedule
from jlapw.potential.effective import spherical_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.system.model import Model


class CoreStates(NamedTuple):
    energies: Float[Array, "*atom core"]
    large: Float[Array, "*atom core extended"]
    density: Float[Array, "*atom extended"]
    kinetic: Float[Array, "*atom"]


def _one_atom(
    species: Species, schedule: Schedule, inverse_c: float, inside: Float[Array, " r"]
) -> CoreStates:
    """Inverse iteration from the free atom's states, which are close enough that it cannot stray."""
    mesh, core, free = species.extended_mesh, species.core, species.atom_potential
    # Beyond the sphere a crystal's potential lies between a constant and the free atom's.
    potential = jnp.concatenate([inside, inside[-1] + (free[len(inside) :] - free[len(inside)]) / 2])

    def one_state(state: Any) -> tuple[Array, Array, Array, Array]:
        a, b, free_energy, start = state
        equation = RadialEquation(mesh, a, b, free_energy - free, inverse_c)
        density, _ = equation.density_and_kinetic(start)
        estimate = free_energy + (density * (potential - free)) @ mesh.weights
        solve = resolvent(equation, potential - jax.lax.stop_gradient(estimate - 1e-2))

        def refine(g: Array, _: None) -> tuple[Array, None]:
            g = solve(equation.overlap_times(g))
            return g * jax.lax.rsqrt(g**2 @ mesh.weights), None

        large, _ = jax.lax.scan(refine, start, length=4)
        density, kinetic = equation.density_and_kinetic(large)
        return kinetic + (density * potential) @ mesh.weights, large, density, kinetic

    states = tuple(table[int(inverse_c > 0)] for table in (core.a, core.b, core.energy, core.large))
    energies, large, density, kinetic = schedule.each(one_state, states)
    return CoreStates(energies, large, core.occupation @ density / (4 * np.pi), core.occupation @ kinetic)


def solve_core(geometry: Geometry, model: Model, potential: Field) -> CoreStates:
    basis, schedule, sites = geometry.basis, geometry.schedule, geometry.basis.symmetry.sites
    spherical = spherical_potential(geometry, potential).mean(axis=0)[sites]
    states, points = basis.tables.core.large.shape[2:]
    core = schedule.map(
        lambda atom: _one_atom(basis.species(atom[0]), schedule, model.inverse_c, atom[1]),
        (basis.kinds[sites], spherical),
        32 * states * points**2,
    )
    return jax.tree.map(lambda x: x[basis.symmetry.site_of], core)


def core_density(geometry: Geometry, radial_density: Float[Array, "atom extended"], spins: int) -> Field:
    """Each tail, continued smoothly into its own sphere, goes through plane waves into all of space."""
    basis = geometry.basis
    atoms = basis.species(basis.kinds)
    inside, tail = radial_density[:, :-TAIL_POINTS], radial_density[:, -TAIL_POINTS:]
    stand_in = jnp.einsum("art,at->ar", atoms.continuation, tail)
    charges = jnp.concatenate([stand_in, tail], axis=1) * atoms.extended_mesh.weights
    waves = geometry.superpose(
        4 * np.pi * jnp.sum(atoms.tail_bessel * charges[:, None], axis=-1) @ geometry.polynomials
    )
    density = geometry.with_charge(geometry.field(waves, inside - stand_in), atoms.core_electrons.sum())
    return (density * (1 / spins)).repeated(spins)
