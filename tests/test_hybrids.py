"""Exact exchange. CI runs one small magnet through everything; the known limits and the response are `long`."""

import json
import shlex
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from scipy.integrate import quad
from scipy.special import erfc
from systems import FCC, converge, silicon_crystal, slope

import jlapw
from jlapw.basis.exchange import LMAX_PAIRS, cells_within_cut
from jlapw.cycle.anderson import empty_history, extrapolate, for_shifted_map
from jlapw.derivatives.differentiable import gradient
from jlapw.exchange.interaction import interaction, within_sphere
from jlapw.exchange.on_site import exchange_matrices
from jlapw.exchange.rows import rows_of
from jlapw.numerics.harmonics import degrees, gaunt
from jlapw.numerics.schedule import ONE_BY_ONE
from jlapw.properties.bands.band_structure import bands_at
from jlapw.properties.core_spectra.core_spectrum import Broadening
from jlapw.runtime.modules import changed
from jlapw.workflows.core_holes.edge_spectrum import Request, edge_spectrum
from jlapw.xc.functionals import reduced_gradients, slater
from jlapw.xc.hybrid import PBEExchange, ShortRangeExchange, hole_enhancement

pytestmark = pytest.mark.filterwarnings("ignore:The smearing", "ignore:The k-mesh")

SOLVER = jlapw.Solver(density_tolerance=1e-6, energy_tolerance=1e-9)
SIZES = {"rkmax": 5.0, "lmax_apw": 4, "lmax_potential": 3, "gmax_potential": 8.0, "precision": "fast"}
SIZES |= {"rmt": {"Li": 1.9}, "valence": {"Li": ["2s"]}}
SHIFT = np.array([[0.8, 0.6, 0], [-0.8, -0.6, 0]])
STRAIN = np.array([[0.5, 0.2, 0], [0.2, -0.3, 0], [0, 0, 0.7]])


def model_of(fraction=0.25, screening=0.11, spin=True):
    smearing, moment = jlapw.FermiDirac(0.02), 0.8 if spin else None
    return jlapw.Model(jlapw.Hybrid(fraction, screening), smearing=smearing, spin=spin, total_moment=moment)


def screwed_lithium():
    """A metal with a core, a screw axis and no real arithmetic."""
    cell = np.array([[6.2, 0, 0], [0.8, 6.0, 0], [0, 0, 6.4]])
    return jlapw.Crystal(cell, np.array([[0.2, 0.15, 0.1], [-0.2, -0.15, 0.6]]) @ cell, ["Li"] * 2, [0.4] * 2)


@pytest.fixture(scope="module")
def magnet():
    return converge(screwed_lithium(), model_of(), SOLVER, kpts=(3, 1, 4), qpts=(3, 1, 2), **SIZES)


def near(state, crystal=None, model=None):
    return jlapw.scf(crystal or state.crystal, model or state.model, state.basis, state.solver, state).check()


@pytest.mark.parametrize(
    ("density", "s", "libxc"),  # the energy of one electron: libxc 7.1.2, GGA_X_HJS_PBE at omega = 0.11
    [
        (1e-4, 6.0, -0.013650913815178998),
        (0.002, 2.5, -0.0822595854104279),
        (0.03, 0.8, -0.19703096248746976),
        (0.3, 0.1, -0.4361022781505585),
        (20.0, 0.5, -2.0457903051610784),
    ],
)
def test_short_range_exchange_is_that_of_libxc(density, s, libxc):
    wave_number = (3 * np.pi**2 * density) ** (1 / 3)
    spins, sigma = jnp.full(2, density / 2), jnp.full(3, (s * wave_number * density) ** 2)
    hole = slater(spins) @ hole_enhancement(reduced_gradients(spins, sigma), 0.11 / wave_number)
    assert hole / density == pytest.approx(libxc, rel=3e-5)
    assert ShortRangeExchange(0.11)(spins, sigma) / density == pytest.approx(libxc, rel=1e-3)
    assert ShortRangeExchange(0.0)(spins, sigma) == pytest.approx(PBEExchange()(spins, sigma))


@pytest.mark.parametrize("screening", [0.0, 0.11, 1.0])
def test_the_interaction_is_the_transform_of_its_definition(screening):
    radius, lengths = 9.0, np.array([0.0, 0.05, 0.7, 3.0, 7.0, 7.2, 9.0])

    def transform(q):
        def integrand(r):
            return 2 * np.pi * erfc(screening * r) * erfc(7 * (r / radius - 1)) * r * np.sinc(q * r / np.pi)

        return quad(integrand, 0, 2 * radius, limit=400)[0]

    kernel = interaction(jnp.array(screening), jnp.array(4 * np.pi / 3 * radius**3))
    assert np.allclose(kernel.at(np.outer(lengths, [0.6, 0, 0.8])), list(map(transform, lengths)), rtol=1e-6)


def test_a_fine_mesh_does_not_take_the_interaction_across_a_vacuum():
    cell = np.diag([5.0, 5.0, 20.0])
    assert cells_within_cut(cell, (4, 4, 1)) == 16
    assert cells_within_cut(cell, (24, 24, 1)) * 500 == pytest.approx(4 * np.pi / 3 * 13.0**3)


def test_the_interaction_in_a_sphere_sums_to_erfc():
    r, big_l = np.array([0.2, 2.0]), np.arange(LMAX_PAIRS + 1)[:, None, None]
    inner, outer = np.minimum.outer(r, r), np.maximum.outer(r, r)
    parts = within_sphere(0.4, 4 * np.pi / (2 * big_l + 1) * inner**big_l / outer ** (big_l + 1), r)
    assert np.sum(parts * (2 * big_l + 1) / (4 * np.pi), axis=0)[0, 1] == pytest.approx(erfc(0.72) / 1.8)


def test_recoupling_gives_the_plain_sum_over_gaunt_numbers():
    basis = jlapw.Basis.build(screwed_lithium(), model=model_of(), kpts=(3, 1, 4), qpts=(3, 1, 2), **SIZES)
    l, random = np.array([0, 1, 1, 2, 4, 3]), np.random.default_rng(0)
    (function, lm), radial = rows_of(l), random.normal(size=(len(l), 3))
    charges = np.broadcast_to(radial[:, None] * radial, (LMAX_PAIRS + 1, len(l), len(l), 3))
    kernel, vectors = (
        random.normal(size=(LMAX_PAIRS + 1, 3, 3)),
        random.normal(size=(len(lm), 2, 2)) @ [1, 1j],
    )
    kernel, matrix = kernel + kernel.swapaxes(1, 2), vectors @ vectors.conj().T
    pairs = gaunt(4, LMAX_PAIRS)[lm][:, lm][..., None] * charges[0][function][:, function][:, :, None]
    plain = np.einsum(
        "ikMr,kl,Mrs,ljMs->ij", pairs, matrix, kernel[degrees(LMAX_PAIRS)], pairs, optimize=True
    )
    found = jax.jit(lambda: exchange_matrices(basis, ONE_BY_ONE, l, charges, kernel, matrix[None]))()
    assert np.allclose(found[0], plain, atol=1e-10)


def test_the_mixer_shifts_its_old_steps_onto_the_last_map():
    random = np.random.default_rng(1)
    matrix, x, history = 0.3 * random.normal(size=(3, 3)), jnp.zeros(3), empty_history(jnp.zeros(3), 12)
    for steps, constant in zip((2, 1, 2), random.normal(size=(3, 3))):
        for _ in range(steps):
            residual = matrix @ x + constant - x
            x, history = extrapolate(history, x + residual, residual, residual)
        history, count = for_shifted_map(history), int(history.steps)
        proposals, residuals = history.proposals[:count], history.residuals[:count]
        assert np.allclose(
            (proposals - residuals) @ matrix.T + constant, proposals
        )  # all are steps of this map
        assert (
            np.allclose(history.gram[:count, :count], residuals @ residuals.T)
            and history.coarse[:count].all()
        )


def test_bad_input_is_refused_with_its_cure():
    crystal, model = silicon_crystal(), jlapw.Model("hse06")
    with pytest.raises(ValueError, match="1/bohr"):
        jlapw.Hybrid(0.25, -0.1)
    with pytest.raises(ValueError, match="from 0 to 1"):
        jlapw.Hybrid(25)
    with pytest.raises(ValueError, match="does not divide"):
        jlapw.Basis.build(crystal, model=model, kpts=(4, 4, 4), qpts=(3, 3, 3))
    with pytest.raises(ValueError, match="less symmetry"):
        jlapw.Basis.build(crystal, model=model, kpts=(4, 4, 4), qpts=(2, 2, 4))
    with pytest.raises(ValueError, match="shifted mesh"):
        jlapw.Basis.build(crystal, model=model, kpts=(4, 4, 4), qpts=(2, 2, 2), kshift=(0.5, 0.5, 0.5))
    with pytest.raises(ValueError, match="core hole"):
        changed(model, core_hole=jlapw.CoreHole(0, "1s"), spin=True)
    with pytest.raises(ValueError, match="core-level spectrum with a hybrid"):
        edge_spectrum(crystal, model, [0], Request("K", 1.0, electrons=0), Broadening(0.02, 0, 0), SOLVER)
    with pytest.raises(TypeError, match="another functional"):
        model.xc(jnp.ones(2), jnp.ones(3))
    with pytest.raises(ValueError, match="spinors"):
        jlapw.Basis.build(crystal, model=jlapw.Model("pbe0", "spin-orbit"))
    with pytest.raises(ValueError, match=r"Basis.build\(crystal, model=model\)"):
        jlapw.scf(crystal, model, jlapw.Basis.build(crystal, kpts=(1, 1, 1), precision="fast"))


def test_nothing_falls_back_to_the_semilocal_functional(magnet):
    for function in jlapw.born_charges, jlapw.core_levels, jlapw.hyperfine_fields:
        with pytest.raises(ValueError, match="hybrid"):
            function(magnet)
    with pytest.raises(ValueError, match="hybrid"):
        jlapw.dielectric_function(magnet, [0.1])
    with pytest.raises(ValueError, match="hybrid"):
        jlapw.potential_at(magnet, np.ones(3))


def test_forces_stress_and_parameters_are_slopes_of_the_energy(magnet):
    (by_move, by_model), crystal = gradient(magnet, response=False), magnet.crystal

    def changed(h):
        moved = crystal.moved(crystal.positions + h * SHIFT).strained(0.1 * h * STRAIN)
        return float(near(magnet, moved, model_of(0.25 + 0.1 * h, 0.11 + 0.03 * h)).free_energy)

    parts = by_move.displacements * SHIFT, 0.1 * by_move.deformation * STRAIN
    parts = [*map(np.sum, parts), 0.1 * by_model.xc.fraction, 0.03 * by_model.xc.screening]
    assert min(np.abs(parts)) > 5e-4 and sum(parts) == pytest.approx(slope(changed, 1e-3), abs=1e-5)


def test_bands_elsewhere_meet_those_of_the_mesh_and_have_its_symmetry(magnet):
    points = np.array(
        [[1 / 3, 0, 0], [-1 / 3, 1, 1], [0.1, 0.2, 0.3], [-0.1, -0.2, 0.3], [1 / 3 + 1e-3, 0, 0]]
    )
    levels = bands_at(magnet, points, 3).energies
    own = magnet.eigenvalues[:, np.argmin(abs(magnet.kpoints - points[0]).sum(axis=1)), :3]
    assert np.allclose(levels[:, :2], own[:, None], atol=1e-4)
    assert np.allclose(levels[:, 2], levels[:, 3], atol=1e-6)
    assert np.allclose(levels[:, 4], levels[:, 0], atol=1e-3)


def test_a_stored_state_comes_back_and_goes_on(magnet, tmp_path):
    jlapw.save(tmp_path / "state.h5", magnet)
    back = jlapw.load(tmp_path / "state.h5")
    assert eqx.tree_equal(back.model, magnet.model) and back.basis.settings.qpts == (3, 1, 2)
    assert jlapw.scf_step(back).energies.total == pytest.approx(float(magnet.free_energy), abs=1e-8)
    again = near(back)
    assert again.iterations <= 4 and again.free_energy == pytest.approx(float(magnet.free_energy), abs=1e-8)


@pytest.mark.long
def test_a_basis_with_near_null_modes_converges():
    """Those of krypton's default basis would grow without bound. The gap is that of `fast`, which has none."""
    state = converge(jlapw.Crystal.from_ase(bulk("Kr", "fcc", a=5.65)), jlapw.Model("pbe0"), kpts=(2, 2, 2))
    assert state.iterations < 20 and jlapw.band_gap(state) * Hartree == pytest.approx(9.45, abs=0.03)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The projections miss")
def test_wannier90_gets_the_bands_of_the_hybrid(magnet, tmp_path):
    """On the mesh of exchange, at the irreducible points and at their images under time reversal."""
    mesh = magnet.basis.settings.qpts
    up, down = jlapw.write_wannier90(tmp_path / "li", magnet, mesh, range(3), ["Li:s"])
    steps = np.asarray(magnet.kpoints) * mesh
    on_mesh = abs(steps - steps.round()).max(axis=1) < 1e-8
    assert on_mesh.sum() > 2
    for written, own in zip((up, down), np.asarray(magnet.eigenvalues)):
        levels = np.loadtxt(f"{written.seed}.eig")[:, 2].reshape(*mesh, 3) / Hartree
        for sign in 1, -1:
            found = levels[*(sign * steps[on_mesh].round().astype(int) % mesh).T]
            assert np.allclose(found, own[on_mesh, :3], rtol=0, atol=1e-4)


@pytest.mark.long
def test_the_exact_gradient_and_the_response(magnet):
    def outputs(steps):
        crystal = magnet.crystal.moved(magnet.crystal.positions + steps[0] * SHIFT)
        state = near(magnet, crystal, model_of(0.25 + steps[1], 0.11 + steps[2]))
        return jnp.stack([state.free_energy, state.eigenvalues[0, 0, 1] - state.eigenvalues[0, 0, 0]])

    differences = np.array([slope(lambda h, x=x: outputs(h * x), 1e-3) for x in np.eye(3)])
    by_move, by_model = gradient(magnet, response=True)
    exact = np.sum(by_move.displacements * SHIFT), by_model.xc.fraction, by_model.xc.screening
    assert np.allclose(exact, differences[:, 0], atol=5e-6, rtol=0)
    assert np.allclose(
        jax.jvp(outputs, (jnp.zeros(3),), (jnp.ones(3),))[1], differences.sum(axis=0), atol=5e-5
    )


@pytest.mark.long
def test_no_exact_exchange_is_pbe(magnet):
    plain = changed(magnet.model, xc="pbe")
    energies = [float(near(magnet, model=model).free_energy) for model in (plain, model_of(0.0))]
    assert energies[0] == pytest.approx(energies[1], abs=1e-8)


@pytest.mark.long
def test_neither_symmetry_nor_the_choice_of_cell_changes_the_energy():
    crystal, model = silicon_crystal(), jlapw.Model("pbe0")
    sizes = {"rmt": {"Si": 2.1}, "precision": "fast", "model": model, "solver": SOLVER}
    doubled = jlapw.Crystal.from_ase(crystal.to_ase().repeat((2, 1, 1)))
    state = converge(crystal, kpts=(2, 2, 2), **sizes)
    symmetric = float(state.free_energy)
    assert np.allclose(jlapw.parities(state)[0, :7], [1, 1, 1, 1, -1, -1, -1], atol=1e-4)
    plain = converge(crystal, kpts=(2, 2, 2), symmetry=False, **sizes).free_energy
    assert plain == pytest.approx(symmetric, abs=2e-6)
    twice = converge(doubled, kpts=(1, 2, 2), **sizes).free_energy
    print("per atom", (plain - symmetric) / 2, (twice / 2 - symmetric) / 2)
    assert twice / 2 == pytest.approx(symmetric, abs=2e-6)


@pytest.mark.long
def test_hartree_fock_is_exact_for_one_electron():
    crystal = jlapw.Crystal(11.5 * FCC, [[0, 0, 0]], ["H"], [1.0])
    model = jlapw.Model("hf", "none", spin=True)
    state = converge(crystal, model, kpts=(1, 1, 1), rmt={"H": 2.0}, rkmax=7, local_orbitals={"H": "s"})
    assert state.free_energy == pytest.approx(-0.5, abs=2e-4)


@pytest.mark.long
def test_one_loop_and_batches_give_the_same(magnet):
    solver = jlapw.Solver(density_tolerance=1e-6, energy_tolerance=1e-9, batch="all")
    state = jax.jit(jlapw.scf)(magnet.crystal, magnet.model, magnet.basis, solver)
    assert state.free_energy == pytest.approx(float(magnet.free_energy), abs=1e-8)


@pytest.mark.long
def test_the_commands_and_the_calculator(tmp_path):
    def command(*words):
        outcome = subprocess.run(
            [sys.executable, "-m", "jlapw", *words, "--json"], capture_output=True, text=True
        )
        return json.loads(outcome.stdout)

    atoms, files = bulk("LiH", "rocksalt", a=4.08), [str(tmp_path / name) for name in ("POSCAR", "state.h5")]
    atoms.write(files[0])
    flags = shlex.split("--xc pbe0 --exchange-fraction 0.3 --precision fast --kpts 2 2 2 --qpts 1 1 1")
    assert command("info", files[0], *flags)["pair_solves_per_update"] > 0
    assert "hybrid" in command("info", files[0], "--qpts", "1", "1", "1")["error"]
    assert not command("scf", files[0], *flags, "--save", files[1], "--max-iterations", "7")["converged"]
    resumed = command("scf", files[0], *flags, "--save", files[1], "--resume")
    atoms.calc = jlapw.JLAPW(
        xc=jlapw.Hybrid(0.3, 0), precision="fast", kpts=(2, 2, 2), qpts=(1, 1, 1), clearance=0.04
    )
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(
        resumed["free_energy_ev"], abs=1e-4
    )
    again = jlapw.JLAPW(**json.loads(json.dumps(atoms.calc.todict())))
    assert again.get_potential_energy(atoms) == pytest.approx(atoms.get_potential_energy(), abs=1e-5)
