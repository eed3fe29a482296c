"""Whether a state is a metal, and what follows from it."""

import equinox as eqx
import numpy as np
import pytest
from ase.build import bulk, graphene
from ase.units import Hartree
from systems import converge

import jlapw
from jlapw.properties.bands.metal import NO_GAP, Zone, filled_bands, is_metal, smallest_gap


def test_whole_bands_are_filled_over_both_spins():
    up = np.array([[0.0, 1, 3], [0.1, 1.1, 3.1]])
    assert filled_bands(np.array([up, up + 1.5]), 3).tolist() == [2, 1]
    assert filled_bands(np.array([up, up + 5]), 1).tolist() == [1, 0]
    assert filled_bands(np.array([up, up + 1.05]), 2) is None  # each spin has a gap, but not at one energy
    assert filled_bands(np.array([up, up + [[0.5], [2.5]]]), 2) is None  # a half-metal
    assert filled_bands(up[None], 1.5) is None and filled_bands(up[None], 0.99) is None


def searched(solve, cell, dimensions, count):
    zone = Zone(solve, np.eye(3, dtype=int)[:dimensions], cell, np.eye(3, dtype=int)[None])
    mesh = (count,) * dimensions + (1,) * (3 - dimensions)
    for point in np.indices(mesh).reshape(3, -1).T / mesh:
        zone.edges_at(point)
    on_mesh = zone.gap
    zone.search(zone.reach(mesh))
    return on_mesh, zone.gap


@pytest.mark.parametrize("mass", [0, 0.002])
@pytest.mark.parametrize("hopping", [0.83, 1.37, 1.8])
def test_a_dirac_cone_is_found_away_from_any_special_point(hopping, mass):
    """Strained graphene, in tight binding. Its gap is twice the mass."""

    def solve(k):
        bonds = 0.1 * abs(hopping + np.exp(2j * np.pi * k[:2]).sum())
        return np.hypot(bonds, mass) * np.array([-1, 1])

    on_mesh, found = searched(solve, np.array([[4.65, 0, 0], [2.325, 4.027, 0], [0, 0, 20]]), 2, 11)
    assert on_mesh > 0.005 and (found == pytest.approx(2 * mass, rel=0.1) if mass else found < NO_GAP)


@pytest.mark.parametrize("gap", [-0.002, 0.003])
def test_pockets_at_different_points_are_found(gap):
    def solve(k):
        holes, electrons = (
            np.sum(np.sin(np.pi * (k - at)) ** 2) for at in ([0.1, 0.33, 0.9], [0.6, 0.1, 0.37])
        )
        return np.array([-0.1 * holes, gap + 0.2 * electrons])

    on_mesh, found = searched(solve, 8 * np.eye(3), 3, 4)
    assert on_mesh > 0.05 and (found == pytest.approx(gap, rel=0.1) if gap > 0 else found < NO_GAP)


def test_silicon_is_no_metal_on_any_smearing_and_iron_is_one(silicon, iron):
    assert is_metal(iron) and not is_metal(silicon)
    assert 0.4 < smallest_gap(silicon) * Hartree < 0.5 < jlapw.band_gap(silicon) * Hartree
    hot = eqx.tree_at(lambda state: state.model.smearing, silicon, jlapw.FermiDirac(0.05))
    cold, warm = (jlapw.dielectric_function(state, [0.0, 0.1], (10, 10, 10)) for state in (silicon, hot))
    assert np.array_equal(cold, warm)


@pytest.mark.long
@pytest.mark.parametrize(
    "atoms, kpts", [(bulk("Sr"), (5, 5, 5)), (graphene(vacuum=4), (5, 5, 1))], ids=["strontium", "graphene"]
)
def test_bands_that_cross_between_the_points_of_the_mesh(atoms, kpts):
    state = converge(jlapw.Crystal.from_ase(atoms), jlapw.Model("pbe"), kpts=kpts, precision="fast")
    assert jlapw.band_gap(state) * Hartree > 0.3 and is_metal(state)
    with pytest.raises(ValueError, match="is a metal"):
        jlapw.dielectric_tensor(state)


@pytest.mark.long
def test_gallium_arsenide_has_no_drude_term():
    crystal = jlapw.Crystal.from_ase(bulk("GaAs", "zincblende", a=5.653))
    models = [jlapw.Model("lda", smearing=each) for each in (None, jlapw.FermiDirac(5e-4))]
    states = [converge(crystal, model, kpts=(6, 6, 6), precision="fast") for model in models]
    usual, cold = (
        jlapw.dielectric_function(state, [0.02 / Hartree], (12, 12, 12))[0, 0, 0] for state in states
    )
    assert abs(usual / cold - 1) < 0.05
