import equinox as eqx
import jax
import numpy as np
import pytest
from ase.units import Hartree
from systems import ELK, FCC, SMALL, TIGHT, converge, elk_case, energy_near, silicon_crystal, slope

import jlapw
from jlapw.basis.memory import Dimensions
from jlapw.cycle.state import carry_of, schedule_of, state_hamiltonian
from jlapw.derivatives.differentiable import gradient
from jlapw.numerics.harmonics import angular_momentum
from jlapw.numerics.spin import PAULI, spin_frame
from jlapw.properties.bands.band_structure import bands_at

WARM = jlapw.FermiDirac(0.01)
BCC = 2.71 * (1 - 2 * np.eye(3))
pytestmark = pytest.mark.filterwarnings("ignore:The smearing")


def iron_crystal(moments):
    return jlapw.Crystal(BCC, [[0, 0, 0]], ["Fe"], moments)


def test_angular_momentum_and_spin_frames():
    x, y, z = angular_momentum(3)
    assert np.allclose(x @ y - y @ x, 1j * z)
    for direction in np.array([[0, 0, 1.0], [0, 0, -1], [1, -2, 0.5], [0.1, 0.2, -3]]):
        frame = spin_frame(direction)
        along = np.tensordot(direction, PAULI[1:], 1) / np.linalg.norm(direction)
        assert np.allclose(frame.conj().T @ along @ frame, PAULI[3])


def test_gallium_arsenide_has_elks_split_off_band_and_kramers_pairs():
    crystal, keywords = elk_case("gaas-soc")
    state = converge(crystal, jlapw.Model("pbe", "spin-orbit", jlapw.FermiDirac(0.001)), **keywords)
    ours, theirs = np.asarray(state.eigenvalues[0, 0]), ELK["gaas-soc"]["case"]["eigenvalues_first_k"]
    assert ours[24] - ours[22] == pytest.approx(theirs[24] - theirs[22], rel=0.05)
    assert abs(ours[::2] - ours[1::2]).max() < 1e-8
    assert state.electrons == pytest.approx(64, abs=1e-6) and 0.3 < jlapw.band_gap(state) * Hartree < 0.5
    assert all(element.p_half for element in state.basis.settings.elements)


def test_iron_has_elks_spin_and_orbital_moments():
    crystal, keywords = elk_case("fe-soc")
    state, theirs = (
        converge(crystal, jlapw.Model("pbe", "spin-orbit", WARM, True), **keywords),
        ELK["fe-soc"]["case"],
    )
    assert state.basis.operations == 16 and state.moment == pytest.approx(theirs["moment"], abs=0.02)
    assert np.allclose(state.orbital_moments, theirs["orbital_moments"], atol=0.004)
    levels = bands_at(state, np.asarray(state.kpoints[:1]), None)
    assert np.allclose(levels.energies[0, 0], state.eigenvalues[0, 0], atol=1e-5)
    assert np.allclose(levels.spins[0, 0, 6:8], [[0, 0, 1], [0, 0, -1]], atol=0.01)  # 4s, up and down
    assert np.allclose(jlapw.parities(state)[0, :8], [-1] * 6 + [1] * 2)  # 3p and 4s


def test_parallel_moments_in_any_direction_give_the_collinear_result():
    model, keywords = jlapw.Model(smearing=WARM, spin=True), {"kpts": (3, 3, 3), "precision": "fast"}
    collinear, turned = (
        converge(iron_crystal(m), model, TIGHT, **keywords) for m in ([2.5], [[1.5, -1.5, 1.5]])
    )
    assert turned.free_energy == pytest.approx(float(collinear.free_energy), abs=1e-7)
    assert np.allclose(
        turned.spin_moments, collinear.moments[0] * np.array([1, -1, 1]) / np.sqrt(3), atol=1e-4
    )
    assert jlapw.hyperfine_fields(turned) == pytest.approx(
        np.asarray(jlapw.hyperfine_fields(collinear)), rel=1e-3
    )


@pytest.mark.long
def test_a_triangle_of_moments_keeps_its_order_with_and_without_symmetry(monkeypatch):
    angles = 2 * np.pi / 3 * np.arange(3)
    spokes = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    crystal = jlapw.Crystal(
        [[7.5, 0, 0], [-3.75, 3.75 * np.sqrt(3), 0], [0, 0, 5]], 2.3 * spokes, ["H"] * 3, spokes
    )
    model, keywords = jlapw.Model("lda", spin=True), {"kpts": (1, 1, 1), "rkmax": 4.0, "precision": "fast"}
    symmetric, free = (converge(crystal, model, TIGHT, symmetry=each, **keywords) for each in (True, False))
    assert symmetric.basis.operations == 12 and symmetric.free_energy == pytest.approx(
        float(free.free_energy), abs=1e-6
    )
    assert symmetric.moments[0] > 0.2 and np.allclose(
        free.spin_moments, symmetric.moments[0] * spokes, atol=1e-3
    )

    def product(vectors):
        return state_hamiltonian(free, schedule_of(free)).at(0, 0).apply(vectors)

    vectors = carry_of(free).solution.bands.vectors[0, 0]
    by_matrices = jax.jit(lambda x: product(x))(vectors)
    monkeypatch.setattr(Dimensions, "uses_matrices", lambda *_: False)
    assert np.allclose(jax.jit(lambda x: product(x))(vectors), by_matrices, atol=1e-10)


@pytest.mark.long
def test_every_slope_of_a_charged_magnet_with_spin_orbit_coupling_and_u():
    cell = 4.0 * FCC + [[0.05, 0, -0.1], [0, 0.1, 0], [0.04, 0, 0]]
    crystal = jlapw.Crystal(cell, [[0, 0, 0], [4.1, 0.05, -0.08]], ["Co", "O"], [2.5, 0], charge=0.2)
    hubbard = {"Co": jlapw.Hubbard("d", 0.1, 0.02)}
    model = jlapw.Model("lda", "spin-orbit", WARM, True, axis=(0.3, 0.4, 1), hubbard=hubbard)
    state = converge(crystal, model, TIGHT, **SMALL | {"kpts": (1, 1, 2), "rkmax": 6.0})
    by_move, by_model = gradient(state, response=False)
    shift = np.array([[0, 0, 0], [0.3, 0.5, 0.8]])

    def changed(tree, where, step):
        return eqx.tree_at(where, tree, where(tree) + step)

    along_shift = slope(lambda h: energy_near(state, crystal.moved(crystal.positions + h * shift)), 2e-3)
    assert np.sum(by_move.displacements * shift) == pytest.approx(along_shift, abs=1e-5)
    by_charge = slope(lambda h: energy_near(state, changed(crystal, lambda c: c.charge, h)), 1e-3)
    assert by_move.charge == pytest.approx(by_charge, rel=1e-3)
    by_u = slope(lambda h: energy_near(state, model=changed(model, lambda m: m.hubbard["Co"].u, h)), 1e-3)
    assert by_model.hubbard["Co"].u == pytest.approx(by_u, rel=1e-3)
    turn = np.cross([0, 1, 0], model.axis)
    by_angle = slope(lambda h: energy_near(state, model=changed(model, lambda m: m.axis, h * turn)), 0.02)
    assert jlapw.torque(state)[1] == pytest.approx(-by_angle, rel=0.01)
    matrix = state.occupation_matrices["Co"][0]
    assert np.allclose(matrix, matrix.conj().T) and np.all(abs(np.linalg.eigvalsh(matrix) - 0.5) < 0.501)


def run_in_basis_of(crystal, model, built_for=None):
    jlapw.initial_state(
        crystal, model, jlapw.Basis.build(crystal, model=built_for, kpts=(1, 1, 1), precision="fast")
    )


def held(axis=None):
    return jlapw.Model(relativity="spin-orbit", spin=True, axis=axis)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: held((0, 0, 0)), "not zero"),
        (lambda: jlapw.Model(relativity="spin-orbit", axis=(0, 0, 1)), "add spin=True"),
        (lambda: iron_crystal([[1, 2]]), "vector of three"),
        (lambda: run_in_basis_of(iron_crystal([[0, 0, 2]]), jlapw.Model()), "spin=True"),
        (lambda: run_in_basis_of(iron_crystal([[0, 0, 2]]), held((0, 0, 1))), "leave axis out"),
        (lambda: run_in_basis_of(iron_crystal([[0, 0, 2]]), jlapw.Model("scan", spin=True)), "collinear"),
        (lambda: run_in_basis_of(silicon_crystal(), jlapw.Model(relativity="spin-orbit")), "model=model"),
        (lambda: run_in_basis_of(iron_crystal([2]), jlapw.Model(spin=True), held()), "model=model"),
        (lambda: run_in_basis_of(iron_crystal([2]), held((1, 0, 0)), held()), "axis breaks the symmetry"),
        (lambda: jlapw.magnetic_anisotropy(iron_crystal([2]), jlapw.Model(spin=True)), "spin-orbit"),
    ],
)
def test_input_that_makes_no_sense(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.long
@pytest.mark.parametrize("batch", ["auto", "all"])
def test_kramers_pairs_and_small_spheres_give_the_dense_result_and_its_force(batch):
    """BaH2 with a centre of inversion, so that both savings apply."""
    start = jlapw.Crystal(5.8 * (1 - np.eye(3)), [[0, 0, 0], [2.7] * 3, [-2.7] * 3], ["Ba", "H", "H"])
    model, move = jlapw.Model("lda", "spin-orbit", WARM), np.outer([0, 1, -1], [1.0, 1, 1])
    basis = jlapw.Basis.build(start, model=model, kpts=(2, 2, 2), rmt={"Ba": 2.8, "H": 0.9}, rkmax=2.6)
    assert basis.has_kramers_pairs and basis.used_rows is not None
    state = jlapw.scf(start, model, basis, jlapw.Solver(density_tolerance=1e-6, batch=batch)).check()

    def dense(step):
        solver = jlapw.Solver(jlapw.Dense(), density_tolerance=1e-6)
        moved = start.moved(start.positions + step * move)
        return float(jlapw.scf(moved, model, basis, solver, state).free_energy)

    assert state.free_energy == pytest.approx(dense(0.0), abs=1e-8)
    force = np.sum(jlapw.forces(state) * move)
    assert force == pytest.approx(-slope(dense, 2e-3), abs=2e-5) and abs(force) > 1e-3
