"""A hybrid in a slab, in a relaxation, in phonons and on two devices, all for one layer of LiH."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from systems import slope

import jlapw

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:The smearing", "ignore:.*imaginary")]

LAYER = jlapw.Crystal(np.diag([6.0, 6.0, 14.0]), [[0, 0, 0], [0, 0, 3.0]], ["Li", "H"])
SIZES = {"precision": "fast", "kpts": (2, 1, 1), "rkmax": 4.0, "lmax_apw": 4, "lmax_potential": 3}
SIZES |= {"rmt": {"Li": 1.5, "H": 1.2}, "gmax_potential": 8.0, "symmetry": False}
TOLERANCES = {"density_tolerance": 1e-6, "energy_tolerance": 1e-9}
SOLVER = jlapw.Solver(**TOLERANCES)
STRETCH = np.array([[0, 0, -0.5], [0, 0, 0.5]])


def model_in(field=0.0):
    return jlapw.Model("hse06", smearing=jlapw.FermiDirac(0.01), dipole_correction=True, electric_field=field)


def solved(solver=SOLVER):
    return jlapw.scf(LAYER, model_in(), jlapw.Basis.build(LAYER, model=model_in(), **SIZES), solver).check()


@pytest.fixture(scope="module")
def layer():
    return solved()


def near(state, stretch=0.0, field=0.0):
    crystal = state.crystal.moved(state.crystal.positions + stretch * STRETCH)
    return jlapw.scf(crystal, model_in(field), state.basis, SOLVER, state).check()


def test_the_dipole_of_a_slab_is_the_slope_in_the_field(layer):
    by_field = slope(lambda h: float(near(layer, field=h).free_energy), 5e-4)
    assert abs(by_field) > 0.5 and jlapw.dipole_moment(layer)[2] == pytest.approx(-by_field, rel=2e-3)


def test_a_relaxation_ends_at_the_minimum_of_the_energy():
    result = jlapw.relax(LAYER, model_in(), SOLVER, force_tolerance=1e-4, **SIZES)
    assert result.converged and abs(result.crystal.positions - LAYER.positions).max() > 0.01
    assert abs(slope(lambda h: float(near(result.state, h).free_energy), 5e-3)) < 2e-4


def test_phonons_by_response_and_by_displacements_have_the_curvature_of_the_energy(layer):
    ends = sum(float(near(layer, h).free_energy) for h in (0.02, -0.02))
    curvature = (ends - 2 * float(layer.free_energy)) / 0.02**2
    phonons = jlapw.phonons(LAYER, model_in(), layer.basis, SOLVER)
    assert STRETCH.ravel() @ phonons.force_constants @ STRETCH.ravel() == pytest.approx(curvature, rel=0.01)
    dispersion = jlapw.phonon_dispersion(
        LAYER, model_in(), (1, 1, 1), solver=SOLVER, splitting=False, **SIZES
    )
    reduced_mass = 1822.888 / np.sum(1 / np.array(LAYER.masses))
    assert dispersion.frequencies.max() == pytest.approx(np.sqrt(curvature / reduced_mass), rel=0.01)


def test_two_devices_give_the_same_energy_and_forces(layer):
    code = """
import json, jax
jax.config.update("jax_num_cpu_devices", 2)
from test_hybrid_workflows import *
state = solved(jlapw.Solver(devices=jax.devices(), **TOLERANCES))
print(json.dumps([float(state.free_energy), jlapw.forces(state).tolist()]))"""
    job = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, capture_output=True, text=True, timeout=1500
    )
    assert not job.returncode, job.stderr[-3000:]
    energy, forces = json.loads(job.stdout)
    assert energy == pytest.approx(float(layer.free_energy), abs=1e-8)
    assert np.allclose(forces, jlapw.forces(layer), rtol=0, atol=1e-6)
