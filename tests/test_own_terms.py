"""What `jlapw.Term` promises beyond its derivatives, which test_term_derivatives.py has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import FCC

import jlapw
from jlapw.basis.basis import basis_arrays
from jlapw.cycle.state import state_geometry
from jlapw.properties.fields.real_space import _values
from jlapw.runtime import keys, programs
from jlapw.system.model import spin_axis
from jlapw.terms.catalogue import terms_of
from jlapw.terms.electrons import OfDensity

SCALE = 1.0


class Penalty(jlapw.Term):
    atoms: tuple[int, ...]
    strength: float = 1

    def energy(self, electrons):
        return SCALE * self.strength * jnp.sum((electrons.sphere_charges[np.array(self.atoms)] - 1) ** 2)


class Any(jlapw.Term):
    function: object

    def energy(self, electrons):
        return self.function(electrons)


PAIR = jlapw.Crystal(4.0 * FCC, [[0, 0, 0], [2.0] * 3], ["H", "H"])


def model_with(term, **keywords):
    return jlapw.Model("lda", terms=[term], **keywords)


def start(term, symmetry=True, **keywords):
    model = model_with(term, **keywords)
    basis = jlapw.Basis.build(
        PAIR, model=model, kpts=(1, 1, 1), precision="fast", rkmax=3.0, symmetry=symmetry
    )
    return jlapw.initial_state(PAIR, model, basis)


def test_floats_are_parameters_and_integers_are_structure():
    first, second, other = (model_with(Penalty(*each)) for each in (([0], 1), ((0,), 0.5), ((1,), 1)))
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(other)
    assert [(x.dtype, x.weak_type) for x in jax.tree.leaves(first.terms)] == [(np.float64, False)]
    assert jax.grad(lambda model: model.terms[0].strength ** 2)(first).terms[0].strength == 2


def test_a_program_with_a_term_is_keyed_by_its_code_and_dropped_when_that_changes(monkeypatch):
    model, basis = (
        model_with(Penalty((0,))),
        jlapw.Basis.build(PAIR, kpts=(1, 1, 1), precision="fast", rkmax=3.0),
    )
    with pytest.raises(keys.Unkeyable):
        keys.description(model, [])  # without a basis, the shapes that the term reads are unknown

    def key(term):
        keys.look_again()
        return keys.description((basis_arrays(basis), model_with(term)), [])

    first = key(Penalty((0,)))
    assert first == key(Penalty((0,), 3.0)) != key(Penalty((1,)))
    assert key(Any(lambda e: e.density[:, :50].sum())) != key(Any(lambda e: e.density[:, :60].sum()))
    assert key(Any(lambda e: e.nuclear_charges[0])) != key(Any(lambda e: e.sphere_charges[0]))
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    assert key(Penalty((0,))) != first
    cleared = []
    monkeypatch.setattr(programs, "clear", lambda: cleared.append("programs"))
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append("jax"))
    monkeypatch.setattr(programs, "_computations", {})
    for scale, strength, expected in (1.0, 1.0, []), (1.0, 3.0, []), (2.0, 3.0, ["programs", "jax"]):
        monkeypatch.setitem(globals(), "SCALE", scale)
        terms_of(model_with(Penalty((0,), strength)))[0].require(PAIR, model, basis)
        assert cleared == expected


@pytest.mark.long
def test_a_changed_global_changes_the_energy(monkeypatch):
    state = start(Penalty((0, 1), 0.1))
    before = jlapw.energy(PAIR, model_with(Penalty((0, 1), 0.2)), state.basis)
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert jlapw.energy(PAIR, state.model, state.basis) == pytest.approx(float(before), abs=1e-9)


def test_a_term_that_breaks_the_symmetry_is_flagged_and_the_points_are_where_they_say():
    state = start(Penalty((0, 1)))
    assert state.status == jlapw.Status.NOT_CONVERGED

    @jax.jit
    def checks(state):
        geometry = state_geometry(state)
        electrons = OfDensity(geometry, state.density, spin_axis(state.model))
        wave = jnp.cos(2 * np.pi * electrons.points @ jnp.linalg.inv(electrons.cell)[:, 0])
        status = terms_of(model_with(Penalty((0,))))[0].status(geometry, state.density)
        return status, electrons.weights @ wave**2, electrons.points, electrons.density[0]

    status, square, points, density = checks(state)
    assert status == jlapw.Status.BROKEN_SYMMETRY
    assert square == pytest.approx(float(PAIR.volume) / 2, rel=1e-4)
    grid = state.basis.waves.grid
    in_spheres = np.arange(0, len(points) - np.prod(grid), 997)
    between = len(points) - np.prod(grid) + np.ravel_multi_index([n * 5 // 8 for n in grid], grid)
    chosen = np.append(in_spheres[np.linalg.norm(points[in_spheres] - 2, axis=1) < 1], between)
    expected = _values(state, state.density, np.asarray(points)[chosen])[0]
    assert len(chosen) > 5 and np.allclose(np.asarray(density)[chosen], expected, rtol=1e-6)


def test_a_term_that_breaks_the_symmetry_in_any_way_is_flagged():
    state = start(Penalty((0, 1)))
    geometry = state_geometry(state)
    first_charge = float(geometry.charges(state.density)[0][0, 0])

    def is_flagged(*functions):
        (terms,) = terms_of(jlapw.Model("lda", terms=[Any(function) for function in functions]))
        return jax.jit(type(terms).status)(terms, geometry, state.density) == jlapw.Status.BROKEN_SYMMETRY

    def pressure(electrons):
        return abs(jnp.linalg.det(electrons.cell))

    def load(electrons):
        return 1e-3 * jnp.linalg.norm(electrons.cell[2])

    assert not is_flagged(pressure, lambda e: e.weights @ e.density[0] ** 2)
    assert is_flagged(pressure, load)
    assert is_flagged(lambda e: jnp.maximum(e.sphere_charges[0] - 1.2 * first_charge, 0) ** 2)
    assert is_flagged(lambda e: e.sphere_charges.sum() + 0.005 * e.sphere_charges[0])


def reading(function, **keywords):
    return lambda: start(Any(function), **keywords)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: jlapw.Model(terms=Penalty((0,))), "give a tuple"),
        (lambda: jlapw.Model(terms=[Penalty]), "instances"),
        (reading(lambda e: e.sphere_charges), "one real number"),
        (reading(lambda e: None), "returns nothing"),
        (reading(lambda e: e.occupation_matrices("3d").sum()), '"s", "p"'),
        (reading(lambda e: e.density_matrix("s", cells=[0.5, 0, 0]).sum()), "three integers"),
        (reading(lambda e: e.density_matrix("s").sum()), "symmetry=False"),
        (reading(lambda e: e.density_matrix("s").sum(), relativity="spin-orbit"), "collinear"),
        (lambda: jlapw.phonon_dispersion(PAIR, model_with(Penalty((0,))), supercell=(2, 2, 2)), "supercell"),
        (
            lambda: jlapw.JLAPW(**jlapw.JLAPW(terms=[Penalty((0,))]).todict()).calculate(PAIR.to_ase()),
            "no code",
        ),
    ],
)
def test_input_that_makes_no_sense(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
