"""A fixed total moment and fixed directions. Their forces, stress and response are in test_term_derivatives.py."""

import json

import jax
import numpy as np
import pytest
from ase.build import bulk
from click.testing import CliRunner
from systems import TIGHT, converge, energy_near, slope

import jlapw
from jlapw.cli.commands import commands
from jlapw.io.readers.moments import record_total_moment
from jlapw.runtime.modules import changed
from jlapw.workflows import calculator_keywords

pytestmark = pytest.mark.filterwarnings("ignore:The smearing")
WARM = jlapw.FermiDirac(0.01)
SMALL = {"kpts": (2, 2, 2), "rkmax": 6.5, "lmax_apw": 5, "lmax_potential": 4}


def pair(moments=(2.2, 2.2)):
    return jlapw.Crystal(5.42 * np.eye(3), [[0, 0, 0], [2.71] * 3], ["Fe", "Fe"], moments)


def turned(angle, **keywords):
    directions = [[0, 0, 1], [jax.numpy.sin(angle), 0, jax.numpy.cos(angle)]]
    return jlapw.Model("lda", smearing=WARM, spin=True, directions=directions, **keywords)


def test_irons_energy_has_its_minimum_at_the_free_moment_and_the_field_is_its_slope(iron):
    def held(moment):
        model = changed(iron.model, total_moment=moment)
        return jlapw.run(iron.crystal, model, iron.basis, TIGHT, progress=False).check()

    same, below, low, high = (held(moment) for moment in (iron.moment, 1.8, 1.79, 1.81))
    assert same.free_energy == pytest.approx(float(iron.free_energy), abs=1e-8)
    assert abs(same.constraining_fields).max() < 1e-6 and not iron.constraining_fields.any()
    assert np.allclose(same.eigenvalues, iron.eigenvalues, atol=1e-5)
    assert below.moment == pytest.approx(1.8, abs=1e-10) and below.free_energy > iron.free_energy
    difference = (high.free_energy - low.free_energy) / 0.02
    assert np.allclose(below.constraining_fields, [[0, 0, difference]], atol=1e-5)


@pytest.mark.long
def test_the_gradient_by_the_moment_under_jit(iron):
    def energy(moment):
        return jlapw.energy(iron.crystal, changed(iron.model, total_moment=moment), iron.basis, TIGHT)

    assert jax.jit(jax.grad(energy))(1.8) == pytest.approx(
        float(slope(lambda h: energy(1.8 + h), 2e-3)), abs=1e-6
    )


@pytest.mark.long
def test_the_slope_of_a_turn_is_the_torque():
    state = converge(pair(), turned(1.0), TIGHT, symmetry=False, **SMALL)
    assert np.allclose(
        state.spin_moments / state.moments[:, None], state.model.directions, atol=5 * TIGHT.density_tolerance
    )
    difference = slope(lambda h: energy_near(state, model=turned(1.0 + h)), 2e-3)
    torques = np.cross(state.spin_moments, state.constraining_fields)
    assert np.allclose(torques, [[0, -difference, 0], [0, difference, 0]], atol=1e-5)
    exact = jax.grad(lambda x: jlapw.energy(pair(), turned(x), state.basis, TIGHT))(1.0)
    assert exact == pytest.approx(difference, abs=1e-6)
    symmetric = converge(pair(), turned(1.0), TIGHT, **SMALL)
    assert symmetric.basis.operations == 4
    assert symmetric.free_energy == pytest.approx(float(state.free_energy), abs=1e-6)
    for angle in 1.1, 2.8:  # near enough to follow, and too far
        later = jlapw.run(pair(), turned(angle), state.basis, TIGHT, state, progress=False).check()
        assert later.free_energy == pytest.approx(energy_near(state, model=turned(angle)), abs=1e-8)


@pytest.mark.long
def test_the_spin_states_of_a_molecule():
    crystal = jlapw.Crystal(9 * np.eye(3), [[0, 0, 0], [0, 0, 1.8]], ["H", "H"])
    basis = jlapw.Basis.build(crystal, kpts=(1, 1, 1), precision="fast", rkmax=3.0)
    free, singlet, triplet = (
        jlapw.scf(crystal, jlapw.Model("lda", spin=m is not None, total_moment=m), basis, TIGHT).check()
        for m in (None, 0.0, -2.0)
    )
    assert singlet.free_energy == pytest.approx(float(free.free_energy), abs=1e-8)
    assert triplet.moment == pytest.approx(-2, abs=1e-9) and triplet.free_energy > singlet.free_energy + 0.1


def test_the_basis_keeps_the_symmetry_of_the_directions():
    def order(directions, moments=(2.2, 2.2)):
        model = jlapw.Model(spin=True, directions=directions)
        return jlapw.Basis.build(pair(moments), model=model, kpts=(1, 1, 1), precision="fast").operations

    assert order([[0, 0, 1], [0, 0, 5]]) == order([[0, 0, 1], [0, 0, -1]], [[2, 0, 0], [0, 2, 0]]) == 32
    assert order([[0, 0, 1], [0, 0, 0]]) == 16  # the free atom is no image of the other
    assert order([[0, 0, 1], [2e-4, 0, 1]]) < 16


def start(crystal, built_for=None, **keywords):
    model = jlapw.Model(spin=True, **keywords)
    basis = jlapw.Basis.build(crystal, model=built_for, kpts=(1, 1, 1), precision="fast")
    jlapw.initial_state(crystal, model, basis)


VECTORS = [[0, 0, 2.0], [0, 0, 2.0]]


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: jlapw.Model(total_moment=2), "spin=True"),
        (lambda: jlapw.Model(spin=True, total_moment=[1, 2]), "one number"),
        (lambda: jlapw.Model(spin=True, total_moment=np.nan), "NaN"),
        (lambda: jlapw.Model(spin=True, directions=[0, 0, 1]), "each atom"),
        (lambda: jlapw.Model(spin=True, directions=VECTORS, axis=(0, 0, 1)), "one of them"),
        (lambda: start(pair(), total_moment=40), "valence electrons"),
        (lambda: start(pair(), total_moment=[0, 0, 4]), "vector moments"),
        (lambda: start(pair(VECTORS), total_moment=-1), "length"),
        (lambda: start(pair(VECTORS), total_moment=[4, 0, 0]), "symmetry"),
        (lambda: start(pair(), directions=VECTORS), "model=model"),
        (lambda: start(pair(), directions=VECTORS[:1]), "1 vectors for 2 atoms"),
        (lambda: start(pair(None), directions=VECTORS), "initial magnetic moments"),
        (lambda: start(pair(VECTORS), directions=[[0, 0, 1], [1, 0, 0]]), "directions break the symmetry"),
        (lambda: start(pair(), turned(1.0), xc="scan", directions=turned(1.0).directions), "collinear"),
    ],
)
def test_input_that_makes_no_sense(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_the_calculator_takes_a_files_moment_and_repeats_it():
    def total(atoms, **keywords):
        parameters = jlapw.JLAPW(**json.loads(json.dumps(jlapw.JLAPW(**keywords).todict()))).parameters
        return calculator_keywords.model_for(parameters, jlapw.Crystal.from_ase(atoms), atoms).total_moment

    atoms = bulk("Fe", cubic=True)
    record_total_moment(atoms, np.array([0, 0, 3.0]))
    assert (total(atoms), total(atoms.repeat((2, 1, 1))), total(atoms, total_moment=0.0)) == (3, 6, 0)
    assert total(atoms, total_moment="free") is None and total(atoms, spin=False) is None
    with pytest.raises(ValueError, match="is for 2 atoms"):
        total(atoms[:1])


@pytest.mark.filterwarnings("ignore:.*fixes its cell")
def test_flags_a_toml_file_and_a_structures_own_moment(tmp_path, monkeypatch):
    monkeypatch.setattr("jlapw.cli.runtime.configure", lambda *_: None)  # JAX is running already
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fe.pwi").write_text(
        "&control\n/\n&system\nibrav=1, celldm(1)=5.42, nat=2, ntyp=1, nspin=2, tot_magnetization=3\n/\n"
        "ATOMIC_SPECIES\nFe 55.845 Fe.upf\nATOMIC_POSITIONS crystal\nFe 0 0 0\nFe 0.5 0.5 0.5\n"
    )
    (tmp_path / "run.toml").write_text("total_moment = 2.5\ndirections = [[0, 0, 1], [1, 0, 0]]")

    def model(flags):
        line = f"info fe.pwi --precision fast --kpts 1 1 1 --json {flags}"
        return json.loads(CliRunner().invoke(commands, line, catch_exceptions=False).stdout)["model"]

    assert "total_moment=3" in model("")
    assert "total_moment" not in model("--total-moment none") + model("--no-spin")
    assert "total_moment=2.5, directions=0 0 1 1 0 0" in model("--config run.toml")
    assert model("--total-moment 2.5 --directions '0 0 1; 1 0 0'") == model("--config run.toml")
    with pytest.raises(ValueError, match="Bohr magnetons"):
        model("--total-moment two")
