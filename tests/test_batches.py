"""Batches, padding and the way of applying H change the cost of a run and not its result."""

import dataclasses
import types

import jax
import numpy as np
import pytest
from serial_depth import serial_depth
from systems import MODEL, ROOT, SMALL, rattled_crystal, silicon_crystal

import jlapw
from jlapw.basis import memory
from jlapw.basis.outline import outline
from jlapw.basis.settings import resolve_settings
from jlapw.basis.variants import rebuilt
from jlapw.cycle import batches
from jlapw.cycle.state import carry_of, state_geometry
from jlapw.density.occupations import fermi_level
from jlapw.hamiltonian.interstitial import box_on_grid
from jlapw.hamiltonian.operator import build_hamiltonian
from jlapw.hamiltonian.plane_wave_part import Outside
from jlapw.hamiltonian.radial_functions import radial_functions
from jlapw.numerics.schedule import Schedule
from jlapw.potential.effective import effective_potential
from jlapw.runtime import machine


def test_batches_give_one_energy_and_one_force():
    """Ten tasks of two spins: a batch of 3 needs padding."""
    crystal = rattled_crystal()
    crystal = jlapw.Crystal(crystal.cell, crystal.positions, crystal.symbols, [0.3, 0])
    model = jlapw.Model("lda", "none", jlapw.FermiDirac(0.01), spin=True)
    basis = jlapw.Basis.build(crystal, **SMALL | {"kpts": (3, 3, 1)})
    one, *others = (
        jlapw.scf(crystal, model, basis, jlapw.Solver(density_tolerance=1e-7, batch=batch))
        for batch in (1, 3, "all")
    )
    for state in others:
        assert abs(state.free_energy - one.free_energy) < 1e-9
        assert np.allclose(jlapw.forces(state), jlapw.forces(one), rtol=0, atol=1e-7)


@pytest.mark.parametrize("tasks", [1, 2, 4, 5, 7, 10])
def test_every_task_runs_once_whatever_the_batch(tasks):
    schedule, data = Schedule(tasks, scratch=100), np.arange(30.0).reshape(2, 5, 3)
    expected = 2 * data + 100 * np.arange(2)[:, None, None] + 1000 * np.arange(5)[:, None]

    def task(shared, spin, k, row):
        return shared * row + 100 * spin + 1000 * k

    assert np.array_equal(schedule.map_tasks(task, 2.0, data), expected)
    assert np.array_equal(schedule.sum_tasks(task, 2.0, data, np.zeros(3)), expected.sum(axis=1))
    assert np.array_equal(schedule.map(lambda x: x**2, data[0], 100 / tasks), data[0] ** 2)
    assert np.array_equal(
        schedule.sum(lambda x: x**2, data[0], np.zeros(3), 100 / tasks), np.sum(data[0] ** 2, 0)
    )


def test_a_batched_step_is_shallow_however_many_kpoints_it_has():
    def depth(crystal, mesh):
        basis = jlapw.Basis.build(crystal, kpts=(mesh,) * 3)
        return serial_depth(
            jlapw.scf_step, jax.eval_shape(jlapw.initial_state, crystal, MODEL, basis, solver)
        )

    solver = jlapw.Solver(batch="all")
    coarse, fine = depth(rattled_crystal(), 3), depth(rattled_crystal(), 6)
    assert coarse == fine
    assert fine["calls"] <= 800 and fine["factorisations"] <= 60 and fine["waits"] <= 1


def test_both_searches_find_one_fermi_level(rattled):
    levels = [fermi_level(rattled.basis, MODEL.smearing, rattled.eigenvalues, wide) for wide in (False, True)]
    assert np.allclose(levels, rattled.fermi_energy, rtol=0, atol=1e-12)


@pytest.mark.parametrize("keywords", [{}, {"kpts": (2, 2, 2)}, {"kpts": (3, 3, 3), "symmetry": True}])
@pytest.mark.filterwarnings("ignore:The k-mesh")
def test_ffts_apply_the_matrices_between_the_spheres(keywords):
    basis = jlapw.Basis.build(silicon_crystal(), **SMALL | keywords)
    state = jlapw.initial_state(silicon_crystal(), MODEL, basis)

    @jax.jit
    def both_ways(state):
        geometry = state_geometry(state)
        potential = effective_potential(geometry, MODEL, state.density)[0]
        matrices = build_hamiltonian(
            geometry, potential, radial_functions(geometry, MODEL.inverse_c, potential, state.density)
        )
        grids = [box_on_grid(basis, box) for box in (matrices.boxes.step, *matrices.boxes.potential)]
        vectors = carry_of(state).solution.bands.vectors[0, 1, :, :5]
        return [
            h.at(0, 1).apply(vectors)
            for h in (matrices, matrices._replace(on_grid=Outside(grids[0], grids[1:], None)))
        ]

    assert np.allclose(*both_ways(state), rtol=0, atol=1e-11)


def test_padding_changes_no_result(silicon):
    basis = silicon.basis
    roomy = jlapw.Basis.build(
        silicon.crystal, **basis.settings.keywords() | {"rkmax": 8.0, "gmax_potential": 13.0}
    )
    padded = rebuilt(silicon.crystal, basis.settings, roomy)
    waves = dataclasses.replace(padded.waves, grid=basis.waves.grid)
    padded = dataclasses.replace(padded, waves=waves, grid_orbits=basis.grid_orbits)
    assert padded.size > basis.size and len(padded.waves.mask) > len(basis.waves.mask)
    state = jlapw.scf(silicon.crystal, silicon.model, padded)
    assert abs(state.free_energy - silicon.free_energy) < 1e-10
    assert np.allclose(state.eigenvalues, silicon.eigenvalues, rtol=0, atol=1e-8)


def test_nothing_of_size_by_size_is_kept(silicon):
    size = silicon.basis.size
    assert all(leaf.shape.count(size) <= 1 for leaf in jax.tree.leaves(silicon))


def test_hydrogen_beside_heavy_atoms_gets_defaults_that_fit():
    (path,) = (ROOT / "tests" / "data").rglob("POSCAR_ammonium_lead_iodide")
    crystal = jlapw.Crystal.from_ase(jlapw.read_structure(path))
    chosen = resolve_settings(crystal)
    product = {element.symbol: element.radius * chosen.k_max for element in chosen.elements}
    assert product["H"] > 3.5 and product["N"] > 5.95 and 9 < product["Pb"] < 11
    assert outline(crystal, chosen).dimensions.peak_bytes() < 3e9


def accelerator(gigabytes, used=0):
    statistics = {"bytes_limit": gigabytes * 1e9, "bytes_in_use": used * 1e9}
    client = types.SimpleNamespace(process_index=lambda: 0)
    return types.SimpleNamespace(
        platform="gpu", device_kind="A100", process_index=0, client=client, memory_stats=lambda: statistics
    )


def test_auto_follows_the_platform_and_its_memory(monkeypatch):
    basis = jlapw.Basis.build(rattled_crystal(), kpts=(8, 8, 8))

    def schedule(device, batch="auto"):
        monkeypatch.setattr(batches, "default_device", lambda: device)
        return batches.schedule_for(basis, jlapw.Solver(batch=batch), 1)

    assert schedule(jax.devices("cpu")[0]) == Schedule()
    assert schedule(accelerator(80)).tasks == len(basis.kpoints.weights)
    assert schedule(accelerator(80, used=79)) == schedule(accelerator(80))
    assert 1 < schedule(accelerator(1)).tasks < len(basis.kpoints.weights)
    with pytest.raises(ValueError, match=r"1.0 GB are on the A100. Lower Solver\(batch=\)"):
        schedule(accelerator(1), "all")
    with pytest.raises(ValueError, match='"auto", "all"'):
        jlapw.Solver(batch=0)


def test_the_limit_of_a_container_or_a_batch_job_counts(tmp_path, monkeypatch):
    dimensions = jlapw.Basis.build(silicon_crystal()).dimensions(1)
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job" / "memory.max").write_text("300000000\n")
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    assert machine.host_memory().bytes == 3e8
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "10")
    assert "Slurm" in memory.shortage(dimensions, jax.devices("cpu"))
    monkeypatch.setenv("JLAPW_MEMORY_GB", "much")
    with pytest.raises(ValueError, match="positive number"):
        machine.host_memory()


@pytest.mark.long
def test_a_batch_serves_the_response_and_the_bands(rattled):
    solver = jlapw.Solver(density_tolerance=1e-6, batch="all")
    batched = jlapw.State(rattled.crystal, rattled.model, rattled.basis, solver, carry_of(rattled))
    exact, frozen = jlapw.forces(batched, response=True), jlapw.forces(rattled)
    assert 1e-7 < abs(exact - frozen).max() < 5e-5
    assert np.allclose(exact, jlapw.forces(rattled, response=True), rtol=0, atol=1e-8)
    bands = [jlapw.band_structure(state, points=3).energies for state in (batched, rattled)]
    assert np.allclose(*bands, rtol=0, atol=1e-10)
