"""Each operator against its energy's derivative, or against a plainer way."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from scipy.special import spherical_jn
from systems import SMALL, rattled_crystal, silicon_crystal, slope

import jlapw
from jlapw.cycle.screening import hartree_potential
from jlapw.cycle.state import carry_of
from jlapw.density.atomic import overlapping_atoms
from jlapw.density.interstitial import by_fft, by_matrix_product, squares_by_fft
from jlapw.density.occupations import fermi_level
from jlapw.density.valence import band_sums, valence_density
from jlapw.hamiltonian.interstitial import from_box
from jlapw.hamiltonian.matching import matching_at, plane_waves_at
from jlapw.hamiltonian.operator import build_hamiltonian
from jlapw.numerics.harmonics import Y00, angular_rule, solid_harmonics
from jlapw.potential.effective import density_energies, effective_potential
from jlapw.potential.electrostatics import coulomb_energy
from jlapw.potential.field import symmetrise
from jlapw.potential.geometry import Geometry


def density_of_bands(state, geometry, radial, method):
    electrons = state.kweights[:, None] * state.occupations
    sums = band_sums(
        geometry, radial, carry_of(state).solution.bands.vectors, (electrons, 0 * electrons), method, 64
    )
    return valence_density(geometry, radial, sums).density


def matching_of_point(geometry, k):
    return matching_at(geometry, plane_waves_at(geometry, k))


def test_point_charges_in_a_uniform_gas_have_the_madelung_energy():
    crystal = jlapw.Crystal(3 * (1 - 2 * np.eye(3)), [[0.3, 0.1, 0]], ["He"])

    @jax.jit
    def energy(basis):
        geometry = Geometry(crystal, basis)
        gas = geometry.field(2 / geometry.volume * geometry.constant, 0 * geometry.radial_weights)
        return coulomb_energy(geometry, gas)

    seitz = (3 * crystal.volume / (4 * np.pi)) ** (1 / 3)
    basis = jlapw.Basis.build(crystal, kpts=(1, 1, 1), gmax_potential=14, symmetry=False)
    assert abs(energy(basis) + 0.895929256 * 4 / seitz) < 1e-7  # the constant of the bcc Wigner lattice


def test_the_potential_is_the_derivative_of_the_energy(rattled):
    solution = carry_of(rattled).solution
    change = solution.density - jlapw.initial_state(rattled.crystal, rattled.model, rattled.basis).density
    energy = jax.jit(
        lambda n: density_energies(Geometry(rattled.crystal, rattled.basis), rattled.model, n).sum()
    )
    difference = slope(lambda h: energy(solution.input_density + change * h), 1e-3)
    assert abs(difference) > 1e-2 and abs(difference - solution.potential.dot(change)) < 1e-7


def test_the_density_is_the_adjoint_of_the_hamiltonian_and_its_matrices_are_its_products(rattled):
    solution, basis = carry_of(rattled).solution, rattled.basis

    @jax.jit
    def both_ways(potential):
        geometry = Geometry(rattled.crystal, basis)
        hamiltonian, kinetic = (
            build_hamiltonian(geometry, v, solution.radial) for v in (potential, potential * 0)
        )
        density = density_of_bands(rattled, geometry, solution.radial, "matrix")

        def at(k):
            vectors, operator = solution.bands.vectors[0, k, :, : basis.bands], hamiltonian.at(0, k)
            product = operator.apply(vectors)[0]
            levels = jnp.sum(vectors.conj() * (product - kinetic.at(0, k).apply(vectors)[0]), axis=0).real
            return levels, abs(operator.h_matrix() @ vectors - product).max()

        levels, mismatch = jax.lax.map(at, jnp.arange(2))
        return (
            potential.dot(density),
            jnp.sum(rattled.kweights[:, None] * rattled.occupations[0] * levels),
            mismatch,
        )

    through_density, through_bands, mismatch = both_ways(solution.potential)
    assert abs(through_density - through_bands) < 1e-10 and mismatch.max() < 1e-10


def test_the_sphere_density_is_the_sum_of_squared_orbitals(rattled):
    solution, basis = carry_of(rattled).solution, rattled.basis
    (function, lm), (points, weights) = basis.layout.rows, angular_rule(2 * basis.layout.lmax + 4)

    @jax.jit
    def matrix_way():
        geometry = Geometry(rattled.crystal, basis)
        large = solution.radial._replace(components=solution.radial.components[:, :, :1])
        rows = jax.lax.map(
            lambda k: matching_of_point(geometry, k).to_spheres(solution.bands.vectors[0, k]), jnp.arange(2)
        )
        return density_of_bands(rattled, geometry, large, "fft"), rows

    density, rows = matrix_way()
    radial = np.asarray(solution.radial.components)[0, 1, :1][:, function, 70]
    harmonics = solid_harmonics(basis.layout.lmax, points)
    orbitals = np.einsum("kib,ci,in->kbcn", rows[:, 1, :, : basis.bands], radial, harmonics[lm])
    values = np.einsum("k,kb,kbcn->n", rattled.kweights, rattled.occupations[0], abs(orbitals) ** 2)
    assert np.allclose(harmonics[:25] @ (weights * values), density.spheres[0, 1, :, 70], rtol=0, atol=1e-12)


def test_matching_reproduces_a_plane_wave_on_the_surface():
    crystal = rattled_crystal()
    basis = jlapw.Basis.build(crystal, **SMALL)
    matching = jax.jit(lambda: matching_of_point(Geometry(crystal, basis), 1))()
    vector, radius = np.asarray(matching.plane_waves.vectors[2]), float(basis.tables.radius[0])
    direction = np.array([[0.6, 0.0, 0.8]])
    coefficients = np.asarray(matching.matrix())[0, :36, 2]
    series = coefficients @ solid_harmonics(5, direction)[:, 0] * np.sqrt(crystal.volume)
    assert abs(series - np.exp(1j * radius * direction[0] @ vector)) < 15 * spherical_jn(
        6, radius * np.linalg.norm(vector)
    )
    assert np.isclose(
        abs(coefficients[0]),
        spherical_jn(0, radius * np.linalg.norm(vector)) / Y00 / np.sqrt(crystal.volume),
    )


@pytest.mark.parametrize(
    ("arithmetic", "keywords"),
    [("complex", {}), ("standing", {"kpts": (2, 1, 1)}), ("inversion", {"symmetry": True})],
)
def test_blocked_product_and_ffts_give_one_interstitial_density(arithmetic, keywords):
    basis = jlapw.Basis.build(silicon_crystal(), **SMALL | keywords)
    assert basis.arithmetic == arithmetic
    rng = np.random.default_rng(0)
    vectors = (
        rng.normal(size=(basis.kpoints.mask.shape[1], 3, 2)) @ [1, 1j * (arithmetic == "complex")]
    ) * basis.kpoints.mask[1, :, None]
    vectors = vectors if arithmetic == "complex" else vectors.real
    occupations = np.array([1, 0.5, -0.2])

    @jax.jit
    def densities(left, right):
        return [
            from_box(basis, box)
            for box in (
                by_fft(Geometry(silicon_crystal(), basis), 1, left, right),
                squares_by_fft(Geometry(silicon_crystal(), basis), 1, right, occupations),
                by_matrix_product(basis, 1, left, right, 30),
            )
        ]

    *transformed, blocked = densities(vectors * occupations, vectors)
    assert np.allclose(transformed, blocked, rtol=0, atol=1e-10)
    assert np.isclose(blocked[0, 0], np.sum(abs(vectors) ** 2 @ occupations))


@pytest.mark.parametrize("kind", [jlapw.FermiDirac, jlapw.Gaussian])
def test_smearing_conserves_electrons_and_its_entropy_fits_its_occupation(kind):
    smearing, x = kind(0.02), jnp.linspace(-6, 6, 25)
    assert np.allclose(jax.vmap(jax.grad(smearing.occupation))(x), -smearing.delta(x))
    assert np.allclose(jax.vmap(jax.grad(smearing.entropy))(x), -x * smearing.delta(x))
    basis = jlapw.Basis.build(silicon_crystal(), **SMALL)
    energies = np.random.default_rng(0).uniform(0, 0.3, (1, 2, 10))
    occupations = smearing.occupation((energies - fermi_level(basis, smearing, energies)) / 0.02)
    assert abs(2 * np.sum(basis.kpoints.weights[:, None] * occupations) - 8) < 1e-10


def test_one_wave_of_each_star_and_one_point_of_each_orbit_give_the_whole_sums():
    """Wurtzite has a screw axis and no inversion. This one is off its symmetry, as a file's few digits leave it."""
    exact = jlapw.Crystal.from_ase(bulk("BeO", "wurtzite", a=2.7, c=4.38, u=0.378))
    noise = 1e-6 * np.random.default_rng(0).normal(size=(7, 3))
    lifted = jlapw.Crystal(exact.cell, exact.positions + noise[3:] * [0, 0, 1], exact.symbols)
    crystal = lifted.strained(noise[:3] / 10)
    basis = jlapw.Basis.build(crystal, kpts=(1, 1, 1), precision="fast", rkmax=4, gmax_potential=9)
    assert basis.stars.members.max() == basis.operations == 12
    assert np.bincount(basis.grid_orbits.orbit_of).max() >= 6

    @jax.jit
    def sums(basis):
        geometry = Geometry(crystal, basis, in_cycle=True)
        density = symmetrise(basis, overlapping_atoms(geometry, None))
        potential, energies = effective_potential(geometry, jlapw.Model(), density)
        return energies, potential.spheres, hartree_potential(geometry, density).spheres

    few, every = sums(basis), sums(dataclasses.replace(basis, stars=None, grid_orbits=None))
    assert np.allclose(few[0], every[0], rtol=0, atol=1e-7)
    assert all(np.allclose(a, b, rtol=0, atol=1e-5 * abs(b).max()) for a, b in zip(few[1:], every[1:]))


@pytest.mark.long
def test_the_orbits_of_the_grid_change_neither_a_run_with_mbj_nor_its_potential():
    crystal = silicon_crystal()
    basis = jlapw.Basis.build(crystal, kpts=(2, 2, 2), precision="fast")
    assert basis.grid_orbits is not None
    bases = basis, dataclasses.replace(basis, grid_orbits=None)
    few, every = (jlapw.scf(crystal, jlapw.Model("mbj"), each).check() for each in bases)
    assert np.allclose(few.eigenvalues, every.eigenvalues, rtol=0, atol=1e-5)
    between = 0.5 * np.sum(crystal.cell, axis=0)[None]
    assert np.allclose(
        jlapw.potential_at(few, between), jlapw.potential_at(every, between), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("keywords", [{"kpts": (3, 3, 3)}, {"kpts": (1, 1, 1), "symmetry": False}], ids=str)
def test_a_small_sphere_is_matched_only_in_the_rows_that_it_needs(keywords):
    crystal = jlapw.Crystal(4.5 * (1 - np.eye(3)), [[0, 0, 0], [2.25] * 3, [-2.25] * 3], ["Ca", "H", "H"])
    keywords = keywords | {"rmt": {"Ca": 2.5, "H": 0.8}, "rkmax": 3.0}
    basis, given = (jlapw.Basis.build(crystal, **keywords, **more) for more in ({}, {"lmax_apw": 10}))
    assert {e.symbol: basis.settings.lmax_in(e) for e in basis.settings.elements} == {"Ca": 10, "H": 6}
    assert given.used_rows is None and basis.arithmetic != "complex"

    @jax.jit
    def products(basis, vectors):
        matching = matching_of_point(Geometry(crystal, basis), 0)
        rows = matching.to_spheres(vectors)
        return rows, matching.from_spheres(jnp.cos(rows)), matching.matrix() @ vectors

    vectors = np.random.default_rng(0).normal(size=(basis.size, 3))
    few, every = (products(b, vectors) for b in (basis, dataclasses.replace(basis, used_rows=None)))
    assert len(basis.used_rows.rows) < 0.85 * 3 * basis.layout.matched_rows
    assert all(np.allclose(x, y, rtol=0, atol=1e-12) for x, y in zip(few, every))
    assert np.allclose(few[0], few[2], rtol=0, atol=1e-12)
