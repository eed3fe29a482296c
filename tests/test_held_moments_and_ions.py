"""Holding the moment that a system has anyway changes none of its results, and an ion's full shell stays full."""

import jax
import numpy as np
import pytest
from ase.units import Hartree
from systems import FCC, converge

import jlapw
from jlapw.properties.bands.band_structure import bands_at
from jlapw.properties.bands.fixed_moment import without_field
from jlapw.properties.core_spectra.core_spectrum import Broadening
from jlapw.properties.core_spectra.core_transitions import _filling, ground_of
from jlapw.runtime.modules import changed, replaced
from jlapw.workflows.core_holes.edge_spectrum import Request, edge_spectrum
from jlapw.workflows.core_holes.hole_cells import excited_model

pytestmark = pytest.mark.filterwarnings("ignore:The smearing", "ignore:.*reliable only", "ignore:The k-mesh")
TINY = {"precision": "fast", "rkmax": 4.5, "lmax_apw": 4, "lmax_potential": 3, "kpts": (1, 1, 1)}
FREE = jlapw.Model("lda", smearing=jlapw.FermiDirac(0.002), spin=True)
NITROGEN = jlapw.Crystal(6.5 * FCC, [[0, 0, 0]], ["N"], [3.0])


@pytest.fixture(scope="module")
def nitrogen():
    """Free, held at its own moment, and held at another."""
    return [converge(NITROGEN, changed(FREE, total_moment=moment), **TINY) for moment in (None, 3.0, 1.0)]


def test_a_field_that_holds_nothing_is_in_no_band_energy(nitrogen):
    free, held, forced = nitrogen
    assert abs(held.constraining_fields).max() > 0.02
    assert np.allclose(held.eigenvalues, free.eigenvalues, atol=1e-4)
    assert held.fermi_energy == pytest.approx(float(free.fermi_energy), abs=1e-4)
    assert jlapw.band_gap(held) == pytest.approx(float(jlapw.band_gap(free)), abs=1e-4)
    assert np.allclose(bands_at(held, np.zeros((1, 3)), None).energies, free.eigenvalues, atol=1e-4)
    # A field that does hold the moment brings both partly filled levels to the Fermi level.
    assert np.allclose(forced.eigenvalues[:, 0, 1], forced.fermi_energy, atol=2e-3)
    both = jax.tree.map(lambda *leaves: np.stack(leaves), held, forced)
    assert np.allclose(both.eigenvalues, [held.eigenvalues, forced.eigenvalues])


def test_the_field_moves_no_line(nitrogen):
    """With the moment 1, both spins have empty 2p states, which only exchange parts."""
    free, held, forced = (jlapw.core_spectrum(state, span=0.1, width=0.002) for state in nitrogen)
    assert held.onset == pytest.approx(free.onset, abs=2e-4)
    assert np.allclose(np.interp(free.energies, held.energies, held.isotropic), free.isotropic, rtol=0.1)
    full, empty = np.asarray(nitrogen[0].eigenvalues[:, 0, 1])
    up, down = without_field(nitrogen[2])[:, 0, 1]
    assert down - up == pytest.approx((empty - full) / 3, rel=0.15)
    peak = forced.energies[forced.isotropic.argmax()]
    assert peak == pytest.approx(down - jlapw.core_levels(nitrogen[2])[0]["1s"], abs=1e-3)


def test_the_excited_state_holds_only_a_moment_that_needs_it(nitrogen):
    _, held, forced = nitrogen
    assert excited_model(held.model, held, 1, 1.0).total_moment is None
    assert excited_model(forced.model, forced, 1, 0.0).total_moment == 1


@pytest.mark.parametrize(
    "charge, ground_charge, spectators", [(1, None, 5), (0, None, 5), (0, -1, 6), (1, 1, 4)]
)
def test_the_electrons_of_the_ground_state_block_transitions(nitrogen, charge, ground_charge, spectators):
    model = changed(FREE, core_hole=jlapw.CoreHole(0, "1s", 1.0, "both"))
    state = replaced(nitrogen[0], crystal=changed(NITROGEN, charge=charge), model=model)
    filling = _filling(state, ground_of(state, ground_charge), np.asarray(state.eigenvalues), np.ones(1))
    assert filling.occupations.sum() == pytest.approx(spectators)


def test_an_unclear_ground_charge_is_named(nitrogen):
    model = changed(FREE, core_hole=jlapw.CoreHole(0, "1s"))
    anion = replaced(nitrogen[0], crystal=changed(NITROGEN, charge=-1), model=model)
    with pytest.warns(UserWarning, match="ground_charge"):
        assert ground_of(anion).charge == -1
    with pytest.raises(ValueError, match="ground_charge"):
        ground_of(anion, 0)


def k_edge(crystal, model, removed=False):
    """The onset and the highest peak, in eV."""
    request = Request("K", 0.5, removed=removed, supercell=(1, 1, 1))
    broadening = Broadening(0.01, 0.0, 0.0)
    spectrum = edge_spectrum(crystal, model, [0], request, broadening, jlapw.Solver(), **TINY).total
    return np.array([spectrum.onset, spectrum.energies[spectrum.isotropic.argmax()]]) * Hartree


@pytest.mark.long
@pytest.mark.parametrize("symbol, charge", [("F", -1), ("Na", 1)])
def test_a_closed_shell_ion_absorbs_into_the_next_shell(symbol, charge):
    """It begins at 3s, to which no dipole leads from 1s, wherever the excited electron is put."""
    ion = jlapw.Crystal(6.5 * FCC, [[0, 0, 0]], [symbol], charge=charge)
    kept, removed = (k_edge(ion, changed(FREE, spin=False), removed) for removed in (False, True))
    assert min(kept[1] - kept[0], removed[1] - removed[0]) > 1.5 and abs(kept - removed).max() < 4


@pytest.mark.long
def test_edges_of_held_atoms(monkeypatch):
    """Also where the excited state is made to hold the moment, with that of its promoted electron."""
    free = k_edge(NITROGEN, FREE)
    assert np.allclose(k_edge(NITROGEN, changed(FREE, total_moment=3.0)), free, atol=0.05)
    monkeypatch.setattr("jlapw.workflows.core_holes.hole_cells._SAME_MOMENT", -1)
    assert np.allclose(k_edge(NITROGEN, changed(FREE, total_moment=3.0)), free, atol=0.05)


@pytest.mark.long
def test_the_binding_energy_of_a_held_metal(iron):
    options = TINY | {"kpts": (4, 4, 4), "rkmax": 6.5}
    moment = converge(iron.crystal, iron.model, **options).moment
    free, held = (
        jlapw.binding_energy(iron.crystal, model, level="2s", supercell=(1, 1, 1), **options)
        for model in (iron.model, changed(iron.model, total_moment=moment))
    )
    assert held == pytest.approx(free, abs=1e-5)
