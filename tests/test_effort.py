"""What makes a run cheaper must not change its result: the coarse mesh, lanes, single precision and plain APW."""

import jax
import numpy as np
import pytest
import threadpoolctl
from systems import MODEL, SMALL, TIGHT, rattled_crystal, silicon_crystal

import jlapw
from jlapw.basis import memory
from jlapw.cli import installation
from jlapw.cycle import lanes
from jlapw.cycle.start import inputs_of
from jlapw.cycle.state import carry_of
from jlapw.numerics import products
from jlapw.runtime.blas import one_blas_thread


def test_the_coarse_mesh_sums_smooth_functions_as_the_whole_mesh_does():
    basis = jlapw.Basis.build(silicon_crystal(), kpts=(12, 12, 12), precision="fast")
    points, weights, coarse = jax.device_get((basis.kpoints.points, basis.kpoints.weights, basis.coarse))
    assert np.count_nonzero(coarse.weights) <= len(points) / 4 and abs(coarse.weights.sum() - 1) < 1e-12
    assert (coarse.weights[coarse.nearest] > 0).all()
    for vector in [1, 0, 0], [1, 1, -1], [1, 1, 0]:
        star = np.cos(2 * np.pi * points @ (np.asarray(basis.group.point_group) @ vector).T).mean(axis=1)
        assert abs((coarse.weights - weights) @ star) < 0.01


def test_coarse_first_steps_end_where_whole_ones_do(iron):
    arguments = iron.crystal, iron.model, iron.basis, iron.solver
    is_coarse = []
    jlapw.run(*arguments, progress=lambda state: is_coarse.append(bool(carry_of(state).cold)))
    assert is_coarse[0] and not any(is_coarse[-3:])
    state = jlapw.initial_state(*arguments)
    while not state.converged and state.iterations < 30:
        state = jlapw.scf_step(state)
    assert abs(state.free_energy - iron.free_energy) < 1e-8 and abs(state.moment - iron.moment) < 1e-5
    assert np.allclose(state.eigenvalues[..., :9], iron.eigenvalues[..., :9], rtol=0, atol=1e-5)


def test_a_run_that_is_cut_short_ends_on_the_whole_mesh(iron):
    short = jlapw.Solver(density_tolerance=1e-6, max_iterations=2)
    state = jlapw.scf(iron.crystal, iron.model, iron.basis, short)
    assert not state.converged and len(np.unique(state.eigenvalues[0, :, 4])) == len(state.kweights)


def test_any_number_of_lanes_gives_one_result(iron, monkeypatch):
    monkeypatch.setattr(memory, "cores", lambda: 3)  # 29 points leave a gap in the last round
    assert lanes.lane_count(inputs_of(iron).geometry(), 2) == 3
    state = jlapw.scf(iron.crystal, iron.model, iron.basis, iron.solver)
    assert state.converged and abs(state.free_energy - iron.free_energy) < 1e-9
    assert np.allclose(state.eigenvalues[..., :9], iron.eigenvalues[..., :9], rtol=0, atol=1e-5)


def test_single_precision_leaves_no_trace(rattled):
    double = jlapw.Solver(density_tolerance=1e-6, mixed_precision=False)
    state = jlapw.scf(rattled.crystal, MODEL, rattled.basis, double)
    assert abs(state.free_energy - rattled.free_energy) < 1e-9
    assert np.allclose(jlapw.forces(state), jlapw.forces(rattled), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("batch", "relativity"),
    [
        (1, "scalar"),
        ("all", "scalar"),
        ("all", "spin-orbit"),
        pytest.param(1, "spin-orbit", marks=pytest.mark.long),
    ],
)
def test_no_product_in_single_precision_may_run_as_tf32(relativity, batch):
    crystal, model = rattled_crystal(), jlapw.Model("lda", relativity)
    basis = jlapw.Basis.build(crystal, model=model, **SMALL)
    state = jax.eval_shape(jlapw.initial_state, crystal, model, basis, jlapw.Solver(batch=batch))
    lines = jax.jit(jlapw.scf_step).lower(state).as_text().splitlines()
    single = [line for line in lines if "dot_general" in line and "f32" in line]
    assert single and all("HIGHEST" in line for line in single)


def test_the_installation_check_sees_tf32(monkeypatch):
    assert installation.single_precision_error() < 1e-6
    monkeypatch.setattr(products, "matmul", lambda left, right: jax.lax.reduce_precision(left, 8, 10) @ right)
    assert installation.single_precision_error() > 1e-4


def test_the_slope_matters_little_at_high_l(rattled, tmp_path):
    basis = jlapw.Basis.build(rattled.crystal, **SMALL | {"lmax_lapw": 4})
    assert (rattled.basis.settings.lmax_lapw, basis.settings.keywords()["lmax_lapw"]) == (5, 4)
    state = jlapw.scf(rattled.crystal, MODEL, basis, TIGHT, rattled)
    assert 0 < abs(state.free_energy - rattled.free_energy) < 1e-4
    jlapw.save(tmp_path / "state.h5", state)
    loaded = jlapw.load(tmp_path / "state.h5")
    assert loaded.basis.settings == basis.settings
    assert abs(jlapw.scf_step(loaded).free_energy - state.free_energy) < 1e-8


def test_blas_gets_its_threads_back():
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)  # as two threads might
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == before
