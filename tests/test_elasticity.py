"""Second derivatives from the moves that symmetry leaves independent, and their commands."""

import numpy as np
import pytest
from ase.build import bulk
from systems import MODEL, TIGHT, slope
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.workflows.vibrations import hessians
from jlapw.workflows.vibrations.independent_moves import Action, linear_response, plan_moves

pytestmark = pytest.mark.filterwarnings("ignore:The smearing", "ignore:The Berry phase")
CRYSTALS = {
    "diamond": (bulk("Si"), 2),
    "cubic cell": (bulk("Si", cubic=True), 4),
    "wurtzite": (bulk("AlN", "wurtzite", 3.13, c=5.02, u=0.381), 7),
    "turned hcp": (bulk("Mg"), 4),
}
CRYSTALS["turned hcp"][0].rotate(37, (1, 2, 3), rotate_cell=True)


@pytest.mark.parametrize("name", CRYSTALS)
def test_a_few_moves_determine_any_symmetric_hessian(name):
    atoms, most = CRYSTALS[name]
    basis = jlapw.Basis.build(jlapw.Crystal.from_ase(atoms), precision="fast")
    action = Action.of(basis)
    units = np.eye(3 * len(atoms) + 6)
    matrices = np.array([action.images(unit) for unit in units]).transpose(1, 2, 0)
    hessian = np.mean(matrices @ np.random.default_rng(1).normal(size=units.shape) @ matrices.mT, axis=0)
    tasks = plan_moves(action, basis, units)
    assert all(action.keeping(move)[task.subgroup].all() for task in tasks for move in task.moves)
    moves = np.array([move for task in tasks for move in task.moves])
    found = linear_response(action, moves, np.array([action.images(hessian @ move) for move in moves]))
    assert np.allclose(found, hessian, rtol=0, atol=1e-8) and len(moves) <= most


def test_the_commands_give_the_slopes_of_stress_and_forces(command, rattled):  # noqa: F811
    jlapw.save("alp.h5", rattled)

    def at(crystal):
        return jlapw.scf(crystal, MODEL, rattled.basis, TIGHT, rattled)

    shear = np.array([[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]])
    sheared = slope(lambda h: jlapw.stress(at(rattled.crystal.strained(h * shear))), 2e-3) * 29421.0
    clamped = np.array(command("elastic alp.h5 --save moves.json")["clamped_gpa"])
    assert np.allclose(clamped[[0, 3, 5], 5], sheared[[0, 1, 0], [0, 2, 1]], rtol=0, atol=0.3)
    frequencies = jlapw.phonons(rattled.crystal, MODEL, rattled.basis).frequencies * 6579.684
    assert np.allclose(command("gamma-phonons alp.h5")["frequencies_thz"][3:], frequencies[3:], rtol=1e-3)


def test_a_job_goes_on_from_its_finished_moves(rattled, tmp_path, monkeypatch):
    arguments = rattled.crystal, MODEL, rattled.basis
    lines = []

    def announce(line):
        if line == "move 4 of 6" and line not in lines:
            lines.append(line)
            raise KeyboardInterrupt
        lines.append(line)

    monkeypatch.setattr(hessians, "_elastic_response", lambda _, move: 8 * move)
    with pytest.raises(KeyboardInterrupt):
        jlapw.phonons(*arguments, announce=announce, checkpoint=tmp_path / "moves.json")
    result = jlapw.phonons(*arguments, announce=announce, checkpoint=tmp_path / "moves.json")
    assert [int(line.split()[1]) for line in lines if line.startswith("move")] == [1, 2, 3, 4, 4, 5, 6]
    assert np.allclose(result.force_constants, 2 * np.eye(6))


def test_the_piezoelectric_tensor_is_the_slope_of_the_polarisation(command):  # noqa: F811
    """Against a sheared and relaxed crystal. A shear xy changes no volume, and carries no P_z along."""
    crystal = jlapw.Crystal.from_ase(bulk("AlP", "zincblende", 5.46))
    crystal.to_ase().write("alp.vasp")
    results = command("piezoelectric alp.vasp --kpts 3 3 3 --precision fast --rmt-bohr Al=2 --rmt-bohr P=2")
    relaxed, clamped = (np.array(results[f"{name}_c_per_m2"]) for name in ("piezoelectric_tensor", "clamped"))
    shear = np.array([[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]])
    keywords = {"kpts": (3, 3, 3), "precision": "fast", "rmt": {"Al": 2, "P": 2}}
    direct = jlapw.piezoelectric_tensor(crystal, jlapw.Model(), jlapw.Basis.build(crystal, **keywords))
    assert np.allclose(direct.relaxed * 57.2148, relaxed, rtol=0, atol=1e-3)
    basis = jlapw.Basis.build(crystal.strained(1e-4 * shear), **keywords)

    def dipole(h, relaxes):
        strained = crystal.strained(h * shear)
        strained = jlapw.equilibrium(strained, jlapw.Model(), basis) if relaxes else strained
        return jlapw.polarisation(jlapw.scf(strained, jlapw.Model(), basis))[2] * strained.volume

    for tensor, relaxes in (relaxed, True), (clamped, False):
        turns = (dipole(0.005, relaxes) - dipole(-0.005, relaxes)) / crystal.cell[0, 2]
        expected = (turns - np.round(turns)) * crystal.cell[0, 2] / crystal.volume / 0.01 * 57.2148
        assert np.allclose(tensor, expected * np.eye(3, 6, 3), rtol=0, atol=0.01)
    assert abs(relaxed - clamped).max() > 0.3


def test_a_centre_of_inversion_or_a_metal_needs_no_run(silicon):
    assert not np.any(jlapw.piezoelectric_tensor(silicon.crystal, silicon.model, silicon.basis))
    aluminium = jlapw.Crystal.from_ase(bulk("Al"))
    with pytest.raises(ValueError, match="is a metal"):
        jlapw.piezoelectric_tensor(aluminium, MODEL, jlapw.Basis.build(aluminium, kpts=(2, 2, 2)))


@pytest.mark.long
def test_symmetry_changes_no_constant():
    crystal = jlapw.Crystal.from_ase(bulk("AlP", "zincblende", 5.46))
    bases = [jlapw.Basis.build(crystal, kpts=(2, 2, 2), precision="fast", symmetry=x) for x in (True, False)]
    for workflow in jlapw.elastic_constants, jlapw.phonons, jlapw.piezoelectric_tensor:
        few, every = (workflow(crystal, MODEL, basis) for basis in bases)
        for part in (-1,) if workflow is jlapw.phonons else (0, 1):
            assert np.allclose(few[part], every[part], rtol=0, atol=5e-3 * abs(every[-1]).max())
