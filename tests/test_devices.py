import json
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from systems import MODEL, ROOT, SMALL, rattled_crystal

import jlapw


@pytest.fixture(scope="module")
def on_one_device():
    crystal = rattled_crystal()
    basis = jlapw.Basis.build(crystal, **SMALL | {"kpts": (5, 1, 1)})
    state = jlapw.scf(crystal, MODEL, basis, jlapw.Solver(density_tolerance=1e-7))
    return state.free_energy, jlapw.forces(state)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


@pytest.mark.parametrize("hosts", [pytest.param(1, marks=pytest.mark.long), 2])
def test_two_devices_give_the_result_of_one(on_one_device, hosts):
    port = free_port()
    arguments = [[]] if hosts == 1 else [[port, "0"], [port, "1"]]
    script = [sys.executable, ROOT / "tests" / "sharded_run.py"]
    processes = [subprocess.Popen(script + extra, stdout=subprocess.PIPE, text=True) for extra in arguments]
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        devices, energy, gradient = json.loads(output.split("RESULT")[1].splitlines()[0])
        assert devices == 2 and abs(energy - on_one_device[0]) < 1e-9
        assert np.allclose(
            gradient, -on_one_device[1], rtol=0, atol=1e-5 if hosts == 1 else 1e-7
        )  # one has the response


@pytest.mark.long
def test_a_state_on_two_hosts_is_saved_and_resumed(tmp_path):
    script = [sys.executable, ROOT / "tests" / "sharded_storage.py", free_port()]
    processes = [subprocess.Popen([*script, r, tmp_path], stdout=subprocess.PIPE, text=True) for r in "01"]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    expected = json.loads((ROOT / "tests" / "data" / "format-1.json").read_text())["standing"]["energy"]
    for output in outputs:
        outcome = json.loads(output.split("RESULT")[1].splitlines()[0])
        assert outcome["split"] and outcome["same"] and "overwrite=True" in outcome["refusal"]
        assert abs(outcome["energy"] - expected) < 1e-7
    assert [path.name for path in tmp_path.iterdir()] == ["spread.h5"]


@pytest.mark.parametrize(
    "function",
    [lambda *x: jlapw.scf(*x).free_energy, lambda *x: jax.grad(jlapw.energy)(*x).positions],
    ids=["scf", "gradient"],
)
def test_lowers_for_cuda_with_no_host_callback(function):
    crystal = rattled_crystal()
    leaves, structure = jax.tree.flatten((crystal, MODEL, jlapw.Basis.build(crystal, **SMALL)))
    exported = jax.export.export(
        jax.jit(lambda *x: function(*jax.tree.unflatten(structure, x))), platforms=["cuda"]
    )(*leaves)
    calls = " ".join(set(re.findall(r"custom_call @(\S+?)\(", exported.mlir_module())))
    assert "cusolver" in calls and "callback" not in calls and "lapack" not in calls


def test_one_kpoint_spread_over_two_devices_gives_the_result_of_one():
    output = subprocess.check_output(
        [sys.executable, ROOT / "tests" / "spread_run.py"], text=True, timeout=900
    )
    pieces, (energy, force), (spread_energy, spread_force) = json.loads(output.splitlines()[-1])
    assert pieces == 2 and abs(spread_energy - energy) < 1e-9
    assert np.allclose(spread_force, force, rtol=0, atol=1e-7)


def test_one_chosen_device_does_the_work():
    code = """
import jax, jlapw
crystal = jlapw.Crystal([[3.8, 0, 0], [0, 3.8, 0], [0, 0, 3.8]], [[0, 0, 0]], ["H"])
basis = jlapw.Basis.build(crystal, kpts=(1, 1, 1), precision="fast", lmax_apw=4, lmax_potential=3)
state = jlapw.initial_state(crystal, jlapw.Model("lda"), basis, jlapw.Solver(devices=jax.devices()[1:]))
from jlapw.cycle.state import carry_of
assert all(leaf.devices() == {jax.devices()[1]} for leaf in jax.tree.leaves(carry_of(state)))
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    with pytest.raises(ValueError, match="distinct devices"):
        jlapw.Solver(devices=[0, 1])


@pytest.mark.long
@pytest.mark.parametrize("points", [1, 3])
def test_blocks_of_waves_on_two_devices_give_the_result_of_one(points):
    code = f"""
import jax, jlapw
from ase.build import bulk
from jlapw.potential.wave_blocks import WaveBlocks
atoms = bulk("Si", cubic=True) * (2, 1, 1)
atoms.rattle(0.03, seed=0)
crystal = jlapw.Crystal.from_ase(atoms)
basis = jlapw.Basis.build(crystal, kpts=(1, 1, {points}), precision="fast", rkmax=4, lmax_apw=4, lmax_potential=3)
solvers = (jlapw.Solver(density_tolerance=1e-7, devices=devices) for devices in (None, jax.devices()))
one, two = (jlapw.scf(crystal, jlapw.Model("lda"), basis, solver) for solver in solvers)
from jlapw.cycle.start import inputs_of
inputs = inputs_of(two)
assert isinstance(inputs.geometry().expansion, WaveBlocks) and inputs.schedule.splits_kpoints == ({points} == 1)
assert abs(float(one.free_energy) - float(two.free_energy)) < 1e-9
assert abs(jax.device_get(jlapw.forces(one)) - jax.device_get(jlapw.forces(two))).max() < 1e-6
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
