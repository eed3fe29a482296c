"""Constraints and the optimiser, with springs in place of the ground state; and what one run hands to the next."""

from types import SimpleNamespace

import ase.io
import numpy as np
import optax
import pytest
from ase import Atoms
from ase.constraints import FixCom
from ase.neighborlist import primitive_neighbor_list
from systems import FCC, MODEL, SMALL, TIGHT

import jlapw
from jlapw.cli import geometry
from jlapw.runtime.modules import changed
from jlapw.system.status import Status
from jlapw.workflows.geometry import relaxation, sequence
from jlapw.workflows.geometry.constraints import free_moves
from jlapw.workflows.geometry.tracking import given_spheres_overlap

BOND, STIFFNESS = 5.2, 0.02
CELL = 7.2 * np.eye(3) + [[0, 0, 0], [0.3, 0, 0], [0.2, -0.3, 0]]
PLACES = np.vstack([np.zeros(3), FCC / 2]) @ CELL + np.random.default_rng(0).normal(0, 0.1, (4, 3))
FIXED = [[1, 1, 1], [1, 1, 0], [0, 0, 1], [0, 0, 0]]


@pytest.fixture
def springs(monkeypatch):
    class Springs(sequence.Sequence):
        def slope(self):
            return 0.0

        def advance(self, crystal, model, solver, keywords, residual):
            cell, positions = np.array(crystal.cell), np.array(crystal.positions)
            atom, bond, r = primitive_neighbor_list("iDd", [True] * 3, cell, positions, 1.2 * BOND)
            pulls, forces = STIFFNESS * bond * (1 - BOND / r)[:, None], np.zeros(positions.shape)
            np.add.at(forces, atom, pulls)
            state = SimpleNamespace(crystal=crystal, model=model, solver=solver)
            state.basis = SimpleNamespace(reference=SimpleNamespace(cell=0, positions=0))
            state.free_energy = STIFFNESS * np.sum((r - BOND) ** 2) / 4
            state.gradient = forces, bond.T @ pulls / (2 * float(crystal.volume))
            self.state = state
            return state

    monkeypatch.setattr(relaxation, "Sequence", Springs)
    monkeypatch.setattr(sequence, "forces_and_stress", lambda state: state.gradient)


@pytest.mark.parametrize("cell", [False, True])
@pytest.mark.parametrize("axes", ["cartesian", "cell"])
def test_fixed_coordinates_stay_and_the_others_relax(springs, axes, cell):
    carried = {
        "labels": ["A1", "A2", "A2", "A2"],
        "masses": [26, 27, 27, 27],
        "fixed": FIXED,
        "fixed_axes": axes,
    }
    crystal = jlapw.Crystal(CELL, PLACES, ["Al"] * 4, **carried)
    result = jlapw.relax(crystal, MODEL, cell=cell, force_tolerance=1e-6)
    assert result.converged and len(result.energies) < 15
    for name in carried:
        assert getattr(result.crystal, name) == getattr(crystal, name)

    frame, held = CELL if axes == "cell" else np.eye(3), np.array(FIXED, bool)
    deformation = np.linalg.solve(CELL, result.crystal.cell)
    moves = (result.crystal.positions @ np.linalg.inv(deformation) - PLACES) @ np.linalg.inv(frame)
    assert abs(moves[held]).max() < 1e-12 and abs(moves[~held]).min() > 1e-4
    along = result.state.gradient[0] @ (frame @ deformation).T
    assert abs(along[~held]).max() < 1e-5 < abs(along[held]).max()
    assert np.allclose(deformation, np.eye(3)) != cell


def test_atoms_fixed_by_argument_stay_fixed_with_any_optimiser(springs):
    crystal = jlapw.Crystal(CELL, PLACES, ["Al"] * 4, fixed=FIXED, fixed_axes="cell")
    rough = jlapw.relax(crystal, MODEL, fixed=[-1], max_steps=2)
    for start, optimiser in (rough, None), (rough.crystal, None), (rough.crystal, optax.adam(0.01)):
        result = jlapw.relax(start, MODEL, optimiser=optimiser, max_steps=5)
        moves = (result.crystal.positions - PLACES) @ np.linalg.inv(CELL)
        assert ((abs(moves) < 1e-12) == np.array([*FIXED[:3], [1, 1, 1]], bool)).all()
    with pytest.raises(ValueError, match="result.crystal"):
        jlapw.relax(rough, MODEL, fixed=[2])


@pytest.mark.parametrize("name", ["vasp", "extxyz", "aims", "traj", "json"])
@pytest.mark.parametrize("axes", ["cartesian", "cell"])
@pytest.mark.filterwarnings("error:.*may not hold", "ignore:FHI-aims IO")
def test_structure_files_keep_fixed_coordinates(name, axes, tmp_path):
    crystal = jlapw.Crystal(7.2 * np.eye(3)[[1, 2, 0]], PLACES, ["Al"] * 4, fixed=FIXED, fixed_axes=axes)
    geometry._write_structure(tmp_path / "out", name, crystal, {}, False)
    again = jlapw.Crystal.from_ase(ase.io.read(tmp_path / "out", format=name))
    assert np.allclose(free_moves(again), free_moves(crystal))


def test_a_constraint_that_would_be_lost_is_named(tmp_path):
    crystal = jlapw.Crystal(CELL, PLACES, ["Al"] * 4, fixed=FIXED)
    for name in "vasp", "cif":
        with pytest.warns(UserWarning, match="may not hold"):
            geometry._write_structure(tmp_path / name, name, crystal, {}, False)
    with pytest.raises(ValueError, match="cannot honour FixCom"):
        geometry._fixed_by_command(SimpleNamespace(atoms=Atoms("H", cell=CELL, constraint=FixCom())), None)


def test_small_moves_keep_the_settings_and_large_ones_do_not():
    def molecule(bond):
        return jlapw.Crystal(7 * np.eye(3), [[0, 0, 0], [0, 0, bond]], ["N", "N"])

    keywords = {"precision": "fast", "clearance": 0.1, "rkmax": 3}
    basis = jlapw.Basis.build(molecule(2.1), **keywords)

    def wanted(before, bond, status=0, **more):
        state = SimpleNamespace(crystal=molecule(before), basis=basis)
        return sequence.Sequence(state, resumed=True)._wanted(molecule(bond), Status(status), keywords | more)

    assert wanted(2.1, 2.12) is wanted(2.03, 2.17) is wanted(2.2, 2.28) is wanted(2.1, 9.12) is None
    for before in 2.1, 2.3:
        assert wanted(before, 2.35).elements[0].radius == 1.05
    with pytest.warns(UserWarning, match="radii went"):
        squeezed = wanted(1.9, 1.85, Status.SPHERES_OVERLAP, rmt={"N": 0.94})
    assert squeezed.elements[0].radius == 0.83 and squeezed.kpts == basis.settings.kpts

    labelled = changed(molecule(2.1), labels=["N1", "N2"])
    assert given_spheres_overlap(labelled, {"rmt": {"N": 1.0, "N2": 1.2}, "clearance": 0.1})


def test_a_smooth_path_takes_fewer_steps_to_the_same_states(rattled):
    path, steps = sequence.Sequence(rattled, resumed=True), []
    for time in range(1, 5):
        move = 0.01 * np.array([[0, 0, 0], [-time, 0.1 * time**2, 0]])
        crystal = rattled.crystal.moved(rattled.crystal.positions + move)
        last, state = path.state, path.advance(crystal, MODEL, TIGHT, SMALL)
        steps.append(int(state.iterations))
    plain = jlapw.run(crystal, MODEL, rattled.basis, TIGHT, last, progress=False)
    assert state.basis is rattled.basis and steps[-1] <= plain.iterations - 2
    assert abs(state.free_energy - plain.free_energy) < 1e-8
    assert abs(jlapw.forces(state) - jlapw.forces(plain)).max() < 2e-6
