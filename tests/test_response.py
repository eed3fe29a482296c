import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import MODEL, TIGHT, slope

import jlapw
from jlapw.cycle.state import carry_of
from jlapw.derivatives.watch import watch

DIRECTION = np.array([[0.2, 0, 0], [-0.6, 0.5, 0.6]])


def test_the_default_gradient_of_the_energy_is_exact(rattled):
    crystal = rattled.crystal
    gradient = jax.grad(jlapw.energy)(crystal, MODEL, rattled.basis, TIGHT)
    difference = slope(
        lambda h: jlapw.energy(crystal.moved(crystal.positions + h * DIRECTION), MODEL, rattled.basis, TIGHT),
        1e-3,
    )
    assert abs(np.sum(gradient.positions * DIRECTION) - difference) < 2e-7  # the frozen one misses by 4e-6
    by_strain = slope(
        lambda h: jlapw.energy(crystal.strained(h * np.eye(3)), MODEL, rattled.basis, TIGHT), 1e-4
    )
    assert (
        abs(np.sum(gradient.cell * crystal.cell) + np.sum(gradient.positions * crystal.positions) - by_strain)
        < 5e-6
    )  # and this by 9e-5
    assert np.allclose(-gradient.positions, jlapw.forces(rattled, response=True), rtol=0, atol=1e-10)


@pytest.mark.parametrize("response", [False, True])
def test_a_loop_can_start_each_run_from_the_last(rattled, response):
    crystal = rattled.crystal.moved(rattled.crystal.positions + 1e-3 * DIRECTION)
    arguments = crystal, MODEL, rattled.basis, TIGHT
    (value, state), gradient = jax.value_and_grad(jlapw.energy, has_aux=True)(
        *arguments, initial=rattled, response=response, return_state=True
    )
    afresh, expected = jax.value_and_grad(jlapw.energy)(*arguments, response=response)
    assert state.converged and state.iterations < rattled.iterations and state.free_energy == value
    assert abs(value - afresh) < 1e-9 and np.allclose(
        gradient.positions, expected.positions, rtol=0, atol=1e-6
    )
    assert jlapw.energy(*arguments, state, return_state=True)[1].iterations <= 3


def test_the_gradient_of_the_energy_is_refused_if_its_response_is_cut_short(rattled):
    short = jlapw.Solver(density_tolerance=1e-6, max_iterations=2)
    state = jlapw.State(rattled.crystal, MODEL, rattled.basis, short, carry_of(rattled))
    with pytest.raises(jlapw.CalculationError, match="response.*did not converge"):
        jlapw.forces(state, response=True)


def test_outputs_follow_positions_cell_and_model(rattled):
    def inputs(x):
        crystal = rattled.crystal.moved(rattled.crystal.positions + x * DIRECTION).strained(
            0.1 * x * jnp.eye(3)
        )
        return (
            crystal,
            jlapw.Model(jlapw.PBE(0.804 + x), smearing=jlapw.FermiDirac(0.01 + 0.01 * x)),
            rattled.basis,
            TIGHT,
        )

    def outputs(x):
        state = jlapw.scf(*inputs(x))
        results = state.eigenvalues[0, 1, :6], state.fermi_energy, state.sphere_charges, state.density.waves
        return (*results, jlapw.field_gradients(state), jlapw.forces(state))

    tangents = jax.jvp(outputs, (0.0,), (1.0,))[1]
    for tangent, plus, minus in zip(tangents, outputs(1e-3), outputs(-1e-3)):
        assert np.allclose(tangent, (plus - minus) / 2e-3, rtol=0, atol=1e-3 * abs(tangent).max())


@pytest.mark.long
def test_the_hessian_is_the_slope_of_the_forces(rattled):
    crystal = rattled.crystal
    hessian = jax.hessian(lambda x: jlapw.energy(crystal.moved(x), MODEL, rattled.basis, TIGHT))(
        crystal.positions
    )
    difference = slope(
        lambda h: jlapw.forces(
            jlapw.scf(crystal.moved(crystal.positions + h * DIRECTION), MODEL, rattled.basis, TIGHT)
        ),
        2e-3,
    )
    assert np.allclose(
        np.tensordot(hessian, DIRECTION), -difference, rtol=0, atol=1e-3 * abs(difference).max()
    )


def of_iron(iron, solver=TIGHT, weights=(1.0, 0.0)):
    """A mix of the moment and of the density along z^2, so that one compiled reverse pass serves both."""

    def output(strain):
        state = jlapw.scf(iron.crystal.strained(strain * jnp.eye(3)), iron.model, iron.basis, solver)
        return weights[0] * state.moment + weights[1] * state.density.spheres[0, 0, 6, -1]

    return output


@pytest.mark.long
def test_reverse_mode_in_a_magnetic_metal_and_its_failures(iron, monkeypatch):
    with warnings.catch_warnings(
        action="error", category=RuntimeWarning
    ):  # its wide smearing gets a UserWarning
        gradient = jax.grad(of_iron(iron))(0.0)
    assert np.isclose(gradient, slope(of_iron(iron), 3e-4), rtol=1e-3)

    with pytest.warns(RuntimeWarning, match="symmetry=False"):  # not invariant in a cubic crystal
        jax.grad(of_iron(iron, weights=(0.0, 1.0)))(0.0)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert np.isnan(
            jax.grad(of_iron(iron, jlapw.Solver(max_iterations=12, response_tolerance=1e-14)))(0.0)
        )

    unconverged = jax.grad(of_iron(iron, jlapw.Solver(max_iterations=3)))
    with pytest.raises(jlapw.CalculationError):
        unconverged(0.0)
    # As under jit, where it cannot raise, but with the programs that are already compiled.
    monkeypatch.setattr("jlapw.derivatives.differentiable.raise_if_failed", lambda status: None)
    with warnings.catch_warnings(action="ignore"):
        assert np.isnan(unconverged(0.0))


def test_a_direction_that_breaks_the_symmetry_and_a_failed_solve_are_refused(silicon):
    def change(strain, solver):
        def gap(x):
            return jlapw.band_gap(
                jlapw.scf(silicon.crystal.strained(x * strain), silicon.model, silicon.basis, solver)
            )

        return jax.jvp(gap, (0.0,), (1.0,))[1], slope(gap, 1e-3) if np.allclose(strain, np.eye(3)) else None

    assert np.isclose(*change(np.eye(3), TIGHT), rtol=1e-3)
    with pytest.raises(jlapw.CalculationError, match="symmetry=False"):
        change(np.diag([1.0, 0, 0]), TIGHT)
    with pytest.raises(jlapw.CalculationError, match="response.*did not converge"):
        change(np.eye(3), jlapw.Solver(max_iterations=8, response_tolerance=1e-12))


def test_batched_tangents_and_cotangents_are_watched():
    def watched(reverse):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], watch(dx[0], lambda t: t[1] > 0, "seen", reverse=reverse)))
        return identity

    for jacobian, reverse in (jax.jacfwd, False), (jax.jacrev, True):
        with pytest.warns(RuntimeWarning, match="seen"):
            assert np.array_equal(jacobian(watched(reverse))(jnp.ones(2)), np.eye(2))
        with warnings.catch_warnings(action="error"):
            jacobian(watched(not reverse))(jnp.ones(2))
            assert np.array_equal(jax.jit(jacobian(watched(reverse)))(jnp.ones(2)), np.eye(2))


def test_a_second_derivative_of_scf_is_refused(silicon):
    def level(x):
        return jlapw.scf(silicon.crystal.strained(x * jnp.eye(3)), silicon.model, silicon.basis).fermi_energy

    with pytest.raises(NotImplementedError, match="finite differences"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(level)), 0.0)


def test_force_constants_and_elastic_constants_match_finite_differences(rattled):
    crystal = rattled.crystal

    def at(moved):
        return jlapw.scf(moved, MODEL, rattled.basis, TIGHT)

    frequencies, modes, constants = jlapw.phonons(crystal, MODEL, rattled.basis, TIGHT)
    move = modes[-1] / np.sqrt(np.array(crystal.masses)[:, None] * 1822.888)
    restoring = slope(lambda h: jlapw.forces(at(crystal.moved(crystal.positions + h * move))), 0.5)
    assert frequencies[-1] ** 2 == pytest.approx(-float(np.sum(restoring * move)), rel=5e-3)
    difference = slope(
        lambda h: jlapw.forces(at(crystal.moved(crystal.positions + h * DIRECTION))), 2e-3
    ).ravel()
    assert np.allclose(constants @ DIRECTION.ravel(), -difference, rtol=0, atol=5e-3 * abs(difference).max())
    elastic = jlapw.elastic_constants(crystal, MODEL, rattled.basis, TIGHT)
    stretched = slope(lambda h: jlapw.stress(at(crystal.strained(np.diag([h, 0, 0])))), 1e-3)
    assert np.allclose(elastic.clamped[:3, 0], np.diag(stretched), rtol=5e-3)
