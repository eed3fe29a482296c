"""Commands under full disks, signals, second jobs and bad options."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from data.write_checkpoints import FLAGS
from test_checkpoints import ALUMINIUM, files
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.cli.commands import commands
from jlapw.io.atomic_write import Drafts, replacing
from jlapw.io.save_file import SaveFile

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore:The smearing")


@pytest.fixture
def invoke(command):  # noqa: F811
    """Runs `COMMAND OPTIONS` on aluminium in this process."""
    ALUMINIUM.to_ase().write("al.vasp")

    def invoke(line):
        name, _, options = line.partition(" ")
        return CliRunner().invoke(commands, f"{name} al.vasp {FLAGS} {options}")

    return invoke


def python(code, folder):
    return subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, timeout=600
    )


def test_a_full_disk_loses_no_result_and_leaves_no_scrap(invoke):
    """HDF5 would crash the process, and so this is not run in that of the tests."""
    right = json.loads(invoke("scf").stdout)["free_energy_ev"]
    arguments = f"jlapw scf al.vasp {FLAGS} --save al.h5 --grid al.cube".split()
    code = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
sys.argv = {arguments}
from jlapw.cli.main import main
main()"""
    job = python(code, ".")
    results = json.loads(job.stdout)
    assert job.returncode == 2 and results["free_energy_ev"] == pytest.approx(right, abs=1e-4)
    assert "no room for al.h5" in results["error"] and "no room for al.cube" in results["error"]
    assert files() == ["al.vasp"]


def test_a_failed_plot_keeps_the_numbers_and_the_other_files(invoke, monkeypatch):
    def fail(self, path, **_):
        path.write_text("half")
        raise RuntimeError("no font")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    job = invoke("fermi-surface --plot al.png")
    assert job.exit_code == 2 and json.loads(job.stdout)["sheets"] and "al.png was not written" in job.stderr
    assert files() == ["al.bxsf", "al.vasp"]


WRITER = """
import signal
from pathlib import Path
from jlapw.io.file_sets import write_set
from jlapw.io.save_file import SaveFile

signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup

def pieces():
    yield "half"
    signal.raise_signal({number})

with SaveFile("job.json").claimed():
    write_set({{Path("a"): ["whole"], Path("b"): pieces()}}, True)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_signal_leaves_no_scrap_or_the_next_job_removes_it(tmp_path, monkeypatch, number):
    assert python(WRITER.format(number=int(number)), tmp_path).returncode == -number
    monkeypatch.chdir(tmp_path)
    assert bool(files()) == (number == signal.SIGKILL)
    with SaveFile("job.json").claimed(), replacing("a", False) as first, replacing("b", False) as second:
        first.touch()
        second.touch()
    assert files() == ["a", "b"] and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_the_file_of_a_living_writer_is_no_scrap(tmp_path):
    waiting = Drafts()
    with waiting.collecting(), replacing(tmp_path / "a", True) as temporary:
        temporary.write_text("first")
    with replacing(tmp_path / "a", True) as temporary:
        temporary.write_text("second")
    waiting.publish()
    waiting.discard()
    assert (tmp_path / "a").read_text() == "first" and os.listdir(tmp_path) == ["a"]


def test_sigterm_saves_the_step_that_it_falls_into(invoke):
    invoke("scf")
    code = f"""
import signal, sys
from jlapw.cli.job import Job
from jlapw.cli.main import main
Job.report_step = lambda self, state: state.iterations == 3 and signal.raise_signal(signal.SIGTERM)
sys.argv = {f"jlapw scf al.vasp {FLAGS} --save al.h5".split()}
main()"""
    assert python(code, ".").returncode == -signal.SIGTERM
    assert files() == ["al.h5", "al.vasp"] and jlapw.load("al.h5").iterations == 4


@pytest.mark.parametrize("name", ["scf", "relax", "eos"])
def test_a_second_command_is_refused(invoke, name):
    with SaveFile("job").claimed():
        job = invoke(f"{name} --save job --resume")
    assert "Another job is using job" in str(job.exception) and files() == ["al.vasp"]


def test_resume_keeps_a_state_of_other_settings(invoke):
    first = json.loads(invoke("scf --save al.h5 --resume").stdout)
    again = invoke("scf --save al.h5 --resume --density-tolerance 0.01")
    assert json.loads(again.stdout) == first and "step" not in again.stderr
    with pytest.warns(UserWarning, match="gmax_potential.*kept as al.old.h5"):
        invoke("scf --save al.h5 --resume --gmax-per-bohr 8.01")
    assert jlapw.load("al.old.h5").basis.settings.gmax_potential != 8.01
    assert jlapw.load("al.h5").basis.settings.gmax_potential == 8.01


def test_overwrite_replaces_a_checkpoint_only_once_the_job_runs(invoke):
    Path("job.json").write_text("{}")
    for line in (
        "phonons --path GQ",
        "eos --volume-range 1 2",
        "converge --quantity moments",
        "xps --level 5f",
    ):
        assert isinstance(invoke(f"{line} --save job.json --overwrite").exception, ValueError)
        assert Path("job.json").read_text() == "{}"
    invoke("eos --volumes 4 --volume-range 0.9 1.3 --save job.json --overwrite")
    assert len(json.loads(Path("job.json").read_text())["done"]) == 4


def test_resume_replaces_the_outputs_of_its_killed_self_and_no_others(invoke, monkeypatch):
    def killed(self):
        first = self.files[0]
        if first.path.name == "al.bxsf":
            first.temporary.replace(first.path)
            raise KeyboardInterrupt
        publish(self)

    line = "fermi-surface --save al.h5 --resume --plot al.png"
    publish = Drafts.publish
    with monkeypatch.context() as patch:
        patch.setattr(Drafts, "publish", killed)
        invoke(line)
    assert "al.bxsf" in files() and "al.png" not in files()
    assert isinstance(invoke(f"{line} --fermi-kpts 3 3 3").exception, FileExistsError)
    assert invoke(line).exit_code == 0 and files() == ["al.bxsf", "al.h5", "al.png", "al.vasp"]
    assert isinstance(invoke(line).exception, FileExistsError)


@pytest.mark.parametrize(
    "line, message",
    [
        ("scf --grid a.cube --grid-spacing-angstrom 0.001", "too large"),
        ("scf --grid a.cube --grid-spacing-angstrom inf", "spacing"),
        ("scf --grid a.cube --save a.cube", "both name"),
        ("scf --efg --lmax-potential 1", "lmax_potential"),
        ("scf --save " + "a" * 250, "too long"),
        ("relax --output a.pwi", "cannot write"),
        ("relax --output a.nothing", "cannot write"),
        ("bands --path=", "no point"),
        ("dos --dos-kpts 1000 1000 1000", "k-points"),
        ("dos --width-ev 100", "--width-ev"),
        ("dos --width-ev nan", "NaN"),
        ("optics --optics-bands 5000", "at most"),
        ("optics --optics-bands 1", "Fermi level"),
        ("optics --width-ev nan", "NaN"),
        ("dielectric", "is a metal"),
        ("polarisation", "is a metal"),
        ("hyperfine --moments 1 --lmax-potential 1", "lmax_potential"),
        ("topology", "is a metal"),
        ("topology --band-range 0 0 --height nan", "NaN"),
        ("topology --band-range 0 5000", "at most"),
        ("wannier --band-range 0 5000", "at most"),
        ("wannier --band-range 0 1 --projections Al:sp3", "cannot come from"),
        ("boltztrap --transport-bands 5000", "at most"),
        ("boltztrap --transport-bands 1", "Fermi level"),
        ("fermi-surface --fermi-kpts 200 200 200", "k-points"),
        ("converge --quantity efg --lmax-potential 1", "lmax_potential"),
        ("converge --quantity dielectric", "is a metal"),
        ("phonons --qpts 2 2 2 --path=", "no point"),
        ("phonons --supercell 1 1 1 --splitting", "is a metal"),
        ("phonons --hubbard-ev Al=p,1 --order-orbitals", "one ground state"),
        ("xas --xas-kshift nan 0 0", "NaN"),
        ("xas --core-hole 0,1s,1,both --edge M5", "no 3d electrons"),
        ("xas --core-hole 0,1s,1,both --xas-kpts 200 200 200", "k-points"),
        ("xas --supercell 5 5 5", "too large"),
        ("xps --supercell 5 5 5", "too large"),
        ("xas --core-hole 0,1s --resume", "needs --save"),
    ],
    ids=lambda text: text[:50],
)
def test_bad_options_are_refused_before_the_cycle(invoke, monkeypatch, line, message):
    monkeypatch.setattr("jlapw.cycle.driver.step_by_step", lambda *_: pytest.fail("The cycle has begun."))
    monkeypatch.setenv("JLAPW_MEMORY_GB", "0.2")
    error = invoke(line).exception
    assert isinstance(error, ValueError | OSError) and message in str(error)
    assert files() == ["al.vasp"]


def test_a_hand_off_with_no_room_still_prints_its_ground_state(invoke, monkeypatch):
    def full(*_, **__):
        raise OSError("There is no room")

    right = json.loads(invoke("scf").stdout)["free_energy_ev"]
    monkeypatch.setattr(jlapw, "write_fermi_surface", full)
    job = invoke("fermi-surface")
    assert job.exit_code == 2 and json.loads(job.stdout)["free_energy_ev"] == pytest.approx(right, abs=1e-6)
