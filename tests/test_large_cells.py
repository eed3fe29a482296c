"""The paths that only large cells take, against those of small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from systems import FCC, MODEL, SMALL, TIGHT, converge, rattled_crystal, silicon_crystal

import jlapw
from jlapw.basis import memory
from jlapw.basis.choices import LARGE_PENALTY, PENALTY
from jlapw.basis.memory import Dimensions
from jlapw.basis.settings import resolve_settings, without_savings
from jlapw.cycle.solver import eigen_options
from jlapw.cycle.start import inputs_of, run_inputs, start
from jlapw.cycle.state import last_solution
from jlapw.cycle.step import next_potential, radial_problem
from jlapw.density.interstitial import by_matrix_product, squares_by_fft
from jlapw.hamiltonian import matching
from jlapw.hamiltonian.interstitial import from_box
from jlapw.hamiltonian.operator import build_hamiltonian
from jlapw.hamiltonian.plane_wave_part import ByMatrices
from jlapw.numerics.schedule import Schedule
from jlapw.potential import wave_blocks
from jlapw.potential.expansion import Expansion
from jlapw.potential.geometry import Geometry
from jlapw.potential.wave_blocks import suits_blocks
from jlapw.properties.bands.band_structure import bands_at
from jlapw.runtime.modules import replaced


def assert_agree(found, expected, relative):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert abs(one - other).max() < relative * abs(other).max()


@pytest.mark.parametrize(
    ("long_waves", "cells", "terms", "scratch"),
    [(False, (3, 2, 1), 12, 0), (True, (2, 1, 1), 16, 0), (True, (3, 2, 1), 12, 2e7)],
)
def test_blocks_of_waves_give_every_sum_and_its_slopes_in_a_strained_cell(
    long_waves, cells, terms, scratch, monkeypatch
):
    atoms = bulk("MgO", "rocksalt", 4.2, cubic=True) * cells
    atoms.rattle(0.03, seed=0)
    crystal = jlapw.Crystal.from_ase(atoms)
    basis = jlapw.Basis.build(
        crystal, precision="fast", kpts=(1, 1, 1), rkmax=4.0, lmax_potential=3, gmax_potential=11.0
    )
    assert wave_blocks._local_terms(len(basis.waves.mask), basis.tables.bessel.shape[2]) == terms
    assert not basis.waves.mask.all()
    count = basis.waves.coupled if long_waves else len(basis.waves.mask)
    waves = np.random.default_rng(0).normal(size=(2, count)) / (1 + np.arange(count)) ** 0.5
    shapes = np.random.default_rng(1).normal(size=(2, 3, count)) / (1 + np.arange(count))
    strain = np.array([[0.04, 0.01, 0], [0.01, -0.03, 0], [0, 0, 0]])

    def with_slopes(kind):
        def total(strain, positions, waves):
            geometry = Geometry(
                crystal.moved(positions).strained(strain), basis, Schedule(1, scratch), long_waves
            )
            assert isinstance(geometry.expansion, kind)
            spheres = geometry.spheres_from_waves(waves)
            series = basis.tables.bessel[..., -1]
            results = (
                spheres,
                geometry.step,
                geometry.waves_from_multipoles(spheres[..., -1], series),
                geometry.superpose_shapes(positions, shapes),
                geometry.expansion.overlaps(basis.kinds, shapes.swapaxes(0, 1)),
            )
            return sum(jnp.sin(each).sum() for each in results), results

        return jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(strain, crystal.positions, waves)

    in_blocks = with_slopes(wave_blocks.WaveBlocks)
    monkeypatch.setattr(wave_blocks, "FEWEST_IN_BLOCKS", 100)
    assert_agree(in_blocks, with_slopes(Expansion), 1e-9)


def test_a_first_block_that_spans_too_much_is_not_used():
    assert suits_blocks(64, 150_000, 32) and not suits_blocks(64, 5_000, 32)


ARITHMETICS = {
    "complex": {"kpts": (3, 1, 1)},
    "standing": {"kpts": (2, 1, 2)},
    "inversion": {"kpts": (3, 3, 3), "symmetry": True},
}


@pytest.fixture
def as_if_large(monkeypatch):
    """A function after whose call every cell takes the ways of large ones."""

    def switch():
        monkeypatch.setattr(memory, "LARGE_MATCHING", 0)
        monkeypatch.setattr(Dimensions, "uses_matrices", lambda *_: False)

    return switch


@pytest.mark.parametrize("arithmetic", ARITHMETICS)
@pytest.mark.filterwarnings("ignore:The k-mesh")
def test_atoms_and_planes_one_by_one_give_the_held_matrices_and_their_slopes(arithmetic, as_if_large):
    crystal = silicon_crystal()
    basis = jlapw.Basis.build(crystal, **SMALL | {"symmetry": False} | ARITHMETICS[arithmetic])
    assert basis.arithmetic == arithmetic
    rng = np.random.default_rng(0)
    k = len(basis.kpoints.weights) - 1
    is_used = np.pad(basis.kpoints.mask[k], (0, len(basis.local_rows)), constant_values=1)[:, None]
    vectors, mixing = (
        rng.normal(size=shape) + (1j * rng.normal(size=shape) if arithmetic == "complex" else 0)
        for shape in ((basis.size, 11), (11, 11))
    )
    vectors *= is_used
    occupation = mixing + mixing.conj().T
    inputs = run_inputs(crystal, MODEL, basis, TIGHT, None)
    first = start(inputs, inputs.geometry())
    potential, energies = next_potential(inputs, inputs.geometry(), first)
    radial = radial_problem(inputs.geometry(), MODEL, first.next_density, potential, energies).radial

    def products(strain):
        geometry = Geometry(crystal.strained(strain), basis)
        at_k = build_hamiltonian(geometry, potential, radial).at(0, k)
        lifted, h_lifted, _ = at_k.lift(vectors)
        columns = vectors[: len(at_k.mask)]
        if isinstance(at_k.interstitial, ByMatrices):
            box = by_matrix_product(basis, k, columns * np.arange(11), columns, 384)
        else:
            box = squares_by_fft(geometry, k, columns, np.arange(11.0))
        results = (
            at_k.apply(vectors),
            at_k.lower(h_lifted),
            lifted,
            at_k.matching.matrix(),
            from_box(basis, box),
        )
        return at_k.trace(vectors, occupation, mixing), results

    def with_slope():
        return jax.jit(jax.value_and_grad(lambda x: products(x), has_aux=True))(np.zeros((3, 3)))

    held = with_slope()
    (trace, ((h, s), lowered, *_)), _ = held
    assert np.isclose(trace, np.trace(vectors.conj().T @ (h @ occupation - s @ mixing)).real, rtol=1e-12)
    assert_agree(lowered, h, 1e-13)
    as_if_large()
    assert_agree(with_slope(), held, 1e-11)


def test_complex_matching_of_many_atoms_gives_the_same_operator(rattled, monkeypatch):
    solution = last_solution(rattled)
    vectors = solution.bands.vectors[0, 1]

    def products(kind):
        geometry = Geometry(rattled.crystal, rattled.basis)
        at_k = build_hamiltonian(geometry, solution.potential, solution.radial).at(0, 1)
        assert isinstance(at_k.matching.coefficients, kind)
        return at_k.apply(vectors), at_k.matrices()

    few = jax.jit(lambda: products(matching._PhasesApart))()
    monkeypatch.setattr(matching, "_FEW_ATOMS", 0)
    assert_agree(jax.jit(lambda: products(matching._Whole))(), few, 1e-12)


def test_a_large_supercell_gives_the_energy_and_forces_of_its_primitive_cell():
    """It takes every way of large cells: atoms, planes and blocks in turn, atomic tails, and a rounded density."""
    crystal = rattled_crystal()
    keywords = SMALL | {"lmax_apw": 7, "kshift": (0.25, 0, 0), "rmt": {"Al": 2.0, "P": 2.0}}
    small = converge(crystal, MODEL, **keywords | {"kpts": (3, 3, 2)})
    repeated = jlapw.Crystal.from_ase(crystal.to_ase() * (3, 3, 2))
    large = converge(repeated, MODEL, **keywords | {"kpts": (1, 1, 1)})
    assert large.basis.dimensions(1).is_large and large.basis.arithmetic == "complex"
    assert isinstance(inputs_of(large).geometry().expansion, wave_blocks.WaveBlocks)
    assert large.iterations <= small.iterations + 2
    assert abs(large.free_energy / 18 - small.free_energy) < 2e-6
    assert abs(jlapw.forces(large).reshape(18, 2, 3) - jlapw.forces(small)).max() < 2e-5


def test_a_nearly_dependent_basis_converges_in_single_precision_and_keeps_its_penalty(tmp_path):
    crystal = jlapw.Crystal(3.75 * FCC, [[0, 0, 0]], ["Pt"])
    keywords = {"kpts": (4, 4, 4), "rmt": {"Pt": 2.0}, "valence": {"Pt": ["5s", "5p", "5d", "6s"]}}
    state = converge(crystal, MODEL, rkmax=13.0, **keywords)
    assert state.basis.layout.nearly_dependent and eigen_options(state.solver).rounds(state.basis)
    dense = bands_at(state, np.asarray(state.basis.kpoints.points), state.basis.bands).energies
    assert abs(dense - state.eigenvalues).max() < 2e-6

    jlapw.save(tmp_path / "pt.h5", state)
    assert jlapw.load(tmp_path / "pt.h5").basis.layout.penalty == LARGE_PENALTY
    with without_savings():
        earlier = jlapw.Basis.build(crystal, rkmax=13.0, **keywords)
    jlapw.save(tmp_path / "earlier.h5", replaced(state, basis=earlier))
    loaded = jlapw.load(tmp_path / "earlier.h5").basis
    assert loaded.layout.penalty == PENALTY and not eigen_options(state.solver).rounds(loaded)


def carbon_monoxide_on(metal):
    atoms = fcc111(metal, (2, 2, 3), a=3.97)
    add_adsorbate(atoms, Atoms("CO", [(0, 0, 0), (0, 0, 1.15)]), 1.85, "ontop")
    atoms.center(vacuum=5, axis=2)
    atoms.pbc = True
    return jlapw.Crystal.from_ase(atoms)


@pytest.mark.parametrize("clearance", [0.04, 0.1])
@pytest.mark.parametrize("metal", ["Ir", "Pt", "Au"])
def test_a_short_bond_leaves_a_deep_f_shell_in_the_core(metal, clearance):
    settings = resolve_settings(carbon_monoxide_on(metal), clearance=clearance)
    heavy = settings.by_name[metal]
    assert settings.rkmax == pytest.approx(6.75, abs=0.1) and heavy.radius * settings.k_max <= 13.01
    # Iridium's 4f needs a sphere for which a smaller oxygen leaves no room.
    assert ("4f" in map(str, heavy.core)) == ((metal, clearance) != ("Ir", 0.1))
    assert heavy.leak < 0.012
    for others in {"precision": "high"}, {"rkmax": 7.0}:
        assert "4f" in map(str, resolve_settings(carbon_monoxide_on(metal), **others).by_name[metal].valence)


def test_cells_without_a_short_bond_keep_their_cutoff_and_their_shells():
    for atoms in bulk("Pt"), bulk("C"), bulk("MgO", "rocksalt", 4.2), bulk("Si", cubic=True):
        crystal = jlapw.Crystal.from_ase(atoms)
        with without_savings():
            full = resolve_settings(crystal, model=MODEL)
        assert resolve_settings(crystal, model=MODEL) == full


def test_empty_bands_follow_the_elements_and_the_smearing():
    def empty(atoms, width):
        crystal = jlapw.Crystal.from_ase(atoms)
        settings = resolve_settings(crystal, model=width and jlapw.Model(smearing=jlapw.FermiDirac(width)))
        return settings.bands - settings.valence_electrons(crystal) / 2

    benzene = molecule("C6H6", vacuum=3, pbc=True)
    assert (
        empty(benzene, 0.005) == 4 < empty(benzene, 0.02) < empty(benzene, 0.04) == empty(benzene, None) == 13
    )
    aluminium = bulk("Al", cubic=True) * 2
    assert empty(aluminium, 0.005) == empty(aluminium, None)


@pytest.mark.long
def test_an_adsorbate_relaxes_in_a_nearly_dependent_basis():
    """Its atoms move by a quarter of carbon's radius. Waves that stay behind make the density in platinum negative."""
    atoms = fcc111("Pt", (1, 1, 3), a=3.97)
    add_adsorbate(atoms, Atoms("CO", [(0, 0, 0), (0, 0, 1.15)]), 1.85)
    atoms.center(vacuum=4, axis=2)
    atoms.pbc = True
    states = []
    model = jlapw.Model(smearing=jlapw.FermiDirac(0.005))
    result = jlapw.relax(
        jlapw.Crystal.from_ase(atoms),
        model,
        max_steps=6,
        progress=lambda now: states.append(now.state),
        kpts=(4, 4, 1),
    )
    assert result.converged and result.state.basis.layout.nearly_dependent
    assert max(state.iterations for state in states[1:]) <= 9
    assert result.energies[0] - result.energies[-1] == pytest.approx(2.99e-3, abs=5e-5)


def test_a_small_supercell_of_silicon_has_room_for_its_folded_valleys(silicon):
    """The bands of the primitive cell, at the points that fall on Gamma of 2 x 1 x 1 cubes."""
    crystal = jlapw.Crystal.from_ase(bulk("Si", cubic=True).repeat((2, 1, 1)))
    model = jlapw.Model()
    bands = resolve_settings(crystal, model=model).bands
    cartesian = [[x / 2, y, 0] for x in range(4) for y in range(2)]  # in units of 2 pi / a
    levels = np.sort(bands_at(silicon, cartesian @ FCC / 2, 10).energies.ravel())
    assert levels[31] < silicon.fermi_energy < levels[32]
    assert model.smearing.occupation((levels[bands - 1] - silicon.fermi_energy) / model.smearing.width) < 1e-4
