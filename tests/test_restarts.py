"""What a restart carries over follows the change. These tests look at the first density, and run no cycle."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jlapw
from jlapw.cycle.state import carry_of
from jlapw.numerics.harmonics import angular_momentum
from jlapw.numerics.spin import PAULI

TINY = {"precision": "fast", "rkmax": 3.0, "lmax_apw": 3, "lmax_potential": 1, "kpts": (1, 1, 1)}
L = angular_momentum(1)[:, 1:, 1:]
Z = np.array([0.0, 0, 1])
TURN = Rotation.random(random_state=1).as_matrix()
# One electron with m = 1 and spin up.
ORDERED = np.kron(np.diag([1, 0]), (L[2] @ L[2] + L[2]) / 2)[None]


def start(axis=Z, cell=None, initial=None, occupations=None, spin=True):
    crystal = jlapw.Crystal(5 * np.eye(3) if cell is None else cell, [[0, 0, 0]], ["B"], [1])
    hubbard = {"B": jlapw.Hubbard("p", 0.2, occupations=occupations)}
    model = jlapw.Model("lda", "spin-orbit", spin=spin, axis=axis if spin else None, hubbard=hubbard)
    basis = jlapw.Basis.build(crystal, model=model, rmt={"B": 2.0}, symmetry=False, **TINY)
    return jlapw.initial_state(crystal, model, basis, initial=initial)


def spin_and_orbit(state):
    n = np.asarray(state.occupation_matrices["B"][0]).reshape(2, 3, 2, 3)
    return np.einsum("ist,tmsm->i", PAULI[1:], n).real, np.einsum("imn,snsm->i", L, n).real


@pytest.fixture(scope="module")
def ordered():
    state = start(occupations=ORDERED)
    assert np.allclose(spin_and_orbit(state), [Z, Z])
    return state


@pytest.mark.parametrize(
    "axis, turn",
    [(Z, np.eye(3)), ((1, 0, 0), np.eye(3)), (-Z, np.eye(3)), (TURN @ Z, TURN), (TURN[:, 1], -TURN)],
)
def test_both_moments_follow_an_equivalent_axis(ordered, axis, turn):
    assert np.allclose(spin_and_orbit(start(axis, 5 * turn.T, ordered)), [axis, axis])


def test_the_spin_follows_a_small_turn_of_the_axis(ordered):
    axis = np.array([np.sin(0.1), 0, np.cos(0.1)])
    assert np.allclose(spin_and_orbit(start(axis, initial=ordered)), [axis, Z])


@pytest.mark.parametrize("axis, cell", [(np.ones(3), None), (Z, [[5, 0, 0], [5, 5, 0], [0, 0, 5]])])
def test_an_unrelated_axis_or_setting_starts_afresh(ordered, axis, cell):
    state = start(axis, cell, ordered)
    spin, orbit = spin_and_orbit(state)
    assert np.allclose(np.cross(spin, axis), 0) and spin @ axis > 0.3 and np.allclose(orbit, 0)
    assert carry_of(state).cold


def test_matrices_without_magnetism_do_not_start_a_magnetic_run():
    assert np.allclose(spin_and_orbit(start(initial=start(spin=False))), [Z, 0 * Z])


def test_given_matrices_across_the_axis_are_named():
    with pytest.warns(UserWarning, match="along the axis"):
        start((1, 0, 0), occupations=ORDERED)


def test_each_atom_keeps_its_matrices_under_another_key():
    crystal = jlapw.Crystal(6 * np.eye(3), [[0, 0, 0], [3, 3, 3]], ["H", "H"], labels=["H1", "H2"])
    basis = jlapw.Basis.build(crystal, **TINY)
    one = jlapw.Model("lda", hubbard={"H2": jlapw.Hubbard("s", 0.1, occupations=[[[[0.2]]]])})
    both = jlapw.Model("lda", hubbard={"H": jlapw.Hubbard("s", 0.1)})
    state = jlapw.initial_state(crystal, both, basis, initial=jlapw.initial_state(crystal, one, basis))
    assert np.allclose(state.occupation_matrices["H"].ravel(), [0.5, 0.2])


@pytest.mark.long
def test_a_collapsed_moment_returns_in_another_problem():
    crystal = jlapw.Crystal(7 * np.eye(3), [[0, 0, 0]], ["H"], [1])
    basis = jlapw.Basis.build(crystal, **TINY)
    hot, cold = (jlapw.Model("lda", smearing=jlapw.FermiDirac(width), spin=True) for width in (0.04, 0.002))
    collapsed = jlapw.scf(crystal, hot, jlapw.Basis.build(crystal, bands=12, **TINY))
    assert abs(collapsed.moment) < 1e-3
    moments = [jlapw.initial_state(crystal, model, basis, initial=collapsed).density for model in (hot, cold)]
    same, other = (abs(each.spheres[0] - each.spheres[1]).max() for each in moments)
    assert same < 1e-3 < other


@pytest.mark.long
def test_nickel_oxide_has_one_energy_along_equivalent_axes():
    crystal = jlapw.Crystal(3.94 * (1 - np.eye(3)), [[0, 0, 0], [3.94, 0, 0]], ["Ni", "O"], [2, 0])
    states = []
    for axis in Z, (1, 0, 0):
        model = jlapw.Model(
            "lda", "spin-orbit", spin=True, axis=axis, hubbard={"Ni": jlapw.Hubbard("d", 0.22, 0.033)}
        )
        basis = jlapw.Basis.build(crystal, model=model, kpts=(2, 2, 2), precision="fast")
        states.append(jlapw.scf(crystal, model, basis, initial=states[0] if states else None).check())
    assert states[1].free_energy == pytest.approx(float(states[0].free_energy), abs=2e-6)
    assert states[1].spin_moments[0, 0] == pytest.approx(1.70, abs=0.02)
