import equinox as eqx
import jax
import numpy as np
import pytest
from ase.units import Hartree
from systems import (
    ELK,
    MODEL,
    SMALL,
    TIGHT,
    converge,
    elk_case,
    energy_near,
    rattled_crystal,
    silicon_crystal,
    slope,
)

import jlapw
from jlapw.cycle.state import carry_of
from jlapw.density.shells import Occupations
from jlapw.potential.field import Field
from jlapw.runtime.modules import changed
from jlapw.terms.hubbard import HubbardTerm

COLD = jlapw.FermiDirac(0.002)
SHIFT = np.array([[0, 0, 0], [0.3, 0.5, 0.8]])


def with_u(u, j=0.036749, **keywords):
    return jlapw.Model(smearing=COLD, spin=True, hubbard={"Ni": jlapw.Hubbard("d", u, j, **keywords)})


@pytest.fixture(scope="module")
def nickel_oxide():
    crystal, keywords = elk_case("nio-ferro-u")
    return converge(crystal, with_u(0.220496), TIGHT, **keywords)


def test_nickel_oxide_has_elks_gap(nickel_oxide):
    assert abs(jlapw.band_gap(nickel_oxide) - ELK["nio-ferro-u"]["high"]["gap_on_mesh"]) < 0.1 / Hartree
    up, down = np.linalg.eigvalsh(nickel_oxide.occupation_matrices["Ni"][0])
    assert up.min() > 0.9 and (down > 0.9).sum() == 3 and down[:2].max() < 0.2


@pytest.mark.long
def test_the_gap_has_a_derivative_by_u(nickel_oxide):
    crystal, basis = nickel_oxide.crystal, nickel_oxide.basis
    tangent = jax.grad(lambda u: jlapw.band_gap(jlapw.scf(crystal, with_u(u), basis, TIGHT)))(0.220496)
    difference = slope(
        lambda h: jlapw.band_gap(jlapw.run(crystal, with_u(0.220496 + h), basis, TIGHT, progress=False)), 2e-3
    )
    assert tangent == pytest.approx(float(difference), rel=1e-3)


def test_given_occupations_start_the_cycle(nickel_oxide):
    crystal, basis, given = nickel_oxide.crystal, nickel_oxide.basis, nickel_oxide.occupation_matrices["Ni"]
    start = jlapw.initial_state(crystal, with_u(0.2, occupations=given), basis)
    assert np.allclose(start.occupation_matrices["Ni"], given)
    for wrong, message in (given[:, 0], "shape"), (given * np.eye(5)[0], "symmetry"):
        with pytest.raises(ValueError, match=message):
            jlapw.initial_state(crystal, with_u(0.2, occupations=wrong), basis)


@pytest.mark.parametrize("shell", "pdf")
def test_hubbards_energy_vanishes_for_closed_spin_shells_and_is_dudarevs_without_j(shell):
    def energy(j, matrices):
        term = HubbardTerm("Ni", None, jlapw.Hubbard(shell, 0.3, j))
        return term.energy(None, Field(None, None, {term.name: Occupations.from_reported(matrices)}))

    size = 2 * "spdf".index(shell) + 1
    assert abs(energy(0.05, np.array([[np.eye(size), np.zeros((size, size))]]))) < 1e-12
    noise = np.random.default_rng(0).normal(size=(2, 2 * size, 2 * size))
    matrix = (noise[0] + noise[0].T + 1j * (noise[1] - noise[1].T)) / 10
    assert energy(0.0, matrix[None]) == pytest.approx(0.15 * np.trace(matrix - matrix @ matrix).real)


def test_r2scan_forces_are_the_slope_of_its_energy():
    crystal = rattled_crystal()
    state = converge(crystal, jlapw.Model("r2scan", smearing=MODEL.smearing), TIGHT, **SMALL)
    difference = slope(lambda h: energy_near(state, crystal.moved(crystal.positions + h * SHIFT)), 2e-3)
    assert np.sum(jlapw.forces(state) * SHIFT) == pytest.approx(-difference, abs=1e-5)
    # The radial functions must be solved at the levels of the generalised equation, which dE/d(tau) shifts.
    assert carry_of(state).solution.radial.energies.min() == pytest.approx(
        float(state.eigenvalues.min()), abs=0.02
    )


def test_mbj_opens_silicons_gap_and_has_no_energy():
    state = converge(silicon_crystal(), jlapw.Model("mbj", smearing=COLD), kpts=(6, 6, 6))
    gap = jlapw.band_gap(state, jlapw.band_structure(state, "GX", 15)) * Hartree
    assert gap == pytest.approx(1.17, abs=0.05)  # Tran and Blaha, Phys. Rev. Lett. 102, 226401
    assert "converged" in repr(state)
    for ask in (
        lambda: state.free_energy,
        lambda: jlapw.forces(state),
        lambda: jlapw.energy(state.crystal, state.model, state.basis),
    ):
        with pytest.raises(ValueError, match="no energy"):
            ask()


def polar_layer(height=20, **keywords):
    return jlapw.Crystal(np.diag([6.0, 6, height]), [[0, 0, 0], [0, 0, 3]], ["Li", "H"], **keywords)


def test_a_slab_in_a_field():
    model = jlapw.Model("lda", smearing=COLD, dipole_correction=True, electric_field=0.0)
    state = converge(polar_layer(), model, TIGHT, kpts=(2, 2, 1), precision="fast", rkmax=4.5)
    difference = slope(
        lambda h: energy_near(
            state, model=eqx.tree_at(lambda m: m.electric_field, model, model.electric_field + h)
        ),
        3e-4,
    )
    assert np.allclose(jlapw.dipole_moment(state), [0, 0, -difference], rtol=1e-3, atol=1e-10)
    # The vacuum on each side is flat, at that side's work function.
    levels = jlapw.potential_at(state, [[1.5, 1.5, z] for z in (-6.8, -6.2, 9.3, 9.8)], "electrostatic")[0]
    assert np.allclose(levels - state.fermi_energy, np.repeat(jlapw.work_functions(state), 2), atol=2e-3)


def start(crystal, model, **keywords):
    jlapw.initial_state(
        crystal, model, jlapw.Basis.build(crystal, kpts=(1, 1, 1), precision="fast", **keywords)
    )


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: jlapw.Hubbard("3d", 0.2), "no number"),
        (lambda: jlapw.Hubbard("d", 6.0), "hartree"),
        (lambda: jlapw.Model(hubbard={"Ni": 0.2}), "Hubbard"),
        (lambda: jlapw.Model(electric_field=(0, 0, 0.01)), "one number"),
        (lambda: polar_layer(charge=np.nan), "finite"),
        (lambda: jlapw.Basis.build(polar_layer(charge=4)), "no valence electron"),
        (lambda: start(silicon_crystal(), changed(with_u(0.2), spin=False)), "lacks"),
        (lambda: start(silicon_crystal(), jlapw.Model(dipole_correction=True)), "add vacuum"),
        (lambda: start(polar_layer(charge=1), jlapw.Model(dipole_correction=True)), "charged"),
        (
            lambda: start(
                jlapw.Crystal(np.diag([5, 5, 14]), [[0, 0, 0]], ["He"]), jlapw.Model(electric_field=0.01)
            ),
            "model=model",
        ),
    ],
)
def test_input_that_makes_no_sense(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_neutral_crystal_and_a_plain_model_gain_no_leaf():
    assert len(jax.tree.leaves((silicon_crystal(), jlapw.Model("lda")))) == 3
