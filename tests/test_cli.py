import json
import subprocess
import sys
import time

import ase.io
import pytest
from ase.constraints import FixAtoms
from systems import ROOT

SILICON = ROOT / "examples" / "si.cif"
QUICK = "--kpts", "2", "2", "2", "--precision", "fast"


def command(*arguments):
    return [sys.executable, "-m", "jlapw", *map(str, arguments)]


def jlapw(*arguments):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600)


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    whole = jlapw("scf", SILICON, *QUICK, "--json")
    results = json.loads(whole.stdout)
    assert (
        whole.returncode == 0
        and results["converged"]
        and whole.stderr.count("step ") == results["iterations"]
    )

    path = tmp_path / "si.h5"
    with subprocess.Popen(
        command("scf", SILICON, *QUICK, "--save", path), stdout=subprocess.DEVNULL
    ) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert jlapw("scf", SILICON, *QUICK, "--save", path).returncode == 2
    assert (
        "another structure or model"
        in jlapw("scf", SILICON, "--xc", "lda", "--save", path, "--resume").stderr
    )
    resumed = json.loads(jlapw("scf", SILICON, *QUICK, "--save", path, "--resume", "--json").stdout)
    assert abs(resumed["free_energy_ev"] - results["free_energy_ev"]) < 3e-5


def test_no_convergence_has_its_own_exit_code_and_no_energy():
    outcome = jlapw("scf", SILICON, *QUICK, "--max-iterations", "2", "--json")
    results = json.loads(outcome.stdout)
    assert outcome.returncode == 3 and results["converged"] is False and results["free_energy_ev"] is None


@pytest.mark.long
def test_relaxation_writes_the_structure(tmp_path):
    atoms = ase.io.read(SILICON)
    perfect = atoms.get_distance(0, 1, mic=True)
    atoms.positions[1] += 0.02 * atoms.get_distance(0, 1, mic=True, vector=True)
    atoms.set_constraint(FixAtoms([0]))
    atoms.write(tmp_path / "POSCAR")
    outcome = jlapw(
        "relax", tmp_path / "POSCAR", *QUICK, "--xc", "lda", "--output", tmp_path / "out.xyz", "--json"
    )
    assert outcome.returncode == 0, outcome.stderr
    assert abs(ase.io.read(tmp_path / "out.xyz").get_distance(0, 1, mic=True) - perfect) < 2e-3
    assert ase.io.read(tmp_path / "out.xyz").constraints[0].index.tolist() == [0]


def test_info_answers_for_a_job_that_would_be_refused(tmp_path):
    ase.Atoms("He", cell=[150] * 3, pbc=True).write(tmp_path / "POSCAR")
    outcome = jlapw("info", tmp_path / "POSCAR")
    assert (
        outcome.returncode == 0
        and "matrices of order about" in outcome.stdout
        and "Lower rkmax" in outcome.stdout
    )


def test_local_orbitals_and_energy_shifts_come_from_flags_or_a_file(tmp_path):
    (tmp_path / "run.toml").write_text(
        'local_orbitals = {Si = "sd"}\nenergy_shifts_ev = {Si = {d = 2.7211386}}'
    )
    for options in (
        ("--config", tmp_path / "run.toml"),
        ("--local-orbitals", "Si=s,d", "--energy-shifts-ev", "Si=d:2.7211386"),
    ):
        basis = json.loads(jlapw("info", SILICON, *options, "--json").stdout)["basis"]
        assert basis["local_orbitals"] == {"Si": ["s", "d"]}
        assert basis["energy_shifts"]["Si"] == pytest.approx({"d": 0.1})


def test_the_installation_check_passes_on_a_cpu():
    outcome = jlapw("check", "--json")
    assert outcome.returncode == 0 and json.loads(outcome.stdout)["passed"], outcome.stdout


def test_options_come_from_a_file_and_flags_override_it(tmp_path):
    (tmp_path / "run.toml").write_text(
        "kpts = [3, 3, 3]\nrkmax = 6\nsymmetry = false\n[rmt_bohr]\nSi = 2.0\n"
    )
    basis = json.loads(
        jlapw("info", SILICON, "--config", tmp_path / "run.toml", "--rkmax", "6.5", "--json").stdout
    )["basis"]
    assert (basis["kpts"], basis["rkmax"], basis["rmt"], basis["symmetry"]) == (
        [3, 3, 3],
        6.5,
        {"Si": 2.0},
        False,
    )
    (tmp_path / "run.toml").write_text("kpoints = [3, 3, 3]")
    outcome = jlapw("info", SILICON, "--config", tmp_path / "run.toml")
    assert outcome.returncode == 2 and "'kpts'" in outcome.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("missing.cif",), "missing.cif"),
        ((SILICON, "--kpt", "4"), "--kpts"),
        ((SILICON, "--rmt-bohr", "Si=3"), "overlap"),
        ((SILICON, "--spin"), "--moments"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(arguments, message):
    outcome = jlapw("scf", *arguments)
    assert outcome.returncode == 2 and message in outcome.stderr and "Traceback" not in outcome.stderr
