"""The checkpoint of the workflows, on one atom of aluminium in a tiny basis."""

import json
import shutil
import warnings
from contextlib import nullcontext, suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree
from data.write_checkpoints import CARBONYL, FLAGS, SCALES, TINY, mine
from systems import ROOT
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.runtime.modules import replaced
from jlapw.workflows.jobs import checkpoint
from jlapw.workflows.jobs.checkpoint import checkpointed
from jlapw.workflows.jobs.problem import Problem

ALUMINIUM = jlapw.Crystal.from_ase(bulk("Al", a=4.05))
HYDROGEN = jlapw.Crystal(np.diag([5, 5, 6]), [[0, 0, 0]], ["H"], [1.0])
AT_GAMMA = TINY | {"kpts": (1, 1, 1)}
LDA = jlapw.Model("lda")
COUPLED = jlapw.Model("lda", "spin-orbit", spin=True)
XPS = f"xps al.vasp --supercell 1 1 1 --hole-spin both {FLAGS}"
XAS = f"xas al.vasp --supercell 1 1 1 --span-ev 5 {FLAGS}"

pytestmark = pytest.mark.filterwarnings("ignore:The smearing", "ignore:.*scatter", "ignore:.*imaginary")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def basis():
    return jlapw.Basis.build(ALUMINIUM, **TINY)


@pytest.fixture
def runs(monkeypatch):
    """The steps of each run. The job is interrupted after a step if its function `stop` says so."""

    class Runs(list):
        stop = staticmethod(lambda: False)

    counts = Runs()

    def run(*arguments, progress):
        def counted(state):
            counts[-1] += 1
            if progress:
                progress(state)
            if counts.stop():
                raise KeyboardInterrupt

        counts.append(0)
        return jlapw.run(*arguments, progress=counted)

    monkeypatch.setattr(checkpoint, "run", run)
    return counts


def files():
    return sorted(path.name for path in Path().iterdir())


def copy_from(release):
    shutil.copytree(ROOT / "tests" / "data" / "checkpoints" / release, ".", dirs_exist_ok=True)


def eos(path, **keywords):
    return jlapw.equation_of_state(ALUMINIUM, LDA, scales=SCALES, checkpoint=path, **TINY | keywords).energies


def converge(path, model=LDA):
    result = jlapw.converge(ALUMINIUM, model, tolerance=1, checkpoint=path, **TINY)
    return result.meshes.values + result.cutoffs.values


def phonons(path):
    result = jlapw.phonon_dispersion(ALUMINIUM, LDA, (2, 1, 1), mesh=(4, 4, 4), checkpoint=path, **TINY)
    return result.frequencies


def anisotropy(path, method="force-theorem"):
    return jlapw.magnetic_anisotropy(HYDROGEN, COUPLED, method=method, checkpoint=path, **AT_GAMMA)


def xps(path):
    from jlapw.workflows.core_holes.binding_energy import binding_energies

    return binding_energies(
        ALUMINIUM, LDA, [0], "1s", supercell=(1, 1, 1), spin="both", checkpoint=path, **TINY
    )


@pytest.mark.parametrize(
    "job, killed_in",
    [
        (eos, 2),
        (xps, 3),
        pytest.param(converge, 2, marks=pytest.mark.long),
        pytest.param(phonons, 2, marks=pytest.mark.long),
        pytest.param(
            lambda path: anisotropy(path, "self-consistent"), 1, marks=pytest.mark.long, id="anisotropy"
        ),
    ],
)
def test_a_job_goes_on_inside_the_run_in_which_it_was_killed(runs, job, killed_in):
    right = job(None)
    whole = list(runs)
    runs.clear()
    runs.stop = lambda: len(runs) == killed_in and runs[-1] == whole[killed_in - 1] - 1
    with pytest.raises(KeyboardInterrupt):
        job("job.json")
    runs.clear()
    runs.stop = lambda: False
    assert np.allclose(job("job.json"), right, rtol=0, atol=2e-6)
    assert len(runs) == len(whole) - killed_in + 1 and runs[0] < whole[killed_in - 1]
    assert files() == ["job.json"]


def opened(basis, model=LDA, crystal=ALUMINIUM, workflow="eos", place="job.json"):
    return checkpointed(place, Problem(workflow, crystal, model, jlapw.Solver(), basis))


def test_a_second_job_is_refused_while_the_first_lives(basis):
    with opened(basis) as store:
        with pytest.raises(BlockingIOError, match="Another job"), opened(basis):
            pass
        store.add("first", np.ones(1))
    with opened(basis) as store:
        assert list(store.done) == ["first"]
    assert files() == ["job.json"]


def test_a_refusal_names_what_differs(basis):
    with opened(basis) as store:
        store.add("first", np.ones(1))
    others = {
        "crystal.cell": {"crystal": ALUMINIUM.strained(1e-9 * np.eye(3))},
        "model.smearing.width": {"model": jlapw.Model("lda", smearing=jlapw.FermiDirac(0.002))},
        "workflow": {"workflow": "phonons"},
    }
    for name, other in others.items():
        with pytest.raises(ValueError, match=f"differs in {name}"), opened(basis, **other):
            pass
    for text in "{}", "[1]", '{"format_version": 2, "done": {}}', "\0":
        Path("job.json").write_text(text)
        with pytest.raises(ValueError, match="damaged"), opened(basis):
            pass
    Path("job.json").write_text('{"format_version": 3}')
    with pytest.raises(ValueError, match="upgrade"), opened(basis):
        pass


def functional(tail, calls_out=False):
    """It differs from LDA only for s above 0.35."""

    def own(density, sigma):
        s2 = (sigma[0] + 2 * sigma[1] + sigma[2]) / (38.3 * density.sum() ** (8 / 3))
        if calls_out:
            s2 = jax.pure_callback(lambda x: tail * x, jax.ShapeDtypeStruct((), float), s2) / 0.1
        return jlapw.LDA()(density, sigma) * (1 + (0.1 if calls_out else tail) * jnp.maximum(s2 - 0.125, 0))

    return jlapw.Model(own)


def term(threshold, strength=1.0, atom=0):
    """It vanishes on the sample numbers, which are below 1."""

    class Wall(jlapw.Term):
        strength: float
        atom: int

        def energy(self, electrons):
            return self.strength * jnp.maximum(electrons.sphere_charges[self.atom] - threshold, 0) ** 2

    return jlapw.Model("lda", terms=(Wall(strength, atom),))


@pytest.mark.filterwarnings("ignore:.*only by some values")
@pytest.mark.parametrize(
    "same, other",
    [
        (lambda: functional(0.05), lambda: functional(0.1)),
        (lambda: functional(0.05, calls_out=True), lambda: functional(0.1, calls_out=True)),
        (lambda: term(11), lambda: term(12)),
        (lambda: term(11), lambda: term(11, strength=2.0)),
    ],
)
def test_a_users_code_counts_by_all_that_it_computes(basis, same, other):
    with opened(basis, same()) as store:
        store.add("first", np.ones(1))
    with opened(basis, same()) as store:
        assert store.done
    with pytest.raises(ValueError, match="differs in code"), opened(basis, other()):
        pass


def test_a_stored_state_knows_a_users_code_too(basis):
    state = jlapw.run(ALUMINIUM, LDA, basis, progress=False)
    jlapw.save("xc.h5", replaced(state, model=functional(0.05)))
    jlapw.save("term.h5", replaced(state, model=term(11)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jlapw.load("xc.h5", xc=functional(0.05).xc)
        jlapw.load("term.h5", terms=term(11, strength=0.0).terms)
    with pytest.raises(ValueError, match="another functional"):
        jlapw.load("xc.h5", xc=functional(0.1).xc)
    with pytest.warns(UserWarning, match="code of the terms differs"):
        jlapw.load("term.h5", terms=term(12).terms)


def test_a_checkpoint_that_cannot_be_written_costs_no_result(monkeypatch):
    right = eos(None)

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(UserWarning, match="no room for job.json"):
        assert np.array_equal(eos("job.json"), right)
    assert not files()


def test_a_first_run_that_is_out_of_steps_goes_on_or_gives_way(runs):
    right = eos(None)
    steps = runs[0]
    for other in {}, {"rkmax": 4.6}:
        with pytest.raises(jlapw.CalculationError):
            eos("eos.json", solver=jlapw.Solver(max_iterations=4), **other)
        runs.clear()
        with pytest.warns(UserWarning, match="this job replaces") if other else nullcontext():
            assert np.allclose(eos("eos.json"), right, rtol=0, atol=1e-5)
        assert runs[0] == steps if other else runs[0] < steps
        assert files() == ["eos.json"] and "tentative" not in Path("eos.json").read_text()
        Path("eos.json").unlink()


@pytest.mark.parametrize("release", ["ed7304f", "4c62bb6"])
def test_the_checkpoints_of_earlier_releases_go_on(runs, release):
    right = eos(None)
    copy_from(release)
    runs.clear()
    stored = json.loads(Path("anisotropy.json").read_text())["done"]
    assert anisotropy("anisotropy.json")[1] == stored["[1.0, 0.0, 0.0]"] - stored["[0.0, 0.0, 1.0]"]
    resumed = phonons("phonons.json")
    assert not runs
    with pytest.raises(ValueError, match="not of this crystal"):
        eos("eos.json", rkmax=4.6)
    for _ in range(2):
        assert np.allclose(eos("eos.json"), right, rtol=0, atol=1e-5) and len(runs) == 3
    assert "eos.json.state.h5" not in files()
    assert np.allclose(resumed, phonons(None), rtol=0, atol=1e-5)


def test_a_job_of_the_first_release_keeps_the_defaults_that_it_began_with(runs):
    copy_from("ed7304f")
    runs.stop = lambda: True
    copper = jlapw.Crystal.from_ase(bulk("Cu", a=3.6))
    curve = jlapw.equation_of_state(copper, LDA, scales=SCALES, kpts=(2, 2, 2), checkpoint="defaults.json")
    assert float(curve.volume / copper.volume) == pytest.approx(1.1, abs=0.02)


def test_an_earlier_job_keeps_the_whole_cutoff_of_its_short_bond(runs):
    copy_from("4c62bb6")
    runs.stop = lambda: True
    for _ in range(2):
        curve = jlapw.equation_of_state(
            CARBONYL, LDA, scales=SCALES, kpts=(1, 1, 1), checkpoint="short-bond.json"
        )
        assert float(curve.volume / CARBONYL.volume) == pytest.approx(1.1, abs=0.02)
    assert jlapw.Basis.build(CARBONYL, kpts=(1, 1, 1)).settings.rkmax == 6.75


def test_earlier_scans_go_on_and_warn_of_code_that_they_cannot_know(runs, monkeypatch):
    copy_from("4c62bb6")
    announced = []

    def stop(line):
        announced.append(line)
        raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        jlapw.converge(ALUMINIUM, LDA, tolerance=1, checkpoint="converge.json", announce=stop, **TINY)
    with pytest.warns(UserWarning, match="only by some values"), suppress(KeyboardInterrupt):
        jlapw.converge(ALUMINIUM, jlapw.Model(mine), checkpoint="functional.json", announce=stop, **TINY)
    assert len(announced) == 2 and not any("(2, 2, 2)" in line for line in announced)


def test_earlier_core_spectra_go_on_from_their_own_states_alone(runs, command, basis):  # noqa: F811
    copy_from("4c62bb6")
    energy = command(f"{XPS} --save xps.json --resume")["sites"]["0 Al"]["binding_energy_ev"]
    assert energy == json.loads(Path("xps.json").read_text())["done"]["atom 0"][0] * Hartree
    onset = command(f"{XAS} --save xas.json --resume")["onset_ev"]

    # That release could leave another crystal's state under this name.
    shutil.copy("xas-running.json", "mixed.json")
    hole = jlapw.load("xas-running.json.atom0.h5")
    jlapw.save("mixed.json.atom0.h5", replaced(hole, crystal=hole.crystal.strained(0.01 * np.eye(3))))
    assert command(f"{XAS} --save xas-running.json --resume")["onset_ev"] == pytest.approx(onset, abs=0.01)
    assert not runs
    assert command(f"{XAS} --save mixed.json --resume")["onset_ev"] == pytest.approx(onset, abs=0.01)
    assert len(runs) == 2 and not list(Path().glob("*.atom0.h5"))


def test_a_finished_spectrum_is_drawn_with_any_width(runs, command):  # noqa: F811
    ALUMINIUM.to_ase().write("al.vasp")
    command(f"{XAS} --save edge.json")
    for widths in "--width-ev 2", "--resolution-ev 1 --width-growth 0.2":
        runs.clear()
        again = command(f"{XAS} --save edge.json --resume {widths}")
        assert not runs
    assert np.allclose(again["isotropic_mb"], command(f"{XAS} {widths}")["isotropic_mb"], rtol=1e-6)
