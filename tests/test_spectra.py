import numpy as np
import pytest
from ase.units import Hartree
from systems import FCC, converge
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.runtime.modules import changed


def test_the_born_charge_of_boron_nitride(command, monkeypatch):  # noqa: F811
    crystal = jlapw.Crystal(6.850832 / 2 * FCC, [[0, 0, 0], [6.850832 / 4] * 3], ["B", "N"])
    state = converge(crystal, jlapw.Model("lda"), kpts=(6, 6, 6), precision="fast")
    charges, tensor = jlapw.born_charges(state), jlapw.dielectric_tensor(state)
    assert np.allclose(charges[0], 1.926 * np.eye(3), atol=0.04)  # exciting's tutorial
    assert abs(charges.sum(axis=0)).max() < 0.05
    independent = jlapw.dielectric_function(state, [0.0], width=1e-4)[0].real
    assert np.allclose(tensor, tensor[0, 0] * np.eye(3)) and 0.9 < tensor[0, 0] / independent[0, 0] < 1.02
    assert tensor[0, 0] == pytest.approx(4.5, rel=0.05)  # the square of the measured refractive index, 2.12
    jlapw.save("bn.h5", state)
    monkeypatch.setattr("jlapw.cli.job.load", lambda _: state)  # whose response is solved already
    results = command("dielectric bn.h5")
    assert np.allclose(results["dielectric_tensor"], tensor, rtol=0, atol=1e-3)
    assert np.allclose(results["born_charges"], charges, rtol=0, atol=1e-3)


def test_silicon_has_elks_absorption_peak(silicon):
    energies = np.arange(0, 8, 0.02) / Hartree
    tensors = jlapw.dielectric_function(silicon, energies, kpts=(10, 10, 10))
    assert np.allclose(tensors, tensors[:, :1, :1] * np.eye(3), atol=1e-8)
    absorption = tensors[:, 0, 0].imag
    assert absorption.max() == pytest.approx(44.1, rel=0.1)  # Elk, by benchmarks/spectra.py
    assert energies[absorption.argmax()] * Hartree == pytest.approx(3.65, abs=0.1)


def test_aluminium_has_nearly_the_plasma_frequency_of_free_electrons():
    crystal = jlapw.Crystal(3.8 * FCC, [[0, 0, 0]], ["Al"])
    state = converge(
        crystal, jlapw.Model("lda", smearing=jlapw.FermiDirac(0.02)), kpts=(8, 8, 8), precision="fast"
    )
    energies = np.linspace(10, 20, 101) / Hartree
    real = jlapw.dielectric_function(state, energies, kpts=(12, 12, 12))[:, 0, 0].real
    assert energies[abs(real).argmin()] == pytest.approx(np.sqrt(12 * np.pi / crystal.volume), rel=0.07)
    with pytest.raises(ValueError, match="metal"):
        jlapw.born_charges(state)
    with pytest.raises(ValueError, match="Drude"):
        jlapw.dielectric_function(state, [0.0], kpts=(12, 12, 12))


def test_the_hyperfine_field_of_iron(iron):
    assert -35 < jlapw.hyperfine_fields(iron)[0] < -28  # measured: -33.9 T, with the orbital part
    for part in "orbital", "dipolar":  # at a cubic site, and without spin-orbit coupling
        assert abs(jlapw.hyperfine_fields(iron, part, vector=True)).max() < 1e-8


@pytest.mark.parametrize("symbol, z", [("H", 1), pytest.param("Li", 3, marks=pytest.mark.long)])
def test_the_hyperfine_field_of_a_light_atom(symbol, z):
    crystal = jlapw.Crystal(9 * np.eye(3), [[0, 0, 0]], [symbol], [1.0])
    model = jlapw.Model("lda", "scalar", jlapw.FermiDirac(0.001), spin=True)
    state = converge(
        crystal, model, kpts=(1, 1, 1), precision="fast", rkmax=3.5, lmax_apw=4, lmax_potential=2
    )
    if z == 1:  # with no core, the field is 52.43 T times the spin density near the nucleus
        up, down = jlapw.density_at(state, [0, 0, 1e-4])
        assert jlapw.hyperfine_fields(state)[0] == pytest.approx(52.43 * (up - down), rel=1e-3)
    else:
        plain = jlapw.run(crystal, changed(model, relativity="none"), state.basis, progress=False)
        ratio = jlapw.hyperfine_fields(state)[0] / jlapw.hyperfine_fields(plain)[0]
        assert ratio - 1 == pytest.approx(1.5 * (z / 137.036) ** 2, rel=0.3)


def test_the_contact_density_of_silicon_is_that_of_its_atom(silicon):
    from jlapw.atom.free_atom import free_atom

    assert np.allclose(jlapw.contact_densities(silicon), free_atom("Si", 0.0).density[0], rtol=5e-3)
    with pytest.raises(ValueError, match="spin=True"):
        jlapw.hyperfine_fields(silicon)
