"""The magnetic fields at the nuclei of the valence electrons' orbital motion, and of their spins as dipoles:

    B_orbital = 2 b < L / (M r^3) >,        B_dipolar = b < (3 r (sigma . r) / r^2 - sigma) / (M r^3) >,

with b = mu_0 mu_B / 4 pi, the large components and the mass M of relativity: Bluegel, Akai, Zeller and Dederichs,
Phys. Rev. B 35, 3271 (1987). Both come from the sphere's density matrix for l <= 3. The dipolar field also has that of
all spins outside the sphere, from Poisson's equation, without the Lorentz and demagnetising fields of G = 0.
"""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from ase.units import Bohr, _e, _hbar, _me, _mu0
from jaxtyping import Array, Float

from jlapw.cycle.state import StateArrays, last_solution, state_geometry
from jlapw.density.occupations import state_weights
from jlapw.density.valence import band_sums, valence_density
from jlapw.hamiltonian.spinors import low_operator, sphere_pauli
from jlapw.numerics.harmonics import angular_momentum, angular_rule, solid_harmonics
from jlapw.numerics.spin import magnetisation, unit
from jlapw.potential.electrostatics import pseudodensity
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.system.model import spin_axis

TESLA = _mu0 / (4 * np.pi) * _e * _hbar / (2 * _me) / (Bohr * 1e-10) ** 3  # b, over one bohr^3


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
    own = (
        4
        * np.pi
        / 5
        * jnp.sum(spin.spheres[:, 4:9] * (atoms.mesh.weights * atoms.mesh.r**2)[:, None], axis=-1)
    )
    curvature = jax.jacfwd(jax.jacfwd(lambda x: solid_harmonics(2, x[None])[4:, 0]))(jnp.zeros(3))
    return jnp.tensordot(surface / radius**2 - own / radius**5, curvature, 1)


@eqx.filter_jit
def orbital_and_dipolar_fields(state: StateArrays) -> Float[Array, "2 atom 3"]:
    """In tesla. The state has spin."""
    geometry = state_geometry(state)
    basis = state.basis
    solution = last_solution(state)
    radial = solution.radial
    axis = unit(spin_axis(state.model))
    symmetry = basis.symmetry
    weights = state_weights(basis, len(solution.bands.vectors))
    filling = solution.bands.occupation * weights[..., None], jnp.zeros(solution.bands.occupation.shape[:3])
    sums = band_sums(geometry, radial, solution.bands.vectors, filling, "fft", 1)
    matrices = valence_density(geometry, radial, sums).matrices

    atoms = basis.species(basis.kinds)
    large = radial.components[:, :, 0]
    mass = 1 - atoms.atom_potential[:, : large.shape[-1]] * state.model.inverse_c**2 / 2
    integrals = jnp.einsum(
        "safr,tagr->stafg", large * (atoms.mesh.weights / (mass * atoms.mesh.r**3))[:, None], large
    )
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
        return TESLA * jnp.stack([jnp.zeros_like(dipolar), dipolar + outside])

    def mean_of(angular: Array) -> Float[Array, " atom"]:
        return jnp.sum(
            (low_operator(basis.layout, integrals, angular) * matrices.coupled).real, axis=(1, 2, 3, 4)
        )

    pauli = sphere_pauli(radial, axis)
    operators = (
        2 * jnp.einsum("ast,imn->iastmn", pauli[:, 0], angular_momentum(3)),
        jnp.einsum("ajst,ijmn->iastmn", pauli[:, 1:], _dipole_tensor()),
    )
    orbital, dipolar = (symmetry.moments(jax.vmap(mean_of, out_axes=1)(each)) for each in operators)
    return TESLA * jnp.stack([orbital, dipolar + outside])
