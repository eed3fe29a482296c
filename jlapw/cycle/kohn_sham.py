"""The map from an input density to an output density, with the free energy.

    potential -> radial functions -> H, S -> bands -> occupations -> valence + core density

The energy is that of Harris and Foulkes, which is stationary in the input density:

    F = sum f e + T_core + <V, n_core - n_in> + E_es[n_in] + E_xc[n_in] - T S
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlapw.cycle.solver import Solver
from jlapw.density.core import CoreStates, core_density, solve_core
from jlapw.density.occupations import Bands, diagonal, fermi_level, occupation_matrix, state_weights
from jlapw.density.valence import valence_density
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.hamiltonian.radial_functions import RadialFunctions, radial_functions
from jlapw.potential.effective import effective_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.system.model import Model

_SCREENING_SMEARING = 0.02  # hartree, at least: a smooth density of states for the preconditioner

# Returns the vectors, H between the bands, and anything else that the caller wants back.
BandSolver = Callable[[Hamiltonian], tuple[Array, Array, Any]]


class Energies(NamedTuple):
    """The terms of the free energy, in hartree."""

    kinetic: Float[Array, ""]
    electrostatic: Float[Array, ""]
    xc: Float[Array, ""]
    entropy: Float[Array, ""]  # -T S

    @property
    def total(self) -> Float[Array, ""]:
        return self.kinetic + self.electrostatic + self.xc + self.entropy


class Solution(NamedTuple):
    """All that follows from one input density."""

    input_density: Field
    potential: Field
    radial: RadialFunctions
    core: CoreStates
    bands: Bands
    fermi_energy: Float[Array, ""]
    density: Field
    energies: Energies
    sphere_electrons: Float[Array, "spin atom"]
    interstitial_electrons: Float[Array, " spin"]
    sphere_dos: Float[Array, " atom"]
    total_dos: Float[Array, ""]
    core_in_bands: Float[Array, ""]  # the most electrons that the bands put into one core state


def _core_in_bands(
    geometry: Geometry, radial: RadialFunctions, core: CoreStates, matrices: Array
) -> Float[Array, ""]:
    basis = geometry.basis
    (function, lm), l = basis.layout.rows, basis.layout.functions[0]
    table = basis.species(basis.kinds).core
    weighted = core.large[..., : radial.components.shape[-1]] * geometry.radial_weights[:, None]
    overlap = jnp.einsum("acr,safr->sacf", weighted, radial.components[:, :, 0]) * (table.l[..., None] == l)
    rows = overlap[..., function]
    electrons = jnp.sum((rows @ (matrices * (jnp.asarray(lm)[:, None] == lm))) * rows, axis=(0, -1))
    return jnp.max(electrons * (table.occupation > 0))


def kohn_sham(
    geometry: Geometry,
    model: Model,
    solver: Solver,
    density: Field,
    solve_bands: BandSolver,
    spherical: Bool[Array, ""] | None = None,
) -> tuple[Solution, Any]:
    """While `spherical` is true, the bands feel only the spherical part of the potential in the spheres."""
    basis, smearing = geometry.basis, model.smearing
    potential, (electrostatic, xc) = effective_potential(geometry, model, density)
    if spherical is not None:
        keep = ~spherical | (jnp.arange(potential.spheres.shape[2]) == 0)
        potential = Field(potential.spheres * keep[:, None], potential.waves)
    radial = radial_functions(geometry, model, potential, density)
    hamiltonian = build_hamiltonian(geometry, potential, radial)
    vectors, band_matrix, extra = solve_bands(hamiltonian)

    eigenvalues = diagonal(band_matrix)
    level = fermi_level(basis, smearing, eigenvalues)
    bands = Bands(vectors, band_matrix, occupation_matrix(smearing, band_matrix, level))
    wide = jnp.maximum(smearing.width, _SCREENING_SMEARING)
    dos = jax.lax.stop_gradient(smearing.delta((eigenvalues - level) / wide) / wide)
    valence = valence_density(
        hamiltonian, bands, dos, solver.interstitial_density, solver.block_size, solver.devices
    )

    core = solve_core(geometry, model, potential)
    from_core = core_density(geometry, core.density, model.spins)
    output = valence.density + from_core

    weights, x = state_weights(basis, model.spins), (eigenvalues - level) / smearing.width
    kinetic = (
        jnp.sum(weights * smearing.occupation(x) * eigenvalues)
        + core.kinetic.sum()
        + potential.dot(from_core - density)
    )
    energies = Energies(kinetic, electrostatic, xc, -smearing.width * jnp.sum(weights * smearing.entropy(x)))
    diagnostics = (
        valence.sphere_dos,
        jnp.sum(weights * dos),
        _core_in_bands(geometry, radial, core, valence.matrices),
    )
    results = density, potential, radial, core, bands, level, output, energies, *geometry.charges(output)
    return Solution(*results, *jax.lax.stop_gradient(diagnostics)), extra
