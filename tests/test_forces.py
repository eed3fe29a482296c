import ase.optimize
import jax
import numpy as np
import optax
import pytest
from ase.filters import FrechetCellFilter
from ase.units import Bohr, Hartree
from systems import ELK, FCC, MODEL, SMALL, TIGHT, slope
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.cycle import stages
from jlapw.cycle.kohn_sham import Problem
from jlapw.cycle.loop import step_by_step
from jlapw.cycle.start import run_inputs
from jlapw.cycle.state import carry_of

DIRECTION = np.array([[0.2, 0, 0], [-0.6, 0.5, 0.6]])
STRAIN = np.array([[0.7, 0.2, -0.4], [0.2, -0.1, 0.3], [-0.4, 0.3, 0.5]])
GPA = 1 / 29421


def energy_at(state, crystal):
    return jlapw.energy(crystal, state.model, state.basis, TIGHT)


def test_forces_and_stress_are_the_slopes_of_the_energy(rattled):
    crystal, forces = rattled.crystal, jlapw.forces(rattled)
    by_move = slope(lambda h: energy_at(rattled, crystal.moved(crystal.positions + h * DIRECTION)), 2e-3)
    by_strain = slope(lambda h: energy_at(rattled, crystal.strained(h * STRAIN)), 5e-4) / crystal.volume
    assert abs(by_move) > 1e-3 and abs(np.sum(forces * DIRECTION) + by_move) < 5e-5
    assert abs(np.sum(jlapw.stress(rattled) * STRAIN) - by_strain) < 0.05 * GPA
    assert abs(forces.sum(axis=0)).max() < 2e-5


def test_forces_are_exact_when_radial_functions_and_core_are_held(rattled, monkeypatch):
    crystal, solution = rattled.crystal, carry_of(rattled).solution
    monkeypatch.setattr(
        stages, "problem", lambda *arguments: Problem(*arguments[3:], solution.radial, solution.core)
    )

    def frozen(moved):
        return step_by_step(run_inputs(moved, MODEL, rattled.basis, TIGHT, None)).solution.energies.total

    difference = slope(lambda h: frozen(crystal.moved(crystal.positions + h * DIRECTION)), 1e-3)
    assert abs(np.sum(jlapw.forces(rattled) * DIRECTION) + difference) < 1e-6


def test_a_magnetic_metal_with_symmetry(iron):
    by_strain = (
        slope(lambda h: energy_at(iron, iron.crystal.strained(h * np.eye(3))), 5e-4) / iron.crystal.volume
    )
    assert np.allclose(jlapw.stress(iron), by_strain / 3 * np.eye(3), rtol=0, atol=0.05 * GPA)
    assert abs(jlapw.forces(iron)).max() < 1e-12


def test_forces_agree_with_elk_on_a_reduced_mesh():
    crystal = jlapw.Crystal(5.13 * FCC, [[0, 0, 0], [2.665, 2.615, 2.535]], ["Si", "Si"])
    basis = jlapw.Basis.build(crystal, kpts=(3, 3, 3), rmt={"Si": 2.1})
    gradient = jax.grad(jlapw.energy)(
        crystal, jlapw.Model(smearing=jlapw.FermiDirac(0.001)), basis, response=False
    )
    assert np.allclose(-gradient.positions, ELK["si-displaced-pbe"]["higher"]["forces"], rtol=0, atol=2e-4)


def test_transformations_compose_and_reach_the_model(rattled):
    def energy(crystal, model):
        return jlapw.energy(crystal, model, rattled.basis, TIGHT, response=False)

    crystal = rattled.crystal
    overlapping = crystal.strained(-0.1 * np.eye(3))
    batch = jax.tree.map(lambda *x: np.stack(x), crystal, overlapping)
    values, (by_crystal, by_model) = jax.jit(jax.vmap(jax.value_and_grad(energy, (0, 1)), (0, None)))(
        batch, MODEL
    )
    assert abs(values[0] - rattled.free_energy) < 1e-8
    assert np.allclose(-by_crystal.positions[0], jlapw.forces(rattled), rtol=0, atol=1e-6)
    assert np.isnan(values[1]) and np.isnan(by_crystal.positions[1]).all()

    by_kappa = slope(
        lambda h: energy(crystal, jlapw.Model(jlapw.PBE(0.804 + h), smearing=MODEL.smearing)), 1e-3
    )
    by_width = slope(lambda h: energy(crystal, jlapw.Model(smearing=jlapw.FermiDirac(0.01 + h))), 1e-5)
    assert np.allclose([by_model.xc.kappa[0], by_model.smearing.width[0]], [by_kappa, by_width], rtol=1e-3)

    tangent = jax.jvp(
        lambda h: energy(crystal.moved(crystal.positions + h * DIRECTION), MODEL), (0.0,), (1.0,)
    )[1]
    assert abs(tangent + np.sum(jlapw.forces(rattled) * DIRECTION)) < 1e-9


def test_an_unconverged_run_gives_no_energy_or_force(rattled):
    arguments = rattled.crystal, MODEL, rattled.basis, jlapw.Solver(max_iterations=2)
    for attempt in jlapw.energy, jax.grad(jlapw.energy), lambda *x: jlapw.forces(jlapw.scf(*x)):
        with pytest.raises(jlapw.CalculationError, match="max_iterations"):
            attempt(*arguments)


def test_relaxation_with_a_fixed_atom_can_be_stored_and_resumed(rattled, tmp_path):
    options = {"fixed": [0], "clearance": 0.1} | SMALL
    partial = jlapw.relax(rattled.crystal, MODEL, max_steps=2, **options)
    assert not partial.converged
    jlapw.save(tmp_path / "partial.h5", partial)
    resumed, whole = (
        jlapw.relax(start, MODEL, **options)
        for start in (jlapw.load(tmp_path / "partial.h5"), rattled.crystal)
    )
    assert whole.converged and len(whole.energies) <= 20 and whole.energies[-1] < whole.energies[0]
    assert not whole.crystal.positions[0].any() and abs(jlapw.forces(whole.state)[1]).max() < 2e-4
    assert whole.crystal.fixed == resumed.crystal.fixed == ((True,) * 3, (False,) * 3)
    assert np.allclose(resumed.crystal.positions, whole.crystal.positions, rtol=0, atol=1e-3)

    assert len(
        jlapw.relax(whole, MODEL, force_tolerance=1e-9, max_steps=len(whole.energies) + 1, **options).energies
    ) > len(whole.energies)
    with pytest.raises(ValueError, match="result.crystal"):
        jlapw.relax(whole, MODEL, **options | {"fixed": []})

    descent = jlapw.relax(rattled.crystal, MODEL, optimiser=optax.sgd(2.0), max_steps=3, **options)
    assert descent.energies[2] < descent.energies[1] < descent.energies[0]
    with pytest.raises(ValueError, match="linesearch=None"):
        jlapw.relax(rattled.crystal, MODEL, optimiser=optax.lbfgs())


def test_ase_and_relax_find_the_same_cell(command):  # noqa: F811
    crystal = jlapw.Crystal(3.82 * FCC, [[0, 0, 0]], ["Al"])
    options = {"kpts": (4, 4, 4), "precision": "fast"}
    ours = jlapw.relax(crystal, jlapw.Model("lda", smearing=jlapw.FermiDirac(0.01)), cell=True, **options)
    atoms = crystal.to_ase()
    atoms.calc = jlapw.JLAPW(xc="lda", smearing=0.01 * Hartree, **options)
    assert abs(atoms.get_potential_energy(force_consistent=True) - ours.energies[0] * Hartree) < 1e-5
    assert atoms.get_potential_energy() > atoms.get_potential_energy(force_consistent=True)
    assert ase.optimize.BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=0.003, steps=20)
    assert ours.converged and abs(atoms.get_volume() / Bohr**3 / ours.crystal.volume - 1) < 2e-3
    assert atoms.get_magnetic_moment() == 0 and atoms.get_magnetic_moments().shape == (1,)
    crystal.to_ase().write("al.vasp")
    results = command(
        f"relax al.vasp --cell --xc lda --kpts 4 4 4 --precision fast --smearing-ev {0.01 * Hartree}"
    )
    assert np.linalg.det(results["cell_angstrom"]) == pytest.approx(atoms.get_volume(), rel=2e-3)
