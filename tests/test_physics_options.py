"""Spinors, DFT+U, charge and slab fields, as the commands and the calculator take them."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.units import Bohr, Hartree
from click.testing import CliRunner
from systems import ROOT

import jlapw
from jlapw.cli.commands import commands
from jlapw.io.optics_plot import OpticalSpectrum
from jlapw.workflows import calculator_keywords
from jlapw.workflows.geometry.tracking import given_spheres_overlap
from jlapw.workflows.vibrations import supercells

SMALL = "--precision fast --kpts 1 1 1"
CHROMIUM = ROOT / "tests" / "data" / "structures" / "chromium-moments-along-x.xyz"


@pytest.fixture(autouse=True)
def structures(tmp_path, monkeypatch):
    monkeypatch.setattr("jlapw.cli.runtime.configure", lambda *_: None)  # JAX is running already
    monkeypatch.setattr("jlapw.cli.job.is_short", lambda _: False)  # a preference would outlast the test
    monkeypatch.chdir(tmp_path)
    bulk("NiO", "rocksalt", a=4.17).write("nio.vasp")


def results_of(line):
    return json.loads(CliRunner().invoke(commands, f"{line} --json", catch_exceptions=False).stdout)


def test_flags_and_a_file_say_the_same(tmp_path):
    (tmp_path / "run.toml").write_text(
        'relativity = "spin-orbit"\nmoments = [[0, 0, 2], [0, 1, 0]]\ncharge = 1\np_half = false\n'
        '[hubbard_ev]\nNi = {shell = "d", u = 6, j = 1}\nO = ["p", 2]'
    )
    flags = "--relativity spin-orbit --moments '0 0 2; 0 1 0' --charge 1 --no-p-half"
    results = results_of(f"info nio.vasp {SMALL} {flags} --hubbard-ev Ni=d,6,1 --hubbard-ev O=p,2")
    assert results == results_of(f"info nio.vasp {SMALL} --config run.toml")
    assert (results["spinors"], results["charge"], results["basis"]["p_half"]) == ("free", 1, False)
    assert f"Ni d: u={6 / Hartree:g} j={1 / Hartree:g}" in results["model"]


@pytest.mark.filterwarnings("ignore:.*signed numbers")
def test_the_axis_of_a_file_is_the_default_with_spin_orbit_coupling():
    line = f"info {CHROMIUM} {SMALL}"
    assert "axis" not in results_of(line)["model"]
    assert "axis=1 0 0" in results_of(f"{line} --relativity spin-orbit")["model"]
    assert "axis=0 1 0" in results_of(f"{line} --relativity spin-orbit --axis 0 1 0")["model"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scf --xc mbj --forces", "no energy"),
        ("relax --xc mbj", "no energy"),
        ("eos --xc mbj", "no energy"),
        ("phonons --xc mbj", "no energy"),
        ("scf --axis 0 0 1", "add --moments"),
        ("scf --moments '0 0 2;' --axis 0 0 1", "signed numbers"),
        ("scf --moments '0 0 2'", "semicolon"),
        ("scf --moments '0 2; 2 0'", "three numbers"),
        ("scf --p-half", "--relativity spin-orbit"),
        ("scf --hubbard-ev Fe=d,4", "NiO lacks"),
        ("scf --hubbard-ev Ni=d,60", r"U of Ni \(eV\)"),
        ("scf --occupations nio.vasp", "holds no occupation matrices"),
        ("scf --electric-field-v-per-angstrom 9", "V/angstrom"),
        ("optics --plot a.gif", "plot format"),
        ("anisotropy", "--moments"),
        ("anisotropy --moments 2 --axes '0 0 1'", "two or more"),
        ("anisotropy --moments 2 --hubbard-ev Ni=d,4", "--self-consistent"),
    ],
)
def test_what_makes_no_sense_is_refused_before_any_basis(line, message, monkeypatch):
    monkeypatch.setattr("jlapw.cli.job.from_settings", None)
    monkeypatch.setattr("jlapw.basis.basis.from_settings", None)
    with pytest.raises(ValueError, match=message):
        results_of(f"{line} nio.vasp")


def test_the_calculators_keywords_survive_json():
    start = np.eye(10)[None] * (0.8 + 0j)
    start[0, 0, 1], start[0, 1, 0] = 0.1j, -0.1j
    hubbard = {"Ni": jlapw.Hubbard("d", 0.2, 0.03, start), "O": {"shell": "p", "u": 2.0}}
    keywords = {"relativity": "spin-orbit", "axis": np.array([1, 0, 0]), "electric_field": 0.5, "charge": 1}
    stored = json.loads(json.dumps(jlapw.JLAPW(hubbard=hubbard, dipole_correction=True, **keywords).todict()))
    crystal = jlapw.Crystal(8 * np.eye(3), [[0, 0, 0], [4, 0, 0]], ["Ni", "O"], [2, 0])
    model = calculator_keywords.model_for(jlapw.JLAPW(**stored).parameters, crystal)
    assert np.allclose([model.hubbard["Ni"].u, model.hubbard["O"].u], [0.2, 2 / Hartree])
    assert np.array_equal(model.hubbard["Ni"].occupations, start) and model.dipole_correction
    assert np.isclose(model.electric_field, 0.5 * Bohr / Hartree) and model.axis.tolist() == [1, 0, 0]


def test_the_calculator_refuses_before_any_basis(monkeypatch):
    monkeypatch.setattr("jlapw.basis.basis.from_settings", None)
    with pytest.raises(PropertyNotImplementedError, match=r"calculate\(atoms, \[\]\)"):
        jlapw.JLAPW(xc="mbj").get_potential_energy(bulk("Si"))
    with pytest.raises(PropertyNotImplementedError, match="vacuum"):
        jlapw.JLAPW().get_dipole_moment(bulk("Si"))
    with pytest.raises(ValueError, match="model replaces hubbard"):
        jlapw.JLAPW(model=jlapw.Model(), hubbard={"Si": {"shell": "p", "u": 1}}).calculate(bulk("Si"))
    with pytest.raises(ValueError, match="in eV"):
        jlapw.JLAPW(hubbard={"Ni": 6.0})


def test_the_calculator_with_a_charge_and_vector_moments():
    atoms = Atoms("He", cell=[3, 3, 3], pbc=True, magmoms=[[0.6, 0, 0.8]])
    calculator = jlapw.JLAPW(xc="lda", charge=1, precision="fast", kpts=(1, 1, 1), rkmax=4)
    assert np.allclose(calculator.get_magnetic_moment(atoms), [0.6, 0, 0.8], atol=1e-3)
    assert calculator.get_magnetic_moments(atoms).shape == (1, 3)
    assert (calculator.get_number_of_spins(), calculator.get_number_of_electrons()) == (1, 1)
    assert np.isclose(calculator.get_occupation_numbers().sum(), 1)


def test_a_supercell_repeats_the_charge_and_the_starting_matrices():
    crystal = jlapw.Crystal(
        7 * np.eye(3), [[0, 0, 0], [3.5, 0, 0], [0, 3.5, 0]], ["H", "He", "H"], charge=0.5
    )
    start = np.array([0.2, 0.4]).reshape(2, 1, 1, 1)
    model = jlapw.Model(hubbard={"H": jlapw.Hubbard("s", 0.1, occupations=start)})
    basis = supercells.cell_basis(crystal, model, 0.02, {"precision": "fast", "kpts": (1, 1, 1), "rkmax": 3})
    symmetric = supercells.keeps_all_symmetry(crystal, model, basis)
    phonons = supercells.phonopy_of(crystal, model, np.diag((1, 1, 2)), symmetric)
    repeated = supercells.supercell_model(crystal, model, phonons).hubbard["H"].occupations
    assert repeated.ravel().tolist() == [0.2, 0.2, 0.4, 0.4]
    assert supercells.perfect_supercell(crystal, phonons).charge == 1


@pytest.mark.parametrize(
    ("radii", "overlap"), [({}, False), ({"Ni": 2.0}, False), ({"Ni": 2.0, "O": 2.0}, True)]
)
def test_only_the_users_own_spheres_count_as_overlapping(radii, overlap):
    crystal = jlapw.Crystal.from_ase(bulk("NiO", "rocksalt", a=4.17))
    assert given_spheres_overlap(crystal, {"rmt": radii, "clearance": 0.1}) == overlap


def test_equal_components_of_a_dielectric_function_share_a_curve():
    tensor = np.linspace(1, 2, 5)[:, None, None] * np.diag([1 + 1j, 1 + 1j, 2])
    axes = jlapw.plot(OpticalSpectrum(np.linspace(0.1, 0.5, 5), tensor)).axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()][1::2] == ["Im ε, xx = yy", "Im ε, zz"]
