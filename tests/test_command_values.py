"""A number of each command, in its units, against the function behind it or a known value."""

import numpy as np
import pytest
from ase.units import Hartree
from data.write_checkpoints import FLAGS, TINY
from systems import ROOT
from test_checkpoints import ALUMINIUM, LDA, XPS, eos
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.cli import installation

pytestmark = pytest.mark.filterwarnings("ignore:The smearing", "ignore:.*scatter")


@pytest.fixture
def run(command, silicon, iron):  # noqa: F811
    jlapw.save("si.h5", silicon)
    jlapw.save("fe.h5", iron)
    ALUMINIUM.to_ase().write("al.vasp")
    return command


def test_info(run):
    assert run(f"info {ROOT / 'examples' / 'si.cif'}")["volume_angstrom3"] == pytest.approx(5.431**3 / 4)


def test_scf(run):
    state = jlapw.scf(ALUMINIUM, LDA, jlapw.Basis.build(ALUMINIUM, **TINY))
    results = run(f"scf al.vasp {FLAGS}")
    assert results["free_energy_ev"] == pytest.approx(float(state.free_energy) * Hartree, abs=1e-4)


def test_bands(run, silicon):
    at_gamma = np.array(run("bands si.h5 --path GX --points 13")["bands_ev"])[0, 0, :8]
    assert np.allclose(at_gamma, silicon.eigenvalues[0, 0, :8] * Hartree, rtol=0, atol=2e-3)


def test_dos_counts_the_moment(run, iron):
    results = run("dos fe.h5")
    energies, dos = np.array(results["energies_ev"]), np.array(results["dos_per_ev"])
    up, down = np.trapezoid(dos * (energies < results["dos_fermi_energy_ev"]), energies)
    assert up - down == pytest.approx(float(iron.moment), abs=0.15)


def test_optics_has_elks_peak(run):
    results = run("optics si.h5 --optics-kpts 10 10 10")
    assert results["largest_epsilon_imag_at_ev"] == pytest.approx(3.65, abs=0.1)


def test_hyperfine(run, iron):
    fields = run("hyperfine fe.h5")["hyperfine_fields_tesla"]
    assert np.allclose(fields, jlapw.hyperfine_fields(iron), rtol=1e-6) and 20 < np.linalg.norm(fields) < 40


def test_eos(run):
    results = run(f"eos al.vasp {FLAGS} --volumes 5 --volume-range 0.9 1.3")
    assert np.allclose(results["free_energies_ev"], eos(None) * Hartree, rtol=0, atol=1e-3)


def test_xps(run):
    energy = jlapw.binding_energy(ALUMINIUM, LDA, supercell=(1, 1, 1), spin="both", **TINY)
    assert run(XPS)["sites"]["0 Al"]["binding_energy_ev"] == pytest.approx(energy * Hartree, abs=1e-3)


def test_check_finds_a_wrong_figure(run, monkeypatch):
    name, case = next(iter(installation.CASES.items()))
    monkeypatch.setattr(
        installation, "CASES", {name: case, "wrong": case._replace(energy=case.energy + 1e-5)}
    )
    results = run("check")
    assert results["cases"][name]["right"] and not results["passed"]
    assert results["cases"]["wrong"]["energy_error_microhartree"] == pytest.approx(10, abs=0.1)


def test_grid_points(silicon):
    point = jlapw.grid_points(silicon, (2, 3, 4))[1, 2, 3]
    assert np.allclose(point, np.array([1 / 2, 2 / 3, 3 / 4]) @ silicon.crystal.cell)


def test_edges_and_the_stress_at_a_constant_cutoff(run, silicon):
    results = run("bands si.h5 --path GX --points 13 --edges")
    assert 0 < results["gap_ev"] - results["true_gap_ev"] < 0.002 and "masses" not in results["valence_edge"]
    assert np.allclose(results["conduction_edge"]["masses"], [0.19, 0.19, 0.92], rtol=0.05)
    stress = run("scf si.h5 --forces --constant-cutoff")["stress_gpa"]
    assert np.allclose(stress, jlapw.stress(silicon, constant_cutoff=True) * 29421.0, rtol=0, atol=1e-3)
