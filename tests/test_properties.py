import re
import warnings

import ase.io.cube
import ase.io.xsf
import numpy as np
import pytest
from ase.units import Hartree
from scipy.integrate import trapezoid
from systems import FCC

import jlapw
from jlapw.atom.free_atom import free_atom
from jlapw.numerics.harmonics import angular_rule, solid_harmonics
from jlapw.properties.lattice.birch_murnaghan import EquationOfState, birch_murnaghan


def test_bands_meet_the_mesh_and_silicons_gap_is_indirect(silicon, tmp_path):
    bands = jlapw.band_structure(silicon, "GX", points=13)
    assert np.allclose(bands.energies[0, 0], silicon.eigenvalues[0, 0], rtol=0, atol=1e-5)
    assert bands.energies[0, :, 4].argmin() == 10  # 0.85 of the way to X
    assert 0.4 < jlapw.band_gap(silicon, bands) * Hartree < 0.5 < jlapw.band_gap(silicon) * Hartree
    assert "eV" in jlapw.plot(bands, tmp_path / "bands.pdf").axes[0].get_ylabel()
    with pytest.raises(ValueError, match="unknown point"):
        jlapw.band_structure(silicon, "GQ")


def test_the_density_of_states_counts_electrons_and_moment(iron):
    dos = jlapw.density_of_states(iron, width=0.003)
    filled = iron.model.smearing.occupation((dos.energies - dos.fermi_energy) / 0.01)
    up, down = trapezoid(dos.total * filled, dos.energies)
    assert abs(up + down - iron.basis.valence_electrons) < 0.02 and abs(up - down - iron.moment) < 0.02
    inside = trapezoid(dos.projected[:, 0] * filled, dos.energies)
    assert abs((inside[0] - inside[1]).sum() - iron.moments[0]) < 0.02 and 5.5 < inside[:, 2].sum() < 6.5
    assert jlapw.band_gap(iron) == 0


def test_fields_are_continuous_across_a_sphere(silicon):
    """In each harmonic that the sphere holds."""
    directions, weights = angular_rule(23)
    points = silicon.crystal.positions[1] + np.array([2.09999, 2.10001])[:, None, None] * directions
    fields = (
        jlapw.density_at(silicon, points),
        jlapw.potential_at(silicon, points, "electrostatic"),
        jlapw.potential_at(silicon, points),
    )
    for values, tolerance in zip(fields, (1e-3, 1e-4, 1e-2)):
        inner, outer = values[0] * weights @ solid_harmonics(6, directions).T
        assert abs(inner[10]) > 10 * tolerance and np.allclose(inner, outer, rtol=0, atol=tolerance)


def test_the_potential_obeys_poisson_and_the_field_gradient_is_its_curvature(rattled):
    def pair_sums(centre, step):
        return jlapw.potential_at(
            rattled, centre + step * np.array([np.eye(3), -np.eye(3)]), "electrostatic"
        )[0].sum(axis=0)

    nucleus = np.asarray(rattled.crystal.positions[1])
    point = nucleus + [0.9, 0.7, -0.8]
    laplacian = (pair_sums(point, 0.01) - pair_sums(point, 0)).sum() / 0.01**2
    assert np.isclose(laplacian, -4 * np.pi * jlapw.density_at(rattled, point)[0], rtol=0.02)
    diagonal, expected = pair_sums(nucleus, 1e-3) / 1e-3**2, np.diag(jlapw.field_gradients(rattled)[1])
    assert np.allclose(diagonal - diagonal.mean(), expected, rtol=0, atol=0.05 * abs(expected).max())


def test_core_levels_have_the_free_atoms_splittings(rattled):
    levels, atom = jlapw.core_levels(rattled)[1], free_atom("P").orbitals
    assert list(levels) == ["1s", "2s", "2p1/2", "2p3/2"]
    assert np.isclose(levels["2p3/2"] - levels["2p1/2"], atom[3].energy - atom[2].energy, rtol=0.02)


def test_grid_files_read_back(silicon, tmp_path):
    jlapw.write_grid(tmp_path / "n.cube", silicon, spacing=0.5)
    jlapw.write_grid(tmp_path / "n.xsf", silicon, spacing=0.5)
    cube, atoms = ase.io.cube.read_cube_data(str(tmp_path / "n.cube"))
    with (tmp_path / "n.xsf").open() as file:
        xsf = ase.io.xsf.read_xsf(file, read_data=True)[0]
    assert np.allclose(cube, jlapw.density_at(silicon, jlapw.grid_points(silicon, cube.shape))[0], rtol=1e-5)
    assert np.allclose(xsf[:-1, :-1, :-1], cube, rtol=1e-5, atol=1e-6) and (xsf[0] == xsf[-1]).all()
    assert np.allclose(atoms.cell, silicon.crystal.to_ase().cell, atol=1e-4)


def test_the_work_function_is_measured_from_a_flat_vacuum(silicon):
    layer = jlapw.Crystal(np.diag([5.0, 5.0, 22.0]), [[0, 0, 3]], ["Al"])
    state = jlapw.scf(
        layer,
        jlapw.Model("lda", smearing=jlapw.FermiDirac(0.01)),
        jlapw.Basis.build(layer, kpts=(6, 6, 1), precision="fast"),
    )
    vacuum = jlapw.potential_at(state, [[0, 0, 14], [1, 2, 13]], "electrostatic")[0]
    assert np.allclose(vacuum - state.fermi_energy, jlapw.work_function(state), rtol=0, atol=3e-4)
    assert 4 < jlapw.work_function(state) * Hartree < 5
    with pytest.raises(ValueError, match="vacuum"):
        jlapw.work_function(silicon)


def test_the_fit_recovers_a_birch_murnaghan_curve_and_refuses_to_extrapolate():
    volumes = np.linspace(94, 106, 7)
    energies = EquationOfState(101.0, -3.0, 0.004, 4.5, volumes, volumes, volumes, ()).fitted(volumes)
    assert np.allclose(birch_murnaghan(volumes, energies), [101, -3, 0.004, 4.5])
    with pytest.raises(jlapw.CalculationError, match="larger cell"):
        birch_murnaghan(volumes[:4], energies[:4])


def test_a_noisy_curve_warns_with_the_spread_that_its_noise_gives():
    volumes, noise = np.linspace(94, 106, 400), np.random.default_rng(0).normal(0, 4e-4, (200, 400))
    energies = EquationOfState(100.0, -3.0, 0.004, 4.5, volumes, volumes, volumes, ()).fitted(volumes)
    with pytest.warns(UserWarning, match="uncertain by") as caught:
        moduli = [birch_murnaghan(volumes, energies + each)[2] for each in noise]
    stated = [int(re.search(r"(\d+)%", str(each.message))[1]) for each in caught]
    assert np.isclose(np.median(stated), 100 * np.std(moduli) / 0.004, rtol=0.2)
    with warnings.catch_warnings(action="error"):
        birch_murnaghan(volumes, energies + noise[0] / 10)


def test_the_equation_of_state_of_aluminium():
    """WIEN2k and FLEUR give 16.495 cubic angstrom (111.3 bohr^3): Bosoni et al. 2024."""
    crystal = jlapw.Crystal(3.82 * FCC, [[0, 0, 0]], ["Al"])
    curve = jlapw.equation_of_state(
        crystal, jlapw.Model(), jlapw.Solver(density_tolerance=1e-3), kpts=(12, 12, 12)
    )
    assert abs(curve.volume / 111.3 - 1) < 0.01 and np.allclose(
        curve.fitted(curve.volumes), curve.energies, rtol=0, atol=1e-5
    )
