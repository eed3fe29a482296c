"""The warning of a level that can order, and the search for its order."""

import warnings

import equinox as eqx
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Hartree
from systems import converge
from test_storage import again

import jlapw
from jlapw.cycle.open_levels import _partly_filled, open_levels
from jlapw.cycle.state import carry_of


def with_u(atoms, moment, u, xc="lda", **keywords):
    atoms.set_initial_magnetic_moments([moment] + [0] * (len(atoms) - 1))
    hubbard = {atoms[0].symbol: jlapw.Hubbard("d", u / Hartree, 0.9 / Hartree)}
    return converge(
        jlapw.Crystal.from_ase(atoms),
        jlapw.Model(xc, spin=True, hubbard=hubbard),
        precision="fast",
        **keywords,
    )


@pytest.mark.parametrize(
    "occupations, level",
    [
        ([0.09, 0.09, 0.28, 0.28, 0.28], [2, 3, 4]),  # FeO
        ([0.10, 0.10, 0.63, 0.63, 0.63], [2, 3, 4]),  # CoO
        ([0.01, 0.01, 0.01, 0.24, 0.24, 0.24, 0.98], [3, 4, 5]),  # PrN
        ([0.05, 0.05, 0.2, 0.2, 0.6], [2, 3, 4]),  # half split by a distortion
        ([0.14, 0.14, 0.94, 0.94, 0.94], None),  # NiO
        ([0.02, 0.02, 0.02, 0.08, 0.08], None),  # MnO
    ],
)
def test_which_orbitals_have_a_choice(occupations, level):
    found = _partly_filled(np.array(occupations))
    assert level == (None if found is None else found.tolist())


def fluorine():
    crystal = jlapw.Crystal(6 * np.eye(3), [[0, 0, 0]], ["F"], [1])
    model = jlapw.Model("lda", spin=True, hubbard={"F": jlapw.Hubbard("p", 0.2)})
    keywords = {"precision": "fast", "kpts": (1, 1, 1), "rkmax": 4.5, "lmax_apw": 3, "lmax_potential": 2}
    return crystal, model, keywords


def by_steps(*inputs):
    state = jlapw.initial_state(*inputs)
    while not state.converged and state.iterations < 40:
        state = jlapw.scf_step(state)


def by_gradient(crystal, model, basis):
    eqx.filter_grad(jlapw.energy)(crystal, model, basis, response=False)


def by_calculator(crystal, model, basis):
    atoms = crystal.to_ase()
    atoms.calc = jlapw.JLAPW(xc="lda", hubbard=model.hubbard, rmt={"F": 2.0 * Bohr}, **fluorine()[2])
    atoms.get_potential_energy()


@pytest.mark.parametrize("way", [jlapw.run, jlapw.scf, jlapw.energy, by_steps, by_gradient, by_calculator])
def test_every_way_to_a_state_gives_the_same_warnings(way):
    crystal, model, keywords = fluorine()
    basis = jlapw.Basis.build(crystal, model=model, rmt={"F": 2.0}, **keywords)
    with pytest.warns(UserWarning) as caught:
        way(crystal, model, basis)
    assert [str(each.message)[:12] for each in caught] == ["The smearing", "Orbital dege"]


def test_the_hole_of_a_fluorine_atom_orders(tmp_path):
    crystal, model, keywords = fluorine()
    with pytest.warns(UserWarning, match="orbital order.*order_orbitals.*--order-orbitals"):
        even = converge(crystal, model, rmt={"F": 2.0}, **keywords)
    ordered = again(jlapw.order_orbitals(even, trials=1), tmp_path)
    assert ordered.basis.operations == 16 and jlapw.order_orbitals(ordered) is ordered
    # Dudarev's energy falls by U/2 times the gain in sum n^2. The LDA, which is convex in n, takes a part back.
    squares = [np.sum(np.asarray(state.occupation_matrices["F"]) ** 2) for state in (even, ordered)]
    assert squares[1] - squares[0] > 0.5
    assert 0.5 < (even.free_energy - ordered.free_energy) / (0.1 * (squares[1] - squares[0])) < 1
    # Its model and settings give it again, with no symmetry.
    plain = converge(crystal, ordered.model, **ordered.basis.settings.keywords())
    assert plain.basis.operations == 1
    assert plain.free_energy == pytest.approx(float(ordered.free_energy), abs=2e-6)
    with pytest.raises(ValueError, match="for DFT.U"):
        jlapw.order_orbitals(jlapw.State(crystal, jlapw.Model(), even.basis, even.solver, carry_of(even)))


@pytest.mark.long
def test_iron_oxide_opens_its_gap():
    with pytest.warns(UserWarning, match="orbital order"):
        metal = with_u(bulk("FeO", "rocksalt", a=4.33), 4, 6, "pbe", kpts=(3, 3, 3))
    for trials, gain, gap in (1, 0.59, 1.12), (2, 0.68, 1.29):  # tetragonal, then trigonal
        ordered = jlapw.order_orbitals(metal, trials=trials)
        assert (metal.free_energy - ordered.free_energy) * Hartree == pytest.approx(gain, abs=0.03)
        assert jlapw.band_gap(ordered) * Hartree == pytest.approx(gap, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("u", [2, 4])
def test_iron_raises_no_alarm(u):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*orbital order")
        assert open_levels(with_u(bulk("Fe"), 2.5, u, kpts=(6, 6, 6))) == []


@pytest.mark.filterwarnings("ignore:Orbital degeneracy")
@pytest.mark.parametrize(
    "symbol, a, moment, highest",
    [("Co", 4.26, 3, -1465.807), pytest.param("Fe", 4.33, 4, -1345.256, marks=pytest.mark.long)],
)
def test_an_open_shell_with_spin_orbit_coupling_converges_on_defaults(symbol, a, moment, highest):
    """Plain Anderson mixing stays for 100 steps at -1465.788 and -1345.252 Ha, near saddles of the energy."""
    atoms = bulk(f"{symbol}O", "rocksalt", a=a)
    atoms.set_initial_magnetic_moments([moment, 0])
    shell = jlapw.Hubbard("d", 6 / Hartree, 0.9 / Hartree)
    model = jlapw.Model("lda", "spin-orbit", spin=True, hubbard={symbol: shell})
    state = converge(jlapw.Crystal.from_ase(atoms), model, kpts=(2, 2, 2), precision="fast")
    assert state.iterations <= 50 and state.free_energy < highest
