"""The density and the spin density at the nuclei.

At a point nucleus both diverge with relativity, so both are averages. The density is averaged over the nucleus, as
for isomer shifts. The spin density of the large components is averaged over the Thomson radius, with the weight
d(1/M)/dr: Bluegel, Akai, Zeller and Dederichs, Phys. Rev. B 35, 3271 (1987).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import SPEED_OF_LIGHT
from jlapw.cycle.state import State, StateArrays, last_solution, state_arrays, state_geometry
from jlapw.density.core import CoreStates, core_of_atom
from jlapw.density.occupations import diagonal, state_weights
from jlapw.density.valence import band_sums, valence_density
from jlapw.derivatives.linear import nan_unless
from jlapw.hamiltonian.radial_functions import spin_potentials
from jlapw.hamiltonian.spheres import sphere_densities
from jlapw.numerics.harmonics import Y00
from jlapw.numerics.radial_mesh import interpolation_matrix
from jlapw.numerics.spin import TO_COMPONENTS, unit
from jlapw.potential.abilities import Ability
from jlapw.potential.effective import effective_potential, spherical_stiffness
from jlapw.potential.field import Field, add_spherical
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import kinetic_part
from jlapw.properties.nuclei.orbital_fields import TESLA, orbital_and_dipolar_fields
from jlapw.system.model import Model, spin_axis
from jlapw.terms.catalogue import hole_in, require, terms_of

_TESLA = 8 * np.pi / 3 * TESLA  # of one Bohr magneton per bohr^3
_CORE_STEPS = 8
_PARTS = "contact", "orbital", "dipolar", "total"
_NUCLEAR_RADIUS = 1.2e-5 / Bohr  # times the cube root of the mass number


def contact_densities(state: State) -> Float[Array, " atom"]:
    """Electrons per bohr^3, averaged over a uniform nucleus of radius 1.2 A^(1/3) fm. Differentiable.

    A is the atom's mass in the crystal. Inside the first radial point the density is taken as constant.
    """
    x, weights = np.polynomial.legendre.leggauss(24)
    weights = 3 / 8 * weights * (x + 1) ** 2
    x = (x + 1) / 2
    meshes = np.asarray(state.check().basis.tables.mesh.r)[np.asarray(state.basis.kinds)]
    radii = [_NUCLEAR_RADIUS * np.cbrt(mass) for mass in state.crystal.masses]
    averages = np.array([weights @ interpolation_matrix(r, radius * x) for r, radius in zip(meshes, radii)])
    return nan_unless(state.converged, Y00 * jnp.sum(state.density.total().spheres[:, 0] * averages, axis=1))


def _polarised_core(state: StateArrays, geometry: Geometry) -> CoreStates:
    """[spin, atom, ...], each spin in its own potential, which holds the core's own polarisation too."""
    basis = state.basis
    model = state.model
    solution = last_solution(state)
    directions = solution.radial.directions
    kinds = jnp.stack([basis.kinds] * 2)
    # What one unit of (up - down) adds to each component of the density.
    shares = np.array([[0.5], [-0.5]]) if directions is None else TO_COMPONENTS[:, 1:] @ directions.T

    def one_sphere(potential: Array, kind: Array, stiffness: Array | None) -> CoreStates:
        return core_of_atom(basis.species(kind), geometry.schedule, model.inverse_c, potential, stiffness)

    def polarised(field: Field, values: Array) -> Field:
        difference = (values[0] - values[1])[:, : field.spheres.shape[-1]] / 2
        return Field(add_spherical(field.spheres, shares[..., None] * difference), field.waves, field.terms)

    def solve(_: int, core: CoreStates) -> CoreStates:
        density = polarised(solution.input_density, core.density)
        if core.tau is not None:
            tau = kinetic_part(terms_of(model), density)
            assert tau is not None
            variables = {name: polarised(x, core.tau) for name, x in density.terms.items() if x is tau}
            density = density.with_terms(density.terms | variables)
        potential = effective_potential(geometry, model, density, terms_of(model))[0]
        spherical = spin_potentials(geometry, potential, directions)
        stiffness = spherical_stiffness(geometry, potential, terms_of(model))
        return geometry.schedule.map_spheres(one_sphere, spherical, kinds, stiffness, item_bytes=1e7)

    return jax.lax.fori_loop(0, _CORE_STEPS, solve, jax.tree.map(lambda x: jnp.stack([x, x]), solution.core))


@eqx.filter_jit
def _contact_spin_densities(state: StateArrays) -> Float[Array, " atom"]:
    geometry = state_geometry(state)
    basis = state.basis
    solution = last_solution(state)
    atoms = basis.species(basis.kinds)
    radial = solution.radial
    inverse_c = state.model.inverse_c
    r, weights, _ = atoms.mesh

    # The spherical density of each spin, from the large components alone.
    electrons = diagonal(solution.bands.occupation) * state_weights(basis, len(state.eigenvalues))
    sums = band_sums(geometry, radial, solution.bands.vectors, (electrons, 0 * electrons), "fft", 1)
    plain = valence_density(geometry, radial, sums).matrices.plain
    valence = Y00 * sphere_densities(geometry, radial.components[:, :, :1], plain)[:, :, 0]

    # Of the core only s states count. They are normalised with their small components, g' / 2Mc.
    core = _polarised_core(state, geometry)
    _, extended_weights, derivative = atoms.extended_mesh
    mass = 1 + (atoms.core.energy[:, 1, :, None] - atoms.atom_potential[:, None]) * inverse_c**2 / 2
    small = core.large @ derivative.swapaxes(1, 2) * inverse_c / (2 * mass)
    norms = jnp.sum((core.large**2 + small**2) * extended_weights[:, None], axis=-1)
    of_s_states = atoms.core.occupation * (atoms.core.l == 0) / (8 * np.pi * norms)
    up, down = valence + jnp.sum(of_s_states[..., None] * core.large[..., : r.shape[1]] ** 2, axis=2)

    if not inverse_c:
        return basis.symmetry.scalars((up - down)[:, 0])
    half = atoms.z[:, None] / (2 * SPEED_OF_LIGHT**2)  # of the Thomson radius: 1/M = r / (r + half)
    on_mesh = jnp.sum((up - down) * weights * half / (r * (r + half)) ** 2, axis=1)
    # Inside the first point the density is flat, and 1/M makes part of its rise: 27% in hydrogen, 0.4 / Z^2 beyond.
    return basis.symmetry.scalars(on_mesh + ((up - down) * r / (r + half))[:, 0])


def require_full_core(model: Model) -> None:
    if hole_in(model) is not None:
        raise ValueError("The contact field is that of a full core: leave the core hole out.")


def moment_directions(state: State) -> Float[Array, "atom 3"]:
    """Spin up, or, if non-collinear, each atom's own spin moment."""
    own = last_solution(state).radial.directions
    return (
        jnp.broadcast_to(unit(spin_axis(state.model)), (len(state.crystal.symbols), 3))
        if own is None
        else own
    )


def hyperfine_fields(
    state: State, part: str = "contact", *, vector: bool = False
) -> Float[Array, "atom *vector"]:
    """The magnetic field at each nucleus in tesla: by default the Fermi contact field. Differentiable.

    Args:
        state: converged, with spin.
        part: "contact", with a spin-polarised core; "orbital", which needs spinors to differ from zero; "dipolar", of
            the spins inside and outside the sphere; or "total", their sum.
        vector: gives Cartesian vectors, [atom, 3]. The orbital and dipolar fields need not lie along the moment.

    Returns:
        For each atom the component along spin up, or, if non-collinear, along its own spin moment. Iron's contact
        field is negative.
    """
    require(state.model, Ability.LOCAL_POTENTIAL, "hyperfine fields")
    if not state.model.spin:
        raise ValueError(
            "A hyperfine field needs a magnetic state: use Model(spin=True), with starting moments."
        )
    if part not in _PARTS:
        raise ValueError(f'Unknown part {part!r}: use "contact", "orbital", "dipolar" or "total".')
    if part in ("contact", "total"):
        require_full_core(state.model)
        contact = nan_unless(state.check().converged, _TESLA * _contact_spin_densities(state_arrays(state)))
        if part == "contact":
            return contact[:, None] * moment_directions(state) if vector else contact
    if state.basis.lmax_potential < 2:
        raise ValueError("The dipolar field needs lmax_potential of 2 or more.")
    directions = moment_directions(state)
    orbital, dipolar = nan_unless(state.check().converged, orbital_and_dipolar_fields(state_arrays(state)))
    fields = orbital if part == "orbital" else dipolar
    if part == "total":
        fields = contact[:, None] * directions + orbital + dipolar
    return fields if vector else jnp.sum(fields * directions, axis=1)
