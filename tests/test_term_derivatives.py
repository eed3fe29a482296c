"""Every term's operator, forces and stress against finite differences of its energy, ours and a user's alike.

The slope in a parameter tests the operator: it equals the explicit one only if the bands minimise the energy.
Each case compiles its own programs, so CI takes two that hold most terms together, and `-m long` each term alone.
"""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import energy_near, slope

import jlapw
from jlapw.derivatives.differentiable import gradient
from jlapw.properties.bands.band_structure import bands_at
from jlapw.terms.catalogue import KINDS, terms_of

pytestmark = pytest.mark.filterwarnings("ignore:The smearing")


class Charge(jlapw.Term):
    atom: int
    strength: float

    def energy(self, electrons):
        return (
            self.strength * (electrons.sphere_charges[self.atom] - 0.2) ** 2
            + 0.01 * electrons.moments[0] ** 2
        )


class Anisotropy(jlapw.Term):
    strength: float

    def energy(self, electrons):
        return self.strength * jnp.sum(abs(electrons.occupation_matrices("s")) ** 2)


class Wave(jlapw.Term):
    strength: float

    def energy(self, electrons):
        phase = 2 * np.pi * electrons.points @ jnp.linalg.inv(electrons.cell)[:, 0]
        return self.strength * electrons.weights @ (jnp.sin(phase) * electrons.density[:2].sum(axis=0))


class Bond(jlapw.Term):
    strength: float

    def energy(self, electrons):
        n = electrons.density_matrix("s", "p", cells=[(0, 0, 0), (-1, 0, 0)])[:, :, 0, :, 1]
        return -self.strength * jnp.sum(n**2 + 0.1 * n)


CELL = np.array([[6.6, 0.1, 0], [0, 5.6, 0.2], [0.1, 0, 5.8]])
SHIFT = np.array([[0, 0, 0], [0.8, 0.5, 0.3]])
STRAIN = np.array([[0.5, 0.2, 0], [0.2, -0.3, 0.4], [0, 0.4, 0.7]])
SOLVER = jlapw.Solver(density_tolerance=1e-7)
U = {"hubbard": {"H": jlapw.Hubbard("s", 0.1)}}
OWN = Charge(1, 0.05), Anisotropy(0.02), Wave(0.01), Bond(0.5)
TURNED = [[0, 0, 1], [0.8, 0, 0.6]]
CASES = {
    "collinear": U | {"total_moment": 1.2, "terms": OWN},
    "spinors": U | {"relativity": "spin-orbit", "directions": TURNED, "total_moment": 1.2},
}
ALONE = (
    {
        "hubbard": U,
        "spin-orbit": {"relativity": "spin-orbit"},
        "tau": {"xc": "r2scan"},
        "exact exchange": CASES["collinear"]
        | {"xc": jlapw.Hybrid(0.5, 0.2)},  # a free moment is near a saddle
        "slab": {"dipole_correction": True, "electric_field": 0.002},
        "total moment": {"total_moment": 1.2},
        "total moment along an axis": {"relativity": "spin-orbit", "total_moment": 1.2},
        "total moment as a vector": {"total_moment": [0.3, 0.2, 1.1]},
        "directions": {"directions": TURNED},
        "core hole": {"core_hole": jlapw.CoreHole(0, "1s", 0.6)},
        "core hole with tau and a total moment": {
            "core_hole": jlapw.CoreHole(0, "1s", 0.6),
            "xc": "r2scan",
            "relativity": "scalar",
            "total_moment": 1.2,
        },
        "occupations of spinors": {"relativity": "spin-orbit", "terms": OWN[:3]},
    }
    | {type(term).__name__: {"terms": (term,)} for term in OWN}
)
EVERY = [*CASES, *(pytest.param(name, marks=pytest.mark.long) for name in ALONE)]


def model_of(name):
    plain = {"xc": "lda", "relativity": "none", "smearing": jlapw.FermiDirac(0.02), "spin": True}
    return jlapw.Model(**plain | (CASES | ALONE)[name])


@cache
def solved(name):
    """A pair of hydrogen atoms that is far enough apart to be magnetic, with its exact gradient."""
    cell = CELL + np.diag([0, 0, 8]) * (name == "slab")
    moments = [[0, 0, 0.8]] * 2 if "vector" in name else [0.8, 0.8]
    symbols = ["Be" if "core hole" in name else "H", "H"]
    crystal, model = jlapw.Crystal(cell, [[0, 0, 0], [3.0, 1.9, 1.6]], symbols, moments), model_of(name)
    sizes = {"rkmax": 4.0, "lmax_apw": 4, "lmax_potential": 3, "gmax_potential": 8.0, "rmt": {"H": 1.6}}
    sizes["rmt"]["Be"] = 1.8
    basis = jlapw.Basis.build(crystal, model=model, kpts=(3, 1, 1), precision="fast", symmetry=False, **sizes)
    state = jlapw.run(crystal, model, basis, SOLVER, progress=False).check()
    return state, gradient(state, response=True)


def test_the_cases_hold_every_term_that_has_an_energy():
    kinds = {type(term) for name in CASES | ALONE for term in terms_of(model_of(name))}
    assert [kind.__name__ for kind in KINDS if kind not in kinds] == ["BeckeJohnson"]


@pytest.mark.parametrize("name", EVERY)
def test_forces_stress_and_parameters(name):
    state, (by_move, by_model) = solved(name)
    crystal, model = state.crystal, state.model
    along = slope(lambda h: energy_near(state, crystal.moved(crystal.positions + h * SHIFT)), 1e-3)
    assert np.sum(by_move.displacements * SHIFT) == pytest.approx(along, abs=2e-7)
    along = slope(lambda h: energy_near(state, crystal.strained(h * STRAIN)), 2e-4)
    assert np.sum(by_move.deformation * STRAIN) == pytest.approx(along, abs=1e-6)

    # All the model's numbers at once, each with a weight of its own.
    leaves, structure = jax.tree.flatten(model)
    steps = [np.cos(index + np.arange(x.size)).reshape(x.shape) for index, x in enumerate(leaves)]

    def changed(h):
        return structure.unflatten(x + h * step for x, step in zip(leaves, steps))

    exact = sum(np.sum(x * step) for x, step in zip(jax.tree.leaves(by_model), steps, strict=True))
    # The energy is so curved in the smearing's width that the difference needs Richardson's extrapolation.
    near, far = (slope(lambda h: energy_near(state, model=changed(h)), step) for step in (3e-5, 6e-5))
    assert exact == pytest.approx((4 * near - far) / 3, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_force_constants_and_the_response_to_u_and_to_a_term(name):
    state = solved(name)[0]

    def outputs(steps):
        model = eqx.tree_at(lambda m: m.hubbard["H"].u, state.model, 0.1 + steps[1])
        model = eqx.tree_at(lambda m: m.total_moment, model, 1.2 + steps[2])
        if model.terms:
            model = eqx.tree_at(lambda m: m.terms[3].strength, model, 0.5 + steps[3])
        new = jlapw.scf(
            state.crystal.moved(state.crystal.positions + steps[0] * SHIFT), model, state.basis, SOLVER
        )
        return jnp.concatenate([jlapw.forces(new)[1], new.sphere_charges, new.constraining_fields[1]])

    for direction in jnp.array([[1.0, 0, 0, 0], [0, 1, -0.7, 0.8]]):
        tangent = jax.jvp(outputs, (jnp.zeros(4),), (direction,))[1]
        difference = slope(lambda h, direction=direction: outputs(h * direction), 2e-3)
        assert abs(tangent).max() > 1e-3 and np.allclose(tangent, difference, rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_constraints_hold_and_their_field_is_the_slope(name):
    state, (_, by_model) = solved(name)
    assert state.moment == pytest.approx(1.2, abs=1e-6)
    if name == "collinear":
        # Like the forces, the field holds the radial functions fixed: that costs 1e-5 in this small basis.
        assert np.allclose(state.constraining_fields, [0, 0, by_model.total_moment], rtol=1e-3, atol=0)
    else:
        assert np.allclose(state.spin_moments / state.moments[:, None], TURNED, atol=1e-6)


def test_a_term_of_the_bands_acts_at_every_k():
    state = solved("collinear")[0]
    levels = bands_at(state, np.asarray(state.kpoints) + [1, 0, -1], None).energies
    assert np.allclose(levels[..., :2], state.eigenvalues[..., :2], atol=1e-6)
    with pytest.raises(ValueError, match="density_matrix"):
        jlapw.dielectric_function(state, [0.1])


def test_the_density_matrix_follows_an_atom_into_another_cell():
    state = solved("collinear")[0]
    model = eqx.tree_at(lambda m: m.terms[3].strength, state.model, jnp.zeros(()))

    def bonds(cells):
        crystal = state.crystal.moved(state.crystal.positions + np.outer([0, cells], CELL[0]))
        density = jlapw.run(crystal, model, state.basis, SOLVER, progress=False).check().density
        return density.terms["density matrix sp 0,0,0 -1,0,0"].values[0, :, 0, 0, 1]

    here, moved = bonds(0), bonds(1)
    assert np.allclose(moved[1], here[0], atol=1e-6) and not np.allclose(moved[0], here[1], atol=1e-4)
    assert here[0, 2] * here[1, 2] < 0  # the p_x orbitals of the two neighbours face opposite ways


@pytest.mark.parametrize("name", CASES)
def test_a_stored_state_comes_back(name, tmp_path):
    state, path = solved(name)[0], tmp_path / "state.h5"
    jlapw.save(path, state)
    back = jlapw.load(path, terms=(Charge(1, 9.0), Anisotropy(9.0), Wave(9.0), Bond(9.0)))
    assert eqx.tree_equal(back.model, state.model) and eqx.tree_equal(back.density, state.density)
    assert np.array_equal(back.constraining_fields, state.constraining_fields)
    assert jlapw.scf_step(back).energies.total == pytest.approx(float(state.free_energy), abs=1e-9)
    for wrong in [None, OWN[:3], OWN[::-1], (Charge(0, 0.05), *OWN[1:])] if state.model.terms else []:
        with pytest.raises(ValueError, match="Charge, Anisotropy, Wave, Bond: pass instances"):
            jlapw.load(path, terms=wrong)


@pytest.mark.parametrize("name", ["collinear", pytest.param("spinors", marks=pytest.mark.long)])
def test_a_restart_keeps_the_variables(name):
    state = solved(name)[0]
    again = jlapw.run(state.crystal, state.model, state.basis, SOLVER, state, progress=False).check()
    assert again.iterations <= 4 and again.free_energy == pytest.approx(float(state.free_energy), abs=1e-9)
