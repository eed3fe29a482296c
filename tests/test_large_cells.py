"""The paths that only large cells take, against those of small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from systems import SMALL, silicon_crystal

import jlapw
from jlapw.hamiltonian import matching, operator
from jlapw.potential.geometry import Geometry
from jlapw.potential.wave_blocks import suits_blocks


def assert_agree(found, expected, relative):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert abs(one - other).max() < relative * abs(other).max()


@pytest.mark.parametrize("long_waves", [False, True])
def test_blocks_of_waves_give_the_spheres_and_their_slopes_in_a_strained_cell(long_waves):
    atoms = bulk("MgO", "rocksalt", 4.2, cubic=True) * (3, 2, 1)
    atoms.rattle(0.03, seed=0)
    crystal = jlapw.Crystal.from_ase(atoms)
    basis = jlapw.Basis.build(
        crystal, precision="fast", kpts=(1, 1, 1), rkmax=4.0, lmax_potential=3, gmax_potential=11.0
    )
    assert suits_blocks(len(atoms), len(basis.waves.mask), basis.tables.bessel.shape[2])
    assert not basis.waves.mask.all()
    count = basis.waves.coupled if long_waves else len(basis.waves.mask)
    waves = np.random.default_rng(0).normal(size=(2, count)) / (1 + np.arange(count)) ** 0.5
    strain = np.array([[0.04, 0.01, 0], [0.01, -0.03, 0], [0, 0, 0]])

    def with_slopes(method):
        def total(strain, positions, waves):
            spheres = method(Geometry(crystal.moved(positions).strained(strain), basis), waves)
            return jnp.sin(spheres).sum(), spheres

        return jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(strain, crystal.positions, waves)

    assert_agree(with_slopes(Geometry.spheres_from_waves), with_slopes(Geometry._atom_by_atom), 1e-9)


def test_a_first_block_that_spans_too_much_is_not_used():
    assert suits_blocks(64, 150_000, 32) and not suits_blocks(64, 15_000, 32)


@pytest.mark.parametrize(
    "keywords", [{}, {"kpts": (2, 1, 1)}, {"kpts": (2, 2, 2), "symmetry": True}], ids=str
)
@pytest.mark.filterwarnings("ignore:The k-mesh")
def test_matching_atom_by_atom_is_the_held_matching(keywords, monkeypatch):
    monkeypatch.setattr(matching, "_LARGE_MATCHING", 0)
    crystal = silicon_crystal()
    basis = jlapw.Basis.build(crystal, **SMALL | keywords)
    vectors = np.random.default_rng(0).normal(size=(basis.size, 3)).astype(basis.dtype)

    @jax.jit
    def rows(basis):
        geometry = Geometry(crystal, basis)
        waves = matching.plane_waves_at(geometry, 1)
        once, held = (matching.matching_at(geometry, waves, once=each) for each in (True, False))
        assert once.waves is None
        return once.to_spheres(vectors), held.to_spheres(vectors)

    assert_agree(*rows(basis), 1e-13)


def test_an_operator_for_one_product_gives_the_same_matrices_and_slopes(rattled, monkeypatch):
    monkeypatch.setattr(matching, "_LARGE_MATCHING", 0)
    monkeypatch.setattr(operator, "_MOST_WAVES_FOR_ONE_PRODUCT", 0)
    solution = rattled._solution

    def with_slopes(once):
        def total(crystal):
            geometry = Geometry(crystal, rattled.basis)
            hamiltonian = operator.build_hamiltonian(geometry, solution.potential, solution.radial, once=once)
            assert (hamiltonian.on_grid is not None) == once
            h, s = hamiltonian.at(0, 1, once=once).between(solution.bands.vectors[0, 1])
            return jnp.trace(h - 0.3 * s).real, (h, s)

        slopes, matrices = jax.jit(jax.grad(total, has_aux=True))(rattled.crystal)
        return slopes.cell, slopes.positions, matrices

    assert_agree(with_slopes(True), with_slopes(False), 1e-10)


def test_complex_matching_of_many_atoms_gives_the_same_operator(rattled, monkeypatch):
    solution = rattled._solution
    vectors = solution.bands.vectors[0, 1]

    def products():
        hamiltonian = operator.build_hamiltonian(
            Geometry(rattled.crystal, rattled.basis), solution.potential, solution.radial
        )
        at_k = hamiltonian.at(0, 1)
        return at_k.apply(vectors), at_k.matrices(), at_k.matching.phases

    *few, phases = jax.jit(lambda: products())()
    monkeypatch.setattr(matching, "_FEW_ATOMS", 0)
    *many, no_phases = jax.jit(lambda: products())()
    assert phases is not None and no_phases is None
    assert_agree(many, few, 1e-12)
