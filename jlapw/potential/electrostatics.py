"""The Coulomb energy of electrons and point nuclei, by Weinert's pseudocharge method.

The plane waves, continued into the spheres, gain smooth pseudocharges that give each sphere its true
multipoles. The result n~ has the true potential between the spheres. Inside one, the potentials of the
true density n and of n~ agree on the surface, so with the Green function g that vanishes there

    E = 1/2 sum_G Omega 4 pi |n~_G|^2 / G^2 + 1/2 sum_atoms [(n|g|n) - (n~|g|n~)].

This is a symmetric quadratic form, and the potential is its gradient. Weinert, J. Math. Phys. 22, 2433 (1981).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.numerics.harmonics import Y00, degrees, times_by_degree
from jlapw.numerics.linear import recomputed
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import ElectrostaticTerm, Terms, of_kind


def pseudodensity(geometry: Geometry, density: Field, nuclei: bool = True) -> Field:
    """n~, in plane waves and in the spheres. `density` may hold only the first waves.

    Each sphere's pseudocharge has the multipoles q_LM = int (n_LM - n_LM,waves) r^(L+2) dr, less Z Y_00 for the
    nucleus: electrons count as positive.
    """
    basis = geometry.basis
    l = degrees(basis.lmax_potential)
    r, weights, _ = basis.tables.mesh
    continued = geometry.spheres_from_waves(density.waves)
    powers = weights[:, None] * jnp.stack([r**n for n in range(basis.lmax_potential + 1)], axis=1)[:, l]
    moments = jnp.sum((density.spheres - continued) * powers[basis.kinds], axis=-1)
    if nuclei:
        moments -= Y00 * geometry.nuclear_charges[:, None] * (l == 0)
    shapes = basis.tables.pseudocharge
    series = jnp.sum(basis.tables.bessel * (shapes * weights[:, None])[:, :, None], axis=-1)
    waves = geometry.all_waves(density.waves) + geometry.waves_from_multipoles(moments, series)
    return Field(continued + moments[..., None] * shapes[:, l][basis.kinds], waves)


def confined_potential(geometry: Geometry, spheres: Float[Array, "atom LM r"]) -> Float[Array, "atom LM r"]:
    """g n: the potential of a density in each sphere that vanishes on the surface."""
    basis = geometry.basis

    @recomputed
    def one_atom(atom: tuple[Array, Array]) -> Array:
        charges, kind = atom
        return times_by_degree(charges, basis.tables.green[kind])

    charges = spheres * geometry.radial_weights[:, None]
    return geometry.schedule.map(one_atom, (charges, basis.kinds), 16 * basis.tables.green[0].size)


def field_energy(geometry: Geometry, terms: Terms, charge: Float[Array, "2 g"]) -> Array | float:
    """Of the terms' electric fields, from the plane waves of the pseudodensity."""
    return sum((term.field_energy(geometry, charge) for term in of_kind(terms, ElectrostaticTerm)), 0.0)


def coulomb_energy(
    geometry: Geometry, density: Field, nuclei: bool = True, terms: Terms = ()
) -> Float[Array, ""]:
    """The module's E, in hartree, with the terms' `field_energy`. `density` is symmetric, and has no spin axis.

    In (n|g|n), a nucleus adds -Z int n (1/r - 1/R) and -Z^2 / 2R: its infinite self-energy is left out. Without
    `nuclei` this is the Hartree energy of a neutral density.
    """
    density = geometry.with_background(density) if nuclei else density
    smooth = pseudodensity(geometry.for_symmetric(), density, nuclei)
    energy = geometry.volume * jnp.sum(smooth.waves**2 * geometry.coulomb * geometry.multiplicity) / 2
    difference = confined_potential(geometry, density.spheres - smooth.spheres)
    energy += jnp.sum((density.spheres + smooth.spheres) * difference * geometry.radial_weights[:, None]) / 2
    if nuclei:
        atoms = geometry.basis.species(geometry.basis.kinds)
        attraction = geometry.nuclear_charges[:, None] * (1 / atoms.mesh.r - 1 / atoms.radius[:, None])
        energy -= jnp.sum(attraction * atoms.mesh.weights * density.spheres[:, 0]) / Y00
        energy -= jnp.sum(geometry.nuclear_charges**2 / (2 * atoms.radius))
    return energy + field_energy(geometry, terms, smooth.waves)
