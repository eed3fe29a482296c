"""Nuclear charges that are not those of the elements."""

import jax
import numpy as np
import pytest
from ase.build import bulk
from systems import MODEL, TIGHT, slope
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.runtime.modules import changed
from jlapw.system.crystal import with_nuclear_charges
from jlapw.workflows.vibrations.supercells import other_cell, unit_cell

CHARGES = np.array([13.2, 14.9])


def test_the_energy_has_a_slope_by_each_charge_and_a_file_keeps_them(rattled, tmp_path):
    def energy(charges):
        return jlapw.energy(changed(rattled.crystal, nuclear_charges=charges), MODEL, rattled.basis, TIGHT)

    step = np.array([1.0, -0.4])
    assert jax.grad(energy)(CHARGES) @ step == pytest.approx(
        float(slope(lambda h: energy(CHARGES + h * step), 2e-3)), abs=1e-5
    )
    assert energy(np.array([13.0, 15.0])) == pytest.approx(float(rattled.free_energy), abs=1e-8)

    state = jlapw.scf(changed(rattled.crystal, nuclear_charges=CHARGES), MODEL, rattled.basis, TIGHT)
    assert state.electrons == pytest.approx(CHARGES.sum(), abs=1e-3) and jlapw.band_gap(state) == 0
    jlapw.save(tmp_path / "virtual.h5", state)
    loaded = jlapw.load(tmp_path / "virtual.h5")
    assert np.array_equal(loaded.crystal.nuclear_charges, CHARGES) and loaded.free_energy == state.free_energy


@pytest.mark.long
def test_a_charge_of_27_in_irons_basis_is_cobalt(iron):
    cobalt = changed(iron.crystal, symbols=["Co"], labels=None)
    expected = jlapw.scf(cobalt, iron.model, jlapw.Basis.build(cobalt, kpts=(8, 8, 8), rmt={"Co": 2.2}))
    virtual = jlapw.scf(changed(iron.crystal, nuclear_charges=[27]), iron.model, iron.basis)
    assert (
        virtual.moment == pytest.approx(float(expected.moment), abs=0.02)
        and virtual.moment < iron.moment - 0.2
    )


def test_charges_split_atoms_and_follow_them():
    crystal = with_nuclear_charges(jlapw.Crystal.from_ase(bulk("Si")), [13.9, 14.1])
    assert jlapw.Basis.build(crystal, kpts=(2, 2, 2), precision="fast").operations == 24
    assert np.array_equal(jlapw.Crystal.from_ase(crystal.to_ase()).nuclear_charges, [13.9, 14.1])
    double = jlapw.Crystal.from_ase(crystal.to_ase().repeat((2, 1, 1)))
    repeated = other_cell(crystal, [0, 1, 0, 1], double.cell, double.positions)
    assert np.array_equal(repeated.nuclear_charges, double.nuclear_charges)
    assert len(unit_cell(with_nuclear_charges(double, [14, 14, 14.1, 14]), MODEL, True).atoms) == 4


def test_charges_that_break_the_basis_are_refused(silicon):
    for charges, error in (
        ([14], "one number for each"),
        ([15.1, 14], "within 1 of 14"),
        ([np.nan, 14], "within 1"),
    ):
        with pytest.raises(ValueError, match=error):
            changed(silicon.crystal, nuclear_charges=charges)
    with pytest.raises(ValueError, match="nuclear_charges names Ge"):
        with_nuclear_charges(silicon.crystal, {"Ge": 32})
    unlike = changed(silicon.crystal, nuclear_charges=[13.9, 14.1])
    status = jlapw.initial_state(unlike, silicon.model, silicon.basis).status
    assert jlapw.Status.BROKEN_SYMMETRY in jlapw.Status(int(status))


@pytest.mark.filterwarnings("ignore:The smearing")
def test_the_command_a_file_and_the_calculator_take_them(command):  # noqa: F811
    atoms = bulk("Al")
    atoms.write("al.vasp")
    flags = "--kpts 2 2 2 --precision fast --rmt-bohr Al=2.2"
    results = command(f"scf al.vasp {flags} --nuclear-charges Al=12.8")
    atoms.calc = jlapw.JLAPW(kpts=(2, 2, 2), precision="fast", rmt={"Al": 2.2}, nuclear_charges={"Al": 12.8})
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(
        results["free_energy_ev"], abs=1e-4
    )
    assert atoms.calc.get_number_of_electrons() % 1 == pytest.approx(0.8) and results["nuclear_charges"] == [
        12.8
    ]
    atoms.calc.state.crystal.to_ase().write("al.extxyz")
    assert command(f"scf al.extxyz {flags}")["free_energy_ev"] == pytest.approx(
        results["free_energy_ev"], abs=1e-4
    )
