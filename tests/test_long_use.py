"""What a process must survive: many runs, threads, forks, containers and JAX's own switches."""

import copy
import gc
import itertools
import os
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from ase.build import bulk
from data.write_checkpoints import TINY
from test_checkpoints import ALUMINIUM, LDA
from test_lost_work import python

import jlapw
from jlapw.basis import memory
from jlapw.cycle import lanes
from jlapw.cycle.start import inputs_of
from jlapw.numerics import factorisations
from jlapw.runtime import jax_internals, machine
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.modules import Module
from jlapw.runtime.programs import Program

pytestmark = pytest.mark.filterwarnings("ignore:The smearing")


@pytest.fixture(scope="module")
def basis():
    return jlapw.Basis.build(ALUMINIUM, **TINY)


def growth(action, settling):
    """Of the arrays that are alive, in three calls after the first ones."""
    counts = []
    for calls in settling, 3:
        for _ in range(calls):
            action()
        gc.collect()
        counts.append(len(jax.live_arrays()))
    return counts[1] - counts[0]


def test_runs_and_forces_leave_no_array_behind(rattled):
    def run():
        crystal = jlapw.Crystal.from_ase(bulk("Al", a=4.05))
        jlapw.scf(crystal, LDA, jlapw.Basis.build(crystal, **TINY))
        jlapw.forces(rattled)

    assert growth(run, 2) <= 0


@pytest.mark.long
def test_frames_and_gradients_leave_no_array_behind(basis):
    atoms = bulk("Al", a=4.05)
    atoms.calc = jlapw.JLAPW(xc="lda", **TINY)

    def frame():
        atoms.translate([1e-3, 0, 0])
        atoms.get_forces()
        jax.grad(jlapw.energy)(ALUMINIUM, LDA, basis)

    assert growth(frame, 10) <= 0


@pytest.mark.parametrize("twin", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_equal_and_is_freed(twin):
    crystal = twin(ALUMINIUM)
    assert eqx.tree_equal(crystal, ALUMINIUM)
    with pytest.raises(AttributeError):
        crystal.cell = None
    reference = weakref.ref(crystal)
    del crystal
    gc.collect()
    assert reference() is None


def test_every_module_of_ours_has_that_base():
    for name in jlapw.__all__:
        getattr(jlapw, name)
    direct = [kind for kind in eqx.Module.__subclasses__() if kind.__module__.startswith("jlapw")]
    assert direct == [Module]


def test_a_forked_worker_works_or_says_why_not(tmp_path):
    code = f"""
import multiprocessing, jlapw
from ase.build import bulk
def volume(): return round(float(jlapw.Crystal.from_ase(bulk("Al", a=4.05)).volume))
def build(): jlapw.Basis.build(crystal, **{TINY})
def solve(): jlapw.scf(crystal, model, basis)
def in_fork(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(function).get(100))
        except RuntimeError as error:
            print("spawn" in str(error))
in_fork(volume)
crystal, model = jlapw.Crystal.from_ase(bulk("Al")), jlapw.Model("lda")
basis = jlapw.Basis.build(crystal, **{TINY})
for function in volume, build, solve:
    in_fork(function)"""
    assert python(code, tmp_path).stdout.split() == ["112", "True", "True", "True"]


def blas_threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}


def test_blas_has_its_threads_back_whichever_thread_leaves_last():
    def set_threads(count):
        threadpoolctl.threadpool_limits(count, "blas")
        with threadpoolctl.threadpool_limits(None):  # lets other threads change it
            pass

    def inside(entered, leave):
        with one_blas_thread():
            entered.set()
            leave.wait(60)
            return blas_threads()

    before = max(blas_threads())
    set_threads(2)
    try:
        with ThreadPoolExecutor(2) as pool:
            jobs = []
            for _ in range(2):
                entered, leave = threading.Event(), threading.Event()
                jobs.append((pool.submit(inside, entered, leave), leave))
                entered.wait(60)
            for job, leave in jobs:
                leave.set()
                assert job.result() == {1}
            assert blas_threads() == {2}
            with threadpoolctl.threadpool_limits(1, "blas"):  # while those threads are still alive
                assert blas_threads() == {1}
    finally:
        set_threads(before)


def test_lanes_have_the_callers_settings(basis, monkeypatch):
    monkeypatch.setattr(memory, "cores", lambda: 2)
    geometry = inputs_of(jlapw.initial_state(ALUMINIUM, LDA, basis)).geometry()
    seen = {}

    def stage(_, data):
        seen[threading.get_ident()] = jax.numpy_rank_promotion.value, np.geterr()["under"]
        return data

    with jax.numpy_rank_promotion("warn"), np.errstate(under="warn"):
        lanes.map_lanes(stage, geometry, np.ones((1, len(basis.kpoints.weights))))
    assert list(seen.values()) == [("warn", "warn")] * 2


@Program
def logarithms(x):
    return jax.lax.map(lambda y: jnp.log(2 * y) + 1, x)


def test_debug_nans_names_the_operation():
    with jax.debug_nans(True):
        assert logarithms(np.array([0.5, 0.5])).tolist() == [1, 1]
        with pytest.raises(FloatingPointError, match="nan.*log"):
            logarithms(np.array([0.5, -0.5]))


def test_debug_nans_finds_nothing_in_a_sound_run(basis):
    plain = float(jlapw.scf(ALUMINIUM, LDA, basis).free_energy)
    with jax.debug_nans(True):
        assert jlapw.scf(ALUMINIUM, LDA, basis).free_energy == pytest.approx(plain, abs=1e-9)


def test_lapack_is_bound_whatever_the_default_device(monkeypatch):
    platforms = []
    monkeypatch.setattr(
        jax.stages.Traced, "lower", lambda _, lowering_platforms: platforms.extend(lowering_platforms)
    )
    jax_internals.initialise_lapack.__wrapped__()
    assert platforms == ["cpu"]


@pytest.mark.parametrize(
    "own, files, allowed",
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        (
            "3:cpu,cpuacct:/job",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(own, files, allowed, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    assert machine.cores() == allowed


def test_no_factorisation_is_given_nan_and_none_hides_it(monkeypatch, request):
    # An earlier trace would not be watched, and these must serve no later test.
    for clear in jax.clear_caches, factorisations._traced.cache_clear:
        clear()
        request.addfinalizer(clear)
    given = []

    def watched(factorise):
        def call(matrix, **keywords):
            jax.debug.callback(lambda x: given.append(np.isfinite(x).all()), matrix)
            return factorise(matrix, **keywords)

        return call

    for module, name in (jax.lax.linalg, "cholesky"), (jax.lax.linalg, "lu"), (jnp.linalg, "eigh"):
        monkeypatch.setattr(module, name, watched(getattr(module, name)))
    for bad, place in itertools.product([np.nan, np.inf], [(0, 0), (12, 1)]):
        matrix = np.eye(13) + 0.1
        matrix[place] = matrix[place[::-1]] = bad
        assert np.isnan(factorisations.eigh(matrix)[0]).all()
        assert np.isnan(factorisations.solve_definite(matrix, np.eye(13))).all()
        factorisations.lu_solver(matrix)
    jax.effects_barrier()
    assert given == [True] * 12
