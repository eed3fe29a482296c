"""Slabs, wires and molecules, in any setting of their lattice."""

import warnings

import equinox as eqx
import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc110, fcc111
from systems import converge

import jlapw
from jlapw.basis.kpoints import mesh_from_spacing, warn_of_asymmetric_mesh
from jlapw.potential.dipole import depolarisation
from jlapw.potential.geometry import Geometry
from jlapw.properties.bands.band_structure import band_path
from jlapw.properties.bands.tetrahedra import tetrahedra
from jlapw.properties.fields.slab import _warn_of_narrow_gap, require_open_direction
from jlapw.runtime.modules import changed
from jlapw.system.vacuum import OPEN_GAP, periodic_frame, vacua
from jlapw.terms.slab_field import require_vacuum

SETTINGS = {
    "upright": np.eye(3),
    "leaning": [[1, 0, 0], [0, 1, 0], [1, -2, 1]],
    "permuted": [[0, 1, 1], [1, 0, 0], [0, 1, 0]],
    "left-handed": [[0, 1, 0], [1, 0, 0], [1, 0, 1]],
    "two vectors cross": [[1, 0, 1], [0, 1, 0], [0, 0, 1]],
    "all cross, none once": [[1, 0, 2], [1, 0, 3], [0, 1, 2]],
}
TINY = {"precision": "fast", "rkmax": 3.0, "lmax_apw": 4, "lmax_potential": 2}


def reset(crystal, setting):
    return changed(crystal, cell=np.array(setting, float) @ np.asarray(crystal.cell))


def slab(build=fcc111):
    return jlapw.Crystal.from_ase(build("Al", (1, 1, 3), vacuum=7, periodic=True))


def lithium_hydride(cell, bond=(0, 0, 3.0)):
    return jlapw.Crystal(cell, [[0, 0, 0], bond], ["Li", "H"])


@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_each_vacuum_gets_one_point(setting):
    wire, molecule = lithium_hydride(np.diag([14.0, 15, 6])), lithium_hydride(np.diag([14.0, 15, 16]))
    for upright, periodic in ((slab(), 2), (slab(fcc110), 2), (wire, 1), (molecule, 0)):
        crystal, expected = reset(upright, setting), mesh_from_spacing(upright, 0.13)
        assert np.allclose(vacua(crystal).widths[: 3 - periodic], vacua(upright).widths[: 3 - periodic])
        mesh = mesh_from_spacing(crystal, 0.13)
        assert np.count_nonzero(np.array(mesh) > 1) == periodic == periodic_frame(crystal).periodic.sum()
        # In the upright cell's terms, no two points differ only across a vacuum, and there are enough of them.
        points = (
            np.indices(mesh).reshape(3, -1).T / mesh @ np.linalg.inv(setting).T * (np.array(expected) > 1)
        )
        assert len(np.unique(np.round(points, 8) % 1 // 1e-6, axis=0)) == np.prod(mesh) >= np.prod(expected)
        if setting is not SETTINGS["all cross, none once"]:
            assert sorted(mesh) == sorted(expected)
        with warnings.catch_warnings(action="error"):
            warn_of_asymmetric_mesh(crystal, mesh, (0, 0, 0))


def test_a_slab_that_leans_by_a_fraction_keeps_its_mesh_and_path():
    upright = slab()
    leaning = reset(upright, [[1, 0, 0], [0, 1, 0], [0.37, 0.21, 1]])
    across_the_boundary = leaning.moved(leaning.positions + np.outer([1, 0, 0], leaning.cell[2]))
    assert mesh_from_spacing(across_the_boundary, 0.13) == mesh_from_spacing(upright, 0.13) == (12, 12, 1)
    paths = [band_path(crystal, "GMKG", 30) for crystal in (upright, leaning)]
    first, second = (path.kpts @ np.linalg.inv(each.cell).T for path, each in zip(paths, (upright, leaning)))
    assert np.allclose(first, second) and np.allclose(paths[1].special_points["M"], [0.5, 0, 0.185])
    with pytest.warns(UserWarning, match="keeps"):
        warn_of_asymmetric_mesh(reset(upright, SETTINGS["leaning"]), (6, 4, 1), (0, 0, 0))


@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_special_points_do_not_depend_on_the_setting(setting):
    silicon = jlapw.Crystal(5.13 * (1 - np.eye(3)), [[0, 0, 0]], ["Si"])
    for crystal, path in ((slab(), "GMKG"), (silicon, "GXWLGK")):
        first, second = (
            band_path(each, path, 30).cartesian_kpts() for each in (crystal, reset(crystal, setting))
        )
        assert np.allclose(first @ first.T, second @ second.T)


def test_leaning_leaves_the_triangles_of_a_slab():
    zones = [
        tetrahedra(
            np.asarray(reset(slab(), [[1, 0, 0], [0, 1, 0], [x, y, 1]]).cell), (6, 6, 1), np.arange(36)
        )
        for x, y in ((0, 0), (3, -3), (3, 3))
    ]
    assert all(np.array_equal(zone.corners, zones[0].corners) for zone in zones)


def test_a_small_move_does_not_turn_the_field():
    atoms = Atoms("LiH", [[0, 0, 0], [0, 0, 1.6]])
    atoms.center(vacuum=3.5)
    crystal = jlapw.Crystal.from_ase(atoms)
    for step in (-0.1, 0, 0.1):
        moved = crystal.moved(crystal.positions + np.array([[0, 0, 0], [0, 0, step]]))
        assert vacua(moved).families[0].tolist() == [0, 0, 1]
    basis = jlapw.Basis.build(crystal, **TINY)
    with pytest.warns(UserWarning, match=r"along \[0.0, 0.0, 1.0\]"):
        require_vacuum(crystal, basis, has_field=True)


@pytest.mark.parametrize(
    "sides, expected",
    [
        ((13, 13, 13), [1 / 3] * 3),  # Lorentz's
        ((13, 13, 6), [1 / 2, 1 / 2, 0]),
        ((6, 6, 13), [0, 0, 1]),
        # A square sheet of dipoles has the field 9.0336 D / a^3 against them: Topping's sum.
        ((10, 10, 30), 3 * 9.033622 / (8 * np.pi) * np.array([1, 1, -2]) + [0, 0, 1]),
    ],
)
def test_the_field_of_the_images(sides, expected):
    crystal = reset(jlapw.Crystal(np.diag(sides), [[0, 0, 0]], ["He"]), SETTINGS["left-handed"])
    basis, (families, widths) = jlapw.Basis.build(crystal, kpts=(1, 1, 1), **TINY), vacua(crystal)
    tensor = eqx.filter_jit(lambda: depolarisation(Geometry(crystal, basis), families, widths >= OPEN_GAP))()
    assert np.allclose(tensor, np.diag(expected), atol=1e-5)


def test_cells_that_have_no_dipole():
    with pytest.raises(ValueError, match="add vacuum"):
        require_open_direction(lithium_hydride(7 * np.eye(3)))
    with pytest.raises(ValueError, match="origin"):
        require_open_direction(changed(lithium_hydride(14 * np.eye(3)), charge=1))


def test_a_tight_box_does_not_lose_a_component_in_silence():
    basis = jlapw.Basis.build(lithium_hydride(11.3 * np.eye(3)), kpts=(1, 1, 1), **TINY)
    with pytest.warns(UserWarning, match=r"along \[0.0, 0.0, 1.0\] is left out"):
        _warn_of_narrow_gap(basis)


def test_the_dipole_of_a_molecule(monkeypatch):
    """Askew in a skewed, left-handed cell, and across its boundary."""
    bond = np.array([1.0, -2.0, 2.0])
    crystal = reset(lithium_hydride(13.5 * np.eye(3), bond), SETTINGS["left-handed"])
    crystal = crystal.moved(crystal.positions + np.outer([0, 1], crystal.cell[2]))
    state = converge(
        crystal, jlapw.Model("lda", smearing=jlapw.FermiDirac(0.001), dipole_correction=True), **TINY
    )
    assert state.basis.settings.kpts == (1, 1, 1)
    assert np.allclose(jlapw.dipole_moment(state), -2.2 * bond / 3, atol=0.1)  # measured: 2.31, or 5.88 debye
    with pytest.raises(ValueError, match="no two faces"):
        jlapw.work_functions(state)
    monkeypatch.setattr("jlapw.properties.topology.berry_phase._WIDE_VACUUM", 11.0)
    monkeypatch.setattr("jlapw.properties.bands.states._densely", None)  # a dense solve in a box is slow
    assert np.allclose(jlapw.polarisation(state) * crystal.volume, jlapw.dipole_moment(state))


@pytest.mark.long
def test_in_a_wide_box_the_berry_phase_is_the_dipole():
    crystal = lithium_hydride(17 * np.eye(3), np.array([1.0, -2.0, 2.0]))
    model = jlapw.Model("lda", smearing=jlapw.FermiDirac(0.001), dipole_correction=True)
    state = converge(crystal, model, **TINY)
    along_strings = jlapw.polarisation(state, (1, 1, 1)) * crystal.volume
    assert np.allclose(along_strings, jlapw.dipole_moment(state), rtol=0.005)
