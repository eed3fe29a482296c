"""`converge`, with a formula in place of the ground state."""

from types import SimpleNamespace

import numpy as np
import pytest
from ase.units import Hartree
from systems import ROOT, silicon_crystal
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.terms.catalogue import depends_on_start
from jlapw.workflows import convergence


@pytest.fixture
def runs(monkeypatch):
    """The energy of two atoms is 2 (n^-4 + exp(-2 rkmax))."""
    done = []

    def build(crystal, **keywords):
        return SimpleNamespace(settings=convergence.resolve_settings(crystal, **keywords))

    def run(crystal, model, basis, solver, initial, progress):
        done.append(settings := basis.settings)
        assert initial is None or not (depends_on_start(model))
        energy = 2 * (settings.kpts[0] ** -4.0 + np.exp(-2 * settings.rkmax))
        return SimpleNamespace(check=lambda: SimpleNamespace(crystal=crystal, free_energy=energy))

    monkeypatch.setattr(convergence, "Basis", SimpleNamespace(build=build))
    monkeypatch.setattr("jlapw.workflows.jobs.checkpoint.run", run)
    return done


def test_it_chooses_the_first_settings_that_the_next_two_agree_with(runs):
    result = jlapw.converge(silicon_crystal(), jlapw.Model(), tolerance=2e-4, kpts=(4, 4, 4), rkmax=3.5)
    for settings, values, chosen in result.meshes, result.cutoffs:
        assert chosen == len(settings) - 3 > 0 and settings == sorted(settings)
        assert values[chosen] - values[-1] <= 2e-4 < values[chosen - 1] - values[-2]
    assert result.value == pytest.approx(result.kpts[0] ** -4.0 + np.exp(-2 * result.rkmax))
    assert len(runs) == len(result.meshes.values) + len(result.cutoffs.values) - 1
    assert len({each.elements for each in runs}) == 1 and runs[-1].gmax_potential > runs[0].gmax_potential
    assert len(jlapw.plot(result).axes) == 2


def test_a_series_that_does_not_settle_gives_no_result(runs):
    with pytest.warns(UserWarning, match="has not settled"):
        result = jlapw.converge(silicon_crystal(), jlapw.Model(), tolerance=1e-9, max_steps=3)
    assert not result.converged and result.value is result.kpts is result.rkmax is None
    with pytest.warns(UserWarning, match="tests nothing"):
        jlapw.converge(silicon_crystal(), jlapw.Model(), lambda state: np.zeros(3), 1e-3)


def test_a_vacuum_keeps_one_point(runs):
    for cell, tried in ([5, 5, 25], 3), ([20, 20, 20], 1):
        result = jlapw.converge(jlapw.Crystal(np.diag(cell), [[0, 0, 0]], ["Al"]), jlapw.Model(), tolerance=1)
        assert [mesh[2] for mesh in result.meshes.settings] == [1] * tried


def test_a_slab_keeps_the_points_that_it_was_given_across_its_vacuum(runs):
    slab = jlapw.Crystal(np.diag([5, 5, 25]), [[0, 0, 0]], ["Al"])
    meshes = jlapw.converge(slab, jlapw.Model(), tolerance=1, kpts=(2, 2, 2)).meshes.settings
    assert [mesh[2] for mesh in meshes] == [2] * 3 and meshes[2][0] > meshes[1][0] > 2


def test_a_series_ends_with_its_results_where_the_memory_does(runs, monkeypatch):
    monkeypatch.setenv("JLAPW_MEMORY_GB", "0.2")
    with pytest.warns(UserWarning) as caught:
        result = jlapw.converge(silicon_crystal(), jlapw.Model(), tolerance=1e-13, max_steps=100)
    assert "The series ends before" in str(caught[0].message) and len(result.meshes.values) == len(runs) > 1


def test_no_run_of_a_magnet_starts_from_a_coarser_one(runs):
    magnet = jlapw.Crystal(5 * np.eye(3), [[0, 0, 0]], ["Fe"], [2.0])
    assert jlapw.converge(magnet, jlapw.Model(spin=True), tolerance=1).converged and len(runs) == 5


@pytest.mark.parametrize("quantity, message", [("bulk", "Unknown"), ("moments", "spin"), (len, "tolerance")])
def test_bad_input_is_refused_before_any_run(runs, quantity, message):
    with pytest.raises(ValueError, match=message):
        jlapw.converge(silicon_crystal(), jlapw.Model(), quantity)
    assert not runs


def test_the_command_fails_and_then_resumes(runs, command):  # noqa: F811
    line = f"converge {ROOT / 'examples' / 'si.cif'} --kpts 4 4 4 --tolerance 0.005 --save si.json --resume"
    failed = command(f"{line} --max-steps 3")
    assert not failed["converged"] and "value" not in failed and "--max-steps" in failed["error"]
    results = command(line)
    assert len(runs) == len(results["by_kpts"]) + len(results["by_rkmax"]) - 1
    assert results["value"] == pytest.approx(
        (results["kpts"][0] ** -4.0 + np.exp(-2 * results["rkmax"])) * Hartree
    )
    assert results["flags"].startswith("--kpts {} {} {} --rkmax 7.5".format(*results["kpts"]))
