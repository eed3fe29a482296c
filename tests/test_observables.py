"""Bands anywhere, the stress at a constant cutoff and the equilibrium, with their derivatives."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from systems import MODEL, TIGHT, converge, slope

import jlapw
from jlapw.basis.smooth_cutoff import smoothed
from jlapw.cycle.state import with_carry
from jlapw.derivatives import recall
from jlapw.derivatives.differentiable import with_smooth_cutoff
from jlapw.properties.bands import states
from jlapw.properties.bands.band_structure import bands_at
from jlapw.runtime.modules import changed, replaced

EXACT = jlapw.Solver(energy_tolerance=1e-9, density_tolerance=1e-7)
POINTS = np.array([[0.11, 0.23, 0.31], [0.4, -0.17, 0.05]])


def with_mu(mu):
    return changed(MODEL, xc=jlapw.PBE(mu=mu))


def to_cartesian(state, point):
    return 2 * np.pi * np.linalg.solve(state.crystal.cell, point)


def test_band_energies_are_the_eigenvalues_but_for_the_smooth_cutoff(silicon):
    excess = jlapw.band_energies(silicon, silicon.kpoints, 5) - silicon.eigenvalues[..., :5]
    assert excess.min() > -1e-6 and excess.max() < 5e-5


def test_band_energies_are_periodic_and_work_under_jit(rattled):
    energies = jlapw.band_energies(rattled, POINTS)
    assert np.allclose(
        jax.jit(jlapw.band_energies)(rattled, POINTS + [3, -1, 2]), energies, rtol=0, atol=1e-9
    )
    failed = with_carry(rattled, status=jnp.int32(1))
    assert np.isnan(jax.jit(jlapw.band_energies)(failed, POINTS)).all()
    with pytest.raises(jlapw.CalculationError):
        jlapw.band_energies(failed, POINTS)


def test_no_band_jumps_where_a_wave_crosses_the_cutoff(rattled):
    line = POINTS[0] + np.linspace(0, 0.05, 26)[:, None] * [1, 0.5, 0]
    smooth, sharp = jlapw.band_energies(rattled, line), bands_at(rattled, line, None).energies
    roughness = [abs(np.diff(each[0, :, :4], 3, axis=0)).max() for each in (smooth, sharp)]
    assert roughness[0] < 3e-7 and roughness[1] > 1e-5


def test_the_iterative_solver_takes_the_smooth_cutoff(rattled, monkeypatch):
    dense = jlapw.band_energies(rattled, POINTS)
    monkeypatch.setattr(states, "solves_densely", lambda *_: False)
    assert 0 < abs(jlapw.band_energies(rattled, POINTS) - dense).max() < 2e-6


def test_velocities_are_slopes_in_a_real_basis_too(silicon):
    step = np.array([0.3, -0.5, 0.2])
    gradient = jax.grad(lambda k: jlapw.band_energies(silicon, k)[0, :, 2].sum())(POINTS)
    difference = slope(lambda h: jlapw.band_energies(silicon, POINTS + h * step)[0, :, 2], 1e-4)
    assert np.allclose(gradient @ step, difference, rtol=1e-5)


def test_the_edges_of_silicon_are_those_of_a_scan(silicon):
    edges = jlapw.band_edges(silicon)
    scan = np.linspace(0.80, 0.87, 8)
    parabola = np.polyfit(scan, jlapw.band_energies(silicon, scan[:, None] * [0.5, 0, 0.5])[0, :, 4], 3)
    fine = np.linspace(0.8, 0.87, 701)
    assert edges.conduction_energy == pytest.approx(np.polyval(parabola, fine).min(), abs=2e-7)
    along = np.sort(abs(to_cartesian(silicon, edges.conduction_point))) * 5.13 / np.pi
    assert np.allclose(along, [0, 0, fine[np.polyval(parabola, fine).argmin()]], atol=2e-3)
    assert not np.any(edges.valence_point) and edges.gap == edges.conduction_energy - edges.valence_energy
    assert (jlapw.band_gap(silicon) - edges.gap) * Hartree == pytest.approx(0.135, abs=0.01)
    assert edges.valence_band.tolist() == [0, 3] and edges.conduction_band.tolist() == [0, 4]


def test_the_masses_of_silicon_are_the_known_ones(silicon):
    """Cyclotron resonance gives 0.19 and 0.92 for the electron. The holes' are VASP's, from A. Fonari's emc."""
    masses = np.linalg.eigvalsh(jlapw.effective_mass(silicon, [0.42, 0, 0.42], 4))
    assert np.allclose(masses, [0.19, 0.19, 0.92], rtol=0.05)
    holes = [jlapw.effective_mass(silicon, [0, 0, 0], band, direction=[1, 0, 0]) for band in (1, 3)]
    assert np.allclose(holes, [-0.1615, -0.246], rtol=0.07)
    with pytest.raises(ValueError, match="degenerate.*direction="):
        jlapw.effective_mass(silicon, [0, 0, 0], 3)


@pytest.mark.long
def test_a_mass_is_the_inverse_hessian_by_the_point(silicon):
    inverse = np.asarray(silicon.crystal.cell).T / (2 * np.pi)
    hessian = jax.hessian(lambda k: jlapw.band_energies(silicon, k @ inverse, 5)[0, 0, 4])
    expected = np.linalg.inv(hessian(to_cartesian(silicon, POINTS[1])))
    assert np.allclose(jlapw.effective_mass(silicon, POINTS[1], 4), expected, rtol=0, atol=2e-3)


@pytest.mark.long
def test_a_metal_has_no_gap(iron):
    assert jlapw.band_edges(iron).gap == 0


@pytest.mark.long
def test_with_spin_orbit_coupling_and_u_the_gap_and_a_mass_have_slopes():
    crystal = jlapw.Crystal.from_ase(bulk("ZnS", "zincblende", 5.41))

    def model(u):
        return jlapw.Model("lda", "spin-orbit", hubbard={"Zn": jlapw.Hubbard("d", u)})

    state = converge(crystal, model(0.2), EXACT, kpts=(2, 2, 2), precision="fast")

    def results(u):
        moved = jlapw.scf(crystal, model(u), state.basis, EXACT, state)
        edges = jlapw.band_edges(moved)
        return jnp.stack([edges.gap, jlapw.effective_mass(moved, [0, 0, 0], 18)[0, 0]])

    assert np.allclose(
        jax.jvp(results, (0.2,), (1.0,))[1], slope(lambda h: results(0.2 + h), 2e-3), rtol=5e-3
    )


def test_bands_and_their_density_have_derivatives_by_crystal_and_model(rattled):
    path = rattled.crystal.to_ase().cell.bandpath(
        npoints=2, special_points=dict(zip("AB", POINTS)), path="AB"
    )

    def results(x):
        crystal = rattled.crystal.strained(0.1 * x * jnp.eye(3))
        state = jlapw.scf(crystal, with_mu(0.22 + x), rattled.basis, EXACT, rattled)
        dos = jlapw.density_of_states(state, width=0.03, energies=state.fermi_energy - np.array([0.05, 0.2]))
        lines = jlapw.band_structure(state, path).energies
        return jnp.stack(
            [jlapw.band_edges(state).gap, lines[0, 0, 4] - lines[0, 1, 3], dos.total.sum() / 100]
        )

    pull_back = jax.vjp(results, 0.0)[1]
    assert np.allclose([pull_back(unit)[0] for unit in jnp.eye(3)], slope(results, 1e-3), rtol=2e-3)
    assert np.allclose(jlapw.band_structure(rattled, path).energies, bands_at(rattled, POINTS, None).energies)


def test_the_points_of_the_edges_refuse_a_derivative(rattled):
    def point(x):
        return jlapw.band_edges(
            replaced(rattled, crystal=rattled.crystal.strained(x * jnp.eye(3)))
        ).valence_point[0]

    with pytest.raises(NotImplementedError, match="points of `band_edges` have no derivative"):
        jax.grad(point)(0.0)


def test_bad_points_paths_and_bands_are_refused(rattled):
    for points in [0, 0], [[np.nan, 0, 0]], "GX", np.zeros((0, 3)):
        with pytest.raises(ValueError, match="points"):
            jlapw.band_energies(rattled, points)
    with pytest.raises(ValueError, match="spin is 1"):
        jlapw.effective_mass(rattled, [0, 0, 0], 4, 1)
    with pytest.raises(ValueError, match="other lattice vectors"):
        jlapw.band_structure(rattled, bulk("Si", cubic=True).cell.bandpath("GX", npoints=2))


_ARGUMENTS = {"points": POINTS, "energies": np.ones(1), "shape": (2, 2, 2), "path": "a.cube", "seed": "a"}
_TRACEABLE = [
    "scf",
    "scf_step",
    "initial_state",
    "energy",
    "forces",
    "stress",
    "band_energies",
    "band_edges",
    "effective_mass",
]
_FUNCTIONS = [name for name in jlapw.__all__ if name.islower() and name not in _TRACEABLE]


@pytest.mark.parametrize("name", _FUNCTIONS)
def test_no_function_ends_in_a_tracer_error(rattled, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = getattr(jlapw, name)
    parameters = inspect.signature(function).parameters.values()
    needed = [
        each.name for each in parameters if each.default is each.empty and each.kind != each.VAR_KEYWORD
    ]

    def call(state):
        given = {"state": state, "result": state, "crystal": state.crystal, "model": state.model}
        function(*[(_ARGUMENTS | given | {"basis": rattled.basis})[each] for each in needed])

    try:
        jax.eval_shape(call, rattled)
    except (ValueError, TypeError, FileNotFoundError) as error:
        assert not isinstance(error, jax.errors.JAXTypeError)


def test_the_stress_at_a_constant_cutoff_is_the_slope_with_the_cutoff_held(rattled):
    strain = np.array([[0.5, 0.2, 0], [0.2, 0.3, -0.4], [0, -0.4, 0.7]])
    state = replaced(rattled, solver=EXACT)

    def energy(h):
        crystal = rattled.crystal.strained(h * strain)
        return jlapw.energy(
            crystal, MODEL, smoothed(replaced(rattled.basis, reference=crystal)), EXACT, rattled
        )

    expected = float(slope(energy, 1e-4) / rattled.crystal.volume)
    assert np.sum(jlapw.stress(state, constant_cutoff=True, response=True) * strain) == pytest.approx(
        expected, abs=1e-7
    )
    assert abs(np.sum(jlapw.stress(with_smooth_cutoff(state)) * strain) - expected) > 1e-5


def test_the_equilibrium_of_diamond_is_that_of_its_equation_of_state():
    """At `fast`, a stress at fixed G vectors would put the volume 1.2% lower."""
    crystal = jlapw.Crystal.from_ase(bulk("C", a=3.57))
    keywords = {"kpts": (4, 4, 4), "precision": "fast", "rmt": {"C": 1.36}}
    relaxed = jlapw.equilibrium(crystal, jlapw.Model(), jlapw.Basis.build(crystal, **keywords), cell=True)
    curve = jlapw.equation_of_state(crystal, jlapw.Model(), **keywords)
    assert relaxed.volume == pytest.approx(curve.volume, rel=2e-3)


def test_the_equilibrium_follows_the_model_and_the_cell(rattled):
    def bond(x):
        crystal = rattled.crystal.strained(x * np.diag([0.1, 0, 0]))
        positions = jlapw.equilibrium(crystal, with_mu(0.22 + x), rattled.basis, TIGHT).positions
        return positions[1] - positions[0]

    assert np.allclose(jax.jvp(bond, (0.0,), (1.0,))[1], slope(bond, 0.01), rtol=0, atol=3e-3)
    relaxed = jlapw.equilibrium(rattled.crystal, MODEL, rattled.basis, TIGHT)
    forces = jlapw.forces(jlapw.scf(relaxed, MODEL, rattled.basis, TIGHT))
    assert abs(forces[1] - forces[0]).max() < 1e-5


@pytest.mark.long
def test_the_lattice_constant_has_a_gradient():
    crystal = jlapw.Crystal.from_ase(bulk("Si"))
    basis = jlapw.Basis.build(crystal, kpts=(4, 4, 4), precision="fast")

    def volume(mu):
        return jlapw.equilibrium(crystal, with_mu(mu), basis, cell=True).volume

    assert jax.grad(volume)(0.22) == pytest.approx(float(slope(lambda h: volume(0.22 + h), 0.01)), rel=5e-3)


def test_an_equilibrium_with_nothing_free_or_too_little_room(silicon):
    crystal, model, basis = silicon.crystal, silicon.model, silicon.basis
    assert jlapw.equilibrium(crystal, model, basis) is crystal
    with pytest.raises(jlapw.CalculationError, match="clearance=0.1"):
        jlapw.equilibrium(crystal.strained(-0.06 * np.eye(3)), model, basis, cell=True)
    polar = jlapw.Crystal.from_ase(bulk("AlN", "wurtzite", 3.13, c=5.02))
    fixed = changed(polar, fixed=[True, False, False, False])
    with pytest.raises(ValueError, match="symmetry=False"):
        jlapw.equilibrium(fixed, model, jlapw.Basis.build(polar, kpts=(1, 1, 1), precision="fast"))


def test_a_response_starts_from_its_last_solution(rattled):
    """With too few iterations for a response from zero, one from the last solution still converges."""

    def gap(x, solver):
        crystal = rattled.crystal.strained(0.1 * x * jnp.eye(3))
        return jlapw.band_gap(jlapw.scf(crystal, with_mu(0.22 + x), rattled.basis, solver, start))

    start = jlapw.scf(rattled.crystal, with_mu(0.22), rattled.basis, TIGHT)
    expected = jax.grad(gap)(0.0, TIGHT)
    short = changed(TIGHT, max_iterations=5)
    assert jax.grad(lambda x: -3 * gap(x, short))(0.0) == pytest.approx(-3 * float(expected), rel=1e-4)
    recall.recalls_of(rattled.basis.origin).clear()
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert np.isnan(jax.grad(gap)(0.0, short))
