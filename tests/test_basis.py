import tracemalloc

import ase
import jax
import numpy as np
import pytest
from ase.build import bulk, graphene, molecule
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import FCC, silicon_crystal

import jlapw
from jlapw.basis.orbits import wave_orbits
from jlapw.basis.plane_waves import field_waves, symmetric_metric
from jlapw.basis.radii import choose_radii, closest_distances
from jlapw.basis.settings import resolve_settings
from jlapw.basis.symmetry import space_group

build = jlapw.Basis.build


def test_silicon_has_the_known_irreducible_mesh():
    basis = build(silicon_crystal(), kpts=(4, 4, 4))
    assert basis.operations == 48 and basis.arithmetic == "inversion"
    assert sorted(64 * basis.kpoints.weights) == [1, 3, 4, 6, 6, 8, 12, 24]
    assert not basis.kpoints.points[0].any()
    assert len(build(silicon_crystal(), kpts=(4, 4, 4), symmetry=False).kpoints.weights) == 36


def test_a_mesh_or_moments_of_lower_symmetry_lower_the_group():
    assert build(silicon_crystal(), kpts=(2, 2, 2), kshift=(0.5, 0.5, 0.5)).operations == 12
    atoms = bulk("Al", "bcc", a=3.2, cubic=True)
    atoms.set_initial_magnetic_moments([1, -1])
    assert build(jlapw.Crystal.from_ase(atoms), kpts=(2, 2, 2)).operations == 48  # not 96


def test_vacuum_gets_one_kpoint():
    assert resolve_settings(jlapw.Crystal.from_ase(graphene(vacuum=4))).kpts[2] == 1


def test_a_short_bond_gets_a_small_hydrogen_sphere_and_a_cutoff_to_match():
    water = molecule("H2O", vacuum=3)
    chosen = resolve_settings(jlapw.Crystal.from_ase(water))
    oxygen, hydrogen = (element.radius for element in chosen.elements)
    assert 0.6 < hydrogen < oxygen and chosen.k_max * oxygen == pytest.approx(0.9 * 7.5)


def test_a_small_sphere_moves_a_leaking_shell_to_the_valence():
    wide, tight = (resolve_settings(silicon_crystal(), rmt={"Si": r}).elements[0] for r in (2.1, 1.6))
    assert [str(s) for s in wide.valence] == ["3s", "3p"]
    assert "2p" in map(str, tight.semicore) and tight.leak < 3e-3


def fcc_settings(symbol, **keywords):
    return resolve_settings(jlapw.Crystal(5.5 * FCC, [[0, 0, 0]], [symbol]), **keywords)


def test_a_core_shell_that_local_orbitals_could_mimic_moves_to_the_valence():
    """Bismuth's 5s is deep and confined, so only the number of s orbitals decides."""
    many, few = (
        fcc_settings("Bi", precision="high", local_orbitals={"Bi": x}).elements[0] for x in ("s", "")
    )
    assert "5s" in map(str, many.valence) and "5s" in map(str, few.core)


def test_a_noble_gas_gets_a_higher_cutoff_than_its_neighbour():
    for gas, neighbour in ("He", "Li"), ("Ne", "F"), ("Kr", "Br"):
        assert fcc_settings(gas).rkmax > 1.09 * fcc_settings(neighbour).rkmax


def test_palladium_is_a_d_element_though_its_outer_s_shell_is_empty():
    assert fcc_settings("Pd").rkmax == fcc_settings("Rh").rkmax


def test_a_heavy_s_block_metal_gets_room_for_its_empty_d_bands():
    barium, magnesium = (fcc_settings(symbol) for symbol in ("Ba", "Mg"))
    spare = [each.bands - each.elements[0].valence_electrons / 2 for each in (barium, magnesium)]
    assert spare[0] >= spare[1] + 1.5


def test_keywords_reproduce_the_settings_with_overrides():
    overrides = {"local_orbitals": {"Si": "sd"}, "energy_shifts": {"Si": {"d": 0.2}}, "rkmax": {"Si": 6.5}}
    chosen = resolve_settings(silicon_crystal(), **overrides)
    assert chosen.elements[0].second_derivatives == (0, 2) and chosen.rkmax == 6.5
    assert resolve_settings(silicon_crystal(), **chosen.keywords()) == chosen


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(
    st.integers(0, 2**31),
    st.lists(st.sampled_from(["H", "O", "Si", "Fe", "Cs", "U"]), min_size=4, max_size=4),
)
def test_chosen_spheres_never_overlap(seed, symbols):
    rng = np.random.default_rng(seed)
    cell = np.array([[1, 0, 0], [2, 1, 0], [-1, 3, 1]]) @ (np.eye(3) * 7 + rng.uniform(-0.5, 0.5, (3, 3)))
    positions = 3.5 * np.vstack([np.zeros(3), FCC]) + rng.uniform(-0.8, 0.8, (4, 3))
    radii = choose_radii(tuple(symbols), closest_distances(cell, positions), {}, 2.8, 0.04)
    radius = np.array([radii[symbol] for symbol in symbols])
    distances = ase.Atoms(symbols, positions, cell=cell, pbc=True).get_all_distances(mic=True) + 99 * np.eye(
        4
    )
    assert (radius[:, None] + radius <= 0.96 * distances + 1e-9).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rmt": {"Si": 2.4}}, "overlap.*Lower rmt"),
        ({"rmt": {"Sx": 2.0}}, "Unknown element"),
        ({"rmt": 2.0}, "give a dict"),
        ({"kpts": (0, 4, 4)}, "whole number"),
        ({"kpts": (400, 400, 400)}, "coarser"),
        ({"kpts": (4, 4, 4), "kspacing": 0.1}, "one of them"),
        ({"precision": "best"}, "fast, normal, high"),
        ({"rkmax": float("nan")}, "rkmax is nan"),
        ({"gmax_potential": 3}, "2 K_max"),
        ({"valence": {"Si": ["2p"]}}, "add it"),
        ({"valence": {"Si": ["3s"]}}, "core electrons.*add 3p"),
        ({"bands": 3}, "bands"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        build(silicon_crystal(), **keywords)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jlapw.Crystal(np.ones((3, 3)), [[0, 0, 0]], ["Si"]), "singular"),
        (lambda: jlapw.Crystal.from_ase(molecule("H2O")), "box"),
        (lambda: jlapw.Crystal(FCC, [[0, np.nan, 0]], ["Si"]), "NaN"),
        (lambda: jlapw.Crystal(FCC, [[0, 0, 0]], ["Og"]), "Unknown element"),
        (lambda: jlapw.Crystal(FCC.astype("float32"), [[0, 0, 0]], ["Si"]), "float64"),
        (lambda: build(jlapw.Crystal(5 * FCC, [[0, 0, 0], [0, 0, 0]], ["Si", "Si"])), "doubled"),
        (lambda: jlapw.Model("b3lyp"), "Unknown functional.*pbe"),
        (lambda: jlapw.Model(relativity="full"), "scalar"),
        (lambda: jlapw.FermiDirac(0), "positive"),
        (lambda: jlapw.Solver(max_iterations=0), "positive"),
        (lambda: jlapw.Davidson(preconditioner="none"), "diagonal"),
    ],
)
def test_bad_objects(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        silicon_crystal()


def test_a_job_too_large_is_refused_with_its_estimate():
    with pytest.raises(ValueError, match=r"about [\d.]+ GB.*Lower rkmax"):
        build(jlapw.Crystal(300 * np.eye(3), [[0, 0, 0]], ["He"]))


def test_an_f_shell_and_a_wide_sphere_get_higher_cutoffs():
    def chosen(*arguments, **keywords):
        return resolve_settings(jlapw.Crystal.from_ase(bulk(*arguments, **keywords)))

    assert chosen("Ta").rkmax == pytest.approx(1.1 * chosen("Nb").rkmax, abs=0.01)
    oxides = chosen("SrO", "rocksalt", a=5.16), chosen("MgO", "rocksalt", a=4.21)
    assert [each.lmax_potential for each in (*oxides, chosen("Sr"))] == [8, 6, 6]


def test_the_translations_of_a_supercell_cost_no_memory_and_keep_the_waves_of_its_cell():
    crystal = jlapw.Crystal.from_ase(bulk("Al", cubic=True).repeat(2))
    group = space_group(crystal)
    waves = field_waves(symmetric_metric(np.asarray(crystal.cell), group), 2.0, 7.0)
    tracemalloc.start()
    orbits = wave_orbits(group, waves)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(group.rotations) == 32 * 48 and peak < 20 * orbits.blocks.nbytes
    # Those of the fcc lattice: the halves of their indices are whole, and all even or all odd.
    allowed = (
        (waves.miller % 2 == 0).all(axis=1) & (np.ptp(waves.miller // 2 % 2, axis=1) == 0) & (waves.mask > 0)
    )
    assert np.array_equal(abs(orbits.blocks).max(axis=(1, 2)) > 1e-9, allowed)
