"""The map from an input density to an output density, with the free energy.

    pose_problem:       potential -> radial functions, core
    the caller:         H, S -> bands
    complete_solution:  occupations -> valence + core density, energy

The energy is that of Harris and Foulkes, which is stationary in the input density:

    F = sum f e + T_core + <V, n_core - n_in> + E_es[n_in] + E_xc[n_in] - T S
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jlapw.cycle.solver import Solver
from jlapw.density.core import CoreStates, core_density, solve_core, with_vacancies
from jlapw.density.occupations import (
    BandMatrix,
    Bands,
    PerBand,
    band_charge,
    diagonal,
    fermi_level,
    occupation_matrix,
    state_weights,
)
from jlapw.density.valence import Sums, band_sums, orbital_moments, valence_density
from jlapw.hamiltonian.radial_functions import RadialFunctions, radial_functions
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import (
    MomentTerm,
    Terms,
    band_terms,
    core_vacancies,
    felt_in_radial_equations,
    of_kind,
    with_multipliers,
    without_multipliers,
)
from jlapw.system.model import Model, Smearing
from jlapw.terms.catalogue import terms_of

_SCREENING_SMEARING = 0.02  # hartree, at least: a smooth density of states for the preconditioner


class Energies(NamedTuple):
    """The terms of the free energy, in hartree."""

    kinetic: Float[Array, ""]
    electrostatic: Float[Array, ""]
    xc: Float[Array, ""]
    entropy: Float[Array, ""]  # -T S

    @property
    def total(self) -> Float[Array, ""]:
        return self.kinetic + self.electrostatic + self.xc + self.entropy


class Problem(NamedTuple):
    """What follows from an input density before any band is known."""

    density: Field
    potential: Field
    density_energies: Float[Array, "2"]  # electrostatic, exchange-correlation
    radial: RadialFunctions
    core: CoreStates
    in_eigenvalues: Float[Array, ""] | None = None  # sum f <V> of an operator that is no part of `potential`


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
    orbital_moments: Float[Array, "atom 3"] | None = None  # for spinors

    @property
    def problem(self) -> Problem:
        energies = jnp.stack([self.energies.electrostatic, self.energies.xc])
        return Problem(self.input_density, self.potential, energies, self.radial, self.core)

    @property
    def cell_electrons(self) -> Float[Array, " spin"]:
        return self.sphere_electrons.sum(axis=-1) + self.interstitial_electrons


def _core_in_bands(
    geometry: Geometry, radial: RadialFunctions, core: CoreStates, matrices: Array
) -> Float[Array, ""]:
    """max <core| rho |core> over the core states. A band that repeats one, a ghost, makes it large."""
    basis = geometry.basis
    function, lm = basis.layout.rows
    l = basis.layout.functions[0]
    table = basis.species(basis.kinds).core
    weighted = core.large[..., : radial.components.shape[-1]] * geometry.radial_weights[:, None]
    # <core|D|core> for each m, from the overlap of the core state with the radial functions of its l.
    overlap = jnp.einsum("acr,safr->sacf", weighted, radial.components[:, :, 0]) * (table.l[..., None] == l)
    rows = overlap[..., function]
    electrons = jnp.sum((rows @ (matrices * (jnp.asarray(lm)[:, None] == lm))) * rows, axis=(0, -1))
    return jnp.max(electrons * (table.occupation > 0))


def pose_problem(
    geometry: Geometry,
    inverse_c: float,
    terms: Terms,
    density: Field,
    potential: Field,
    density_energies: Float[Array, "2"],
) -> Problem:
    """Solves the radial equations. They know neither the cell nor the positions."""
    felt = felt_in_radial_equations(potential)
    radial = radial_functions(geometry, inverse_c, felt, density, terms)
    return Problem(density, potential, density_energies, radial, solve_core(geometry, inverse_c, felt, terms))


class Filling(NamedTuple):
    """The bands, filled up to the Fermi level."""

    hamiltonian: BandMatrix
    occupation: BandMatrix
    level: Float[Array, ""]
    weights: Float[Array, "k 1"]  # electrons in a full band
    electrons: PerBand  # in each band
    dos: PerBand  # its states per hartree at the Fermi level, broadened
    shifts: Float[Array, " spin"] | None  # what a term has added to `hamiltonian`

    def bands(self, vectors: Inexact[Array, "spin k size vector"]) -> Bands:
        return Bands(vectors, self.hamiltonian, self.occupation)


def fill_bands(geometry: Geometry, smearing: Smearing, band_matrix: BandMatrix, terms: Terms = ()) -> Filling:
    """f = smearing((H - mu) / width), with the mu that gives the cell's electrons."""
    shifts = None
    for term in of_kind(terms, MomentTerm):
        if (added := term.level_shifts(geometry, smearing, diagonal(band_matrix))) is not None:
            shifts = added
            band_matrix += added[:, None, None, None] * jnp.eye(band_matrix.shape[-1])
    eigenvalues = diagonal(band_matrix)
    weights = state_weights(geometry.basis, len(band_matrix))
    vacancies = core_vacancies(terms, geometry.basis)
    charge = band_charge(
        geometry.basis.lacking_electrons(geometry.crystal), vacancies and vacancies.electrons.sum()
    )
    level = fermi_level(geometry.basis, smearing, eigenvalues, geometry.schedule.batched, charge)
    occupation = occupation_matrix(smearing, band_matrix, level)
    dos_width = jnp.maximum(smearing.width, _SCREENING_SMEARING)
    dos = jax.lax.stop_gradient(weights * smearing.delta((eigenvalues - level) / dos_width) / dos_width)
    return Filling(band_matrix, occupation, level, weights, weights * diagonal(occupation), dos, shifts)


def complete_solution(
    geometry: Geometry,
    model: Model,
    solver: Solver,
    problem: Problem,
    vectors: Inexact[Array, "spin k size vector"],
    band_matrix: BandMatrix,
) -> Solution:
    """From the problem's eigenvectors, and H between them, which may have a derivative off its diagonal."""
    terms = terms_of(model)
    filling = fill_bands(geometry, model.smearing, band_matrix, terms)
    method = solver.interstitial_density, solver.block_size, band_terms(terms, problem.density)
    weights = filling.occupation * filling.weights[..., None], filling.dos
    sums = band_sums(geometry, problem.radial, vectors, weights, *method)
    return Solution(bands=filling.bands(vectors), **solution_of(geometry, model, problem, filling, sums))


def _with_shifts(
    geometry: Geometry, terms: Terms, problem: Problem, shifts: Float[Array, " spin"]
) -> Problem:
    """The problem whose bands are the shifted ones. A constant in the potential changes no wave function."""
    old = problem.density
    (term,) = of_kind(terms, MomentTerm)
    density = old.with_terms(old.terms | term.shifted(old, shifts))

    def shift_energy(density: Field) -> Float[Array, ""]:
        inside, between = geometry.charges(density)
        return shifts @ (inside.sum(axis=1) + between)

    gain = term.energy(geometry, density) - term.energy(geometry, old)
    return problem._replace(
        density=density,
        potential=problem.potential + jax.grad(shift_energy)(old.with_terms({})),
        density_energies=problem.density_energies.at[1].add(gain),
        radial=problem.radial._replace(energies=problem.radial.energies + shifts[:, None, None]),
    )


def solution_of(
    geometry: Geometry, model: Model, problem: Problem, filling: Filling, sums: Sums
) -> dict[str, Any]:
    """The output density and the module's F: every field of `Solution` but the bands, by name."""
    basis = geometry.basis
    smearing = model.smearing
    level = filling.level
    weights = filling.weights
    terms = terms_of(model)
    if filling.shifts is not None:
        problem = _with_shifts(geometry, terms, problem, filling.shifts)
    density, potential, (electrostatic, xc), radial, core, in_eigenvalues = problem
    eigenvalues = diagonal(filling.hamiltonian)
    valence = valence_density(geometry, radial, sums)
    variables = {
        name: variable.symmetrised(basis)
        for term in band_terms(terms, density)
        for name, variable in term.variables(geometry, radial, valence, density).items()
    }

    occupied = with_vacancies(basis, core, terms)
    from_core = core_density(geometry, occupied, len(density.waves), terms)
    output = valence.density.with_terms(variables) + from_core
    output = with_multipliers(geometry, terms, density, output, filling.dos.sum())

    x = (eigenvalues - level) / smearing.width
    potential_energy = potential.dot(from_core - without_multipliers(density))
    kinetic = jnp.sum(filling.electrons * eigenvalues) + occupied.kinetic.sum() + potential_energy
    if in_eigenvalues is not None:
        kinetic -= in_eigenvalues
    energies = Energies(kinetic, electrostatic, xc, -smearing.width * jnp.sum(weights * smearing.entropy(x)))
    inside, between = geometry.charges(output)
    moments = orbital_moments(geometry, radial, valence.matrices) if basis.nspinor == 2 else None
    in_bands = _core_in_bands(geometry, radial, core, valence.matrices.plain)
    diagnostics = {
        "sphere_dos": valence.sphere_dos,
        "total_dos": filling.dos.sum(),
        "core_in_bands": in_bands,
    }
    return jax.lax.stop_gradient(diagnostics) | {
        "input_density": density,
        "potential": potential,
        "radial": radial,
        "core": core,
        "fermi_energy": level,
        "density": output,
        "energies": energies,
        "sphere_electrons": inside,
        "interstitial_electrons": between,
        "orbital_moments": moments,
    }
