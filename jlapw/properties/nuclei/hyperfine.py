"""The density and the magnetic field at the nuclei.

At a point nucleus the density and the spin density diverge with relativity, so both are averages. The fields are those
of Bluegel, Akai, Zeller and Dederichs, Phys. Rev. B 35, 3271 (1987). They take the large components, the mass M of
relativity, and b = mu_0 mu_B / 4 pi.
"""

from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr, _e, _hbar, _me, _mu0
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import SPEED_OF_LIGHT
from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.state import State, StateArrays, last_solution, state_arrays, state_geometry
from jlapw.density.core import CoreStates, core_of_atom
from jlapw.density.occupations import diagonal, state_weights
from jlapw.density.valence import band_sums, valence_density
from jlapw.hamiltonian.radial_functions import spin_potentials
from jlapw.hamiltonian.spheres import sphere_densities
from jlapw.hamiltonian.spinors import low_operator, sphere_pauli
from jlapw.numerics.harmonics import Y00, angular_momentum, angular_rule, solid_harmonics
from jlapw.numerics.linear import nan_unless
from jlapw.numerics.radial_mesh import interpolation_matrix
from jlapw.numerics.spin import TO_COMPONENTS, magnetisation, unit
from jlapw.potential.effective import effective_potential, spherical_stiffness
from jlapw.potential.electrostatics import pseudodensity
from jlapw.potential.field import Field, add_spherical
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import SphereMatrices, kinetic_part
from jlapw.properties.nuclei.nuclear_sites import require_quadrupoles, second_derivatives
from jlapw.runtime.arguments import needs_values
from jlapw.system.model import Model, spin_axis
from jlapw.terms.catalogue import hole_in, require, terms_of

_TESLA = _mu0 / (4 * np.pi) * _e * _hbar / (2 * _me) / (Bohr * 1e-10) ** 3  # b, over one bohr^3
_CORE_STEPS = 8
_PARTS = "contact", "orbital", "dipolar", "total"
_NUCLEAR_RADIUS = 1.2e-5 / Bohr  # times the cube root of the mass number


@needs_values
def contact_densities(state: State) -> Float[Array, " atom"]:
    """Electrons per bohr^3, averaged over a uniform nucleus of radius 1.2 A^(1/3) fm. Differentiable.

    Isomer shifts depend on it. A is the atom's mass in the crystal. Inside the first radial point the density is taken
    as constant.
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
    terms = terms_of(model)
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
            tau = kinetic_part(terms, density)
            assert tau is not None
            variables = {name: polarised(x, core.tau) for name, x in density.terms.items() if x is tau}
            density = density.with_terms(density.terms | variables)
        potential = effective_potential(geometry, model, density, terms)[0]
        spherical = spin_potentials(geometry, potential, directions)
        stiffness = spherical_stiffness(geometry, potential, terms)
        return geometry.schedule.map_spheres(one_sphere, spherical, kinds, stiffness, item_bytes=1e7)

    return jax.lax.fori_loop(0, _CORE_STEPS, solve, jax.tree.map(lambda x: jnp.stack([x, x]), solution.core))


def _sphere_matrices(geometry: Geometry, solution: Solution, electrons: Array) -> SphereMatrices:
    """The density matrices of the bands in the spheres. `electrons` are in each band, or a matrix between them."""
    weights = electrons, jnp.zeros(electrons.shape[:3])
    sums = band_sums(geometry, solution.radial, solution.bands.vectors, weights, "fft", 1)
    return valence_density(geometry, solution.radial, sums).matrices


@eqx.filter_jit
def _contact_spin_densities(state: StateArrays) -> Float[Array, " atom"]:
    """<m> = int (n_up - n_down) d(1/M)/dr dr, a mean over about the Thomson radius. B_contact = 8 pi b <m> / 3."""
    geometry = state_geometry(state)
    basis = state.basis
    solution = last_solution(state)
    atoms = basis.species(basis.kinds)
    inverse_c = state.model.inverse_c
    r, weights, _ = atoms.mesh

    # The spherical density of each spin, from the large components alone.
    electrons = diagonal(solution.bands.occupation) * state_weights(basis, len(state.eigenvalues))
    plain = _sphere_matrices(geometry, solution, electrons).plain
    valence = Y00 * sphere_densities(geometry, solution.radial.components[:, :, :1], plain)[:, :, 0]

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


@cache
def _dipole_tensor() -> Float[np.ndarray, "3 3 16 16"]:
    """3 r_i r_j / r^2 - delta_ij between the harmonics."""
    points, weights = angular_rule(8)
    y = np.asarray(solid_harmonics(3, points))
    return np.einsum("pij,mp,np->ijmn", 3 * points[:, :, None] * points[:, None] - np.eye(3), y * weights, y)


def _from_outside(geometry: Geometry, spin: Field) -> Float[Array, "atom 3 3"]:
    """d_i d_j of the potential that one component of the spin density has from beyond each sphere."""
    atoms = geometry.basis.species(geometry.basis.kinds)
    radius = atoms.radius[:, None]
    smooth = pseudodensity(geometry, spin, nuclei=False)
    surface = geometry.spheres_from_waves(smooth.waves * geometry.coulomb)[:, 4:9, -1]
    weights = (atoms.mesh.weights * atoms.mesh.r**2)[:, None]
    own = 4 * np.pi / 5 * jnp.sum(spin.spheres[:, 4:9] * weights, axis=-1)
    return second_derivatives(surface / radius**2 - own / radius**5)


@eqx.filter_jit
def _orbital_and_dipolar_fields(state: StateArrays) -> Float[Array, "2 atom 3"]:
    """In tesla, from the sphere's density matrix for l <= 3:

        B_orbital = 2 b < L / (M r^3) >,        B_dipolar = b < (3 r (sigma . r) / r^2 - sigma) / (M r^3) >.

    The dipolar field also has that of all spins outside the sphere, from Poisson's equation, without the Lorentz and
    demagnetising fields of G = 0.
    """
    geometry = state_geometry(state)
    basis = state.basis
    solution = last_solution(state)
    radial = solution.radial
    axis = unit(spin_axis(state.model))
    symmetry = basis.symmetry
    electrons = solution.bands.occupation * state_weights(basis, len(solution.bands.vectors))[..., None]
    matrices = _sphere_matrices(geometry, solution, electrons)

    atoms = basis.species(basis.kinds)
    large = radial.components[:, :, 0]
    mass = 1 - atoms.atom_potential[:, : large.shape[-1]] * state.model.inverse_c**2 / 2
    weights = (atoms.mesh.weights / (mass * atoms.mesh.r**3))[:, None]
    integrals = jnp.einsum("safr,tagr->stafg", large * weights, large)
    # Between two s functions the integral diverges at the nucleus, and the angular factor is zero.
    l = basis.layout.functions[0]
    integrals *= (l[:, None] + l) > 0

    if basis.spinors == "free":
        vector = solution.density.mapped(magnetisation)
        outside = jnp.einsum("jaij->ai", geometry.schedule.each(lambda m: _from_outside(geometry, m), vector))
    else:
        outside = _from_outside(geometry, solution.density.mapped(lambda x: x[0] - x[1])) @ axis

    if basis.nspinor == 1:  # the group turns the orbitals, and leaves the spin alone
        function, lm = basis.layout.rows[:, basis.layout.low_rows]
        plain = matrices.plain[:, :, basis.layout.low_rows][..., basis.layout.low_rows]
        up, down = (plain[s] * integrals[s, s][:, function][..., function] for s in range(2))
        tensors = jnp.einsum("amn,ijmn->aij", up - down, _dipole_tensor()[:, :, lm][..., lm])
        dipolar = symmetry.average(tensors, lambda t, turn: turn @ t @ turn.T, symmetry.carriers) @ axis
        return _TESLA * jnp.stack([jnp.zeros_like(dipolar), dipolar + outside])

    @partial(jax.vmap, out_axes=1)
    def mean_of(angular: Array) -> Float[Array, " atom"]:
        products = low_operator(basis.layout, integrals, angular) * matrices.coupled
        return jnp.sum(products.real, axis=(1, 2, 3, 4))

    pauli = sphere_pauli(radial, axis)
    orbital = mean_of(2 * jnp.einsum("ast,imn->iastmn", pauli[:, 0], angular_momentum(3)))
    dipolar = mean_of(jnp.einsum("ajst,ijmn->iastmn", pauli[:, 1:], _dipole_tensor()))
    return _TESLA * jnp.stack([symmetry.moments(orbital), symmetry.moments(dipolar) + outside])


def require_full_core(model: Model) -> None:
    if hole_in(model) is not None:
        raise ValueError("The contact field is that of a full core: leave the core hole out.")


def moment_directions(state: State) -> Float[Array, "atom 3"]:
    """Spin up, or, if non-collinear, each atom's own spin moment."""
    if (own := last_solution(state).radial.directions) is not None:
        return own
    return jnp.broadcast_to(unit(spin_axis(state.model)), (len(state.crystal.symbols), 3))


@needs_values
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
    require(state.model, "local potential", "hyperfine fields")
    if not state.model.spin:
        raise ValueError(
            "A hyperfine field needs a magnetic state: use Model(spin=True), with starting moments."
        )
    if part not in _PARTS:
        raise ValueError(f'Unknown part {part!r}: use "contact", "orbital", "dipolar" or "total".')
    if part in ("contact", "total"):
        require_full_core(state.model)
        spin_densities = nan_unless(state.check().converged, _contact_spin_densities(state_arrays(state)))
        contact = 8 * np.pi / 3 * _TESLA * spin_densities
        if part == "contact":
            return contact[:, None] * moment_directions(state) if vector else contact
    require_quadrupoles(state.basis.lmax_potential, "The dipolar field")
    directions = moment_directions(state)
    orbital, dipolar = nan_unless(state.check().converged, _orbital_and_dipolar_fields(state_arrays(state)))
    fields = orbital if part == "orbital" else dipolar
    if part == "total":
        fields = contact[:, None] * directions + orbital + dipolar
    return fields if vector else jnp.sum(fields * directions, axis=1)
