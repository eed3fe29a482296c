"""The files of other programs, read by those programs where they are installed."""

import json
import runpy
import shutil
from types import SimpleNamespace

import numpy as np
import other_programs as programs
import pytest
from ase.build import bulk
from ase.geometry import cellpar_to_cell
from ase.units import Bohr, Hartree
from click.testing import CliRunner
from systems import FCC, ROOT, converge

import jlapw
from jlapw.basis.symmetry import space_group
from jlapw.cli.commands import commands
from jlapw.io.boltztrap import _sites
from jlapw.io.fermi_plot import sheet_triangles
from jlapw.io.wannier90_shells import cell_and_shells
from jlapw.properties.bands.band_structure import bands_at
from jlapw.properties.bands.fermi_surface import FermiSurface
from jlapw.properties.bands.tetrahedra import count_below, tetrahedra
from jlapw.properties.wannier.atomic_orbitals import named_orbitals

needs_wannier90 = pytest.mark.skipif(not shutil.which("wannier90.x"), reason="wannier90.x is not installed")
POINTS = np.random.default_rng(0).uniform(size=(8, 3))


@pytest.fixture
def command(monkeypatch, tmp_path):
    monkeypatch.setattr("jlapw.cli.runtime.configure", lambda *_: None)  # JAX is running already
    monkeypatch.setattr("jlapw.cli.job.preferences", type("Unused", (), {}))
    monkeypatch.chdir(tmp_path)
    return lambda line: json.loads(
        CliRunner().invoke(commands, f"{line} --json", catch_exceptions=False).stdout
    )


@needs_wannier90
def test_silicons_valence_functions_lie_on_its_bonds(silicon, tmp_path):
    (written,) = jlapw.write_wannier90(tmp_path / "new" / "si", silicon, (4, 4, 4))
    assert (written.bands, written.functions, written.frozen_window) == ((0, 1, 2, 3), 4, None)
    programs.wannier90(written.seed)
    centres, spreads, invariant = programs.wannier_functions(written.seed)
    # Wannier90's own example, with a pseudopotential, scaled from its lattice constant.
    scale = (10.26 / 10.2) ** 2
    assert np.allclose(spreads, 1.5919 * scale, rtol=0.03) and np.isclose(
        invariant, 5.8014 * scale, rtol=0.03
    )
    eighths = centres / Bohr @ np.linalg.inv(silicon.crystal.cell) * 8
    assert abs(eighths - eighths.round()).max() < 1e-3
    assert set(map(tuple, eighths.round() % 8)) == {(1, 1, 1), (5, 1, 1), (1, 5, 1), (1, 1, 5)}
    on_mesh = programs.interpolated(written.seed, np.asarray(silicon.kpoints))
    assert np.allclose(on_mesh, silicon.eigenvalues[0, :, :4] * Hartree, rtol=0, atol=2e-3)
    with pytest.raises(FileExistsError):
        jlapw.write_wannier90(written.seed, silicon, (4, 4, 4))


@needs_wannier90
@pytest.mark.parametrize(
    "cell, mesh",
    [
        (bulk("Fe").cell, (3, 3, 3)),
        (bulk("Mg").cell.array.round(5), (6, 6, 4)),
        (bulk("In").cell, (4, 4, 4)),
        (bulk("Bi").cell.array[[1, 0, 2]], (4, 4, 4)),
        ([[2.46, 0, 0], [-1.23, 2.130422, 0], [0, 0, 20]], (9, 9, 1)),
        ([[3, 0.2, 0.1], [2.4, 4, 0.3], [1, -2, 6]], (4, 3, 2)),
        (np.diag([4, 4, 8.0]), (2, 2, 1)),
        (np.diag([10, 11, 12.0]), (1, 1, 1)),
        # Steps in the plane and across it that are equally long by accident.
        (cellpar_to_cell([2.5, 2.5, 15, 90, 90, 120]), (12, 12, 1)),
        (cellpar_to_cell([2.5, 2.5, 10, 90, 90, 120]).round(5), (8, 8, 1)),
        (cellpar_to_cell([3, 3, 4.5, 90, 90, 120]), (6, 6, 2)),
    ],
)
def test_wannier90_finds_our_neighbours(cell, mesh, tmp_path):
    given = np.array(cell)
    cell, (numbers, steps, weights, tolerance) = cell_and_shells(given, mesh)
    assert np.allclose(cell, given, rtol=3e-4, atol=0)
    reciprocal = 2 * np.pi * np.linalg.inv(cell).T
    vectors = steps / mesh @ reciprocal
    assert np.allclose(vectors.T * weights @ vectors, np.eye(3), atol=tolerance) and weights.min() > 0

    def block(name, rows):
        return f"begin {name}\n" + "".join(f"{x} {y} {z}\n" for x, y, z in rows) + f"end {name}\n"

    (tmp_path / "x.win").write_text(
        f"num_wann = 1\nmp_grid = {mesh[0]} {mesh[1]} {mesh[2]}\nshell_list = {' '.join(map(str, numbers))}\n"
        f"search_shells = {max(numbers)}\nkmesh_tol = {tolerance}\n"
        + block("unit_cell_cart", np.array(cell))
        + block("kpoints", np.array(list(np.ndindex(mesh))) / mesh)
    )
    programs.wannier90(tmp_path / "x", "wannier90.x", "-pp")
    count, *rows = (tmp_path / "x.nnkp").read_text().split("nnkpts")[1].strip().splitlines()
    theirs = np.loadtxt(rows[: int(count)], int)
    theirs = np.transpose(np.unravel_index(theirs[:, 1] - 1, mesh)) + theirs[:, 2:] * mesh
    assert sorted(theirs.tolist()) == sorted(steps.tolist())


@needs_wannier90
def test_each_spin_of_iron_gets_atomic_functions_without_its_semicore(iron, tmp_path):
    up, down = jlapw.write_wannier90(tmp_path / "fe", iron, (4, 4, 4))
    assert (up.seed.name, down.seed.name, up.functions, down.functions) == ("fe_up", "fe_down", 9, 9)
    for spin, written in enumerate((up, down)):
        levels = np.asarray(iron.eigenvalues[spin] - iron.fermi_energy)
        assert written.bands[0] == np.sum(levels[0] < -1) > 0
        low, high = np.array(written.frozen_window) - float(iron.fermi_energy)
        assert low < levels[0, written.bands[0]] and high > 0.05
        programs.wannier90(written.seed)
        centres, spreads, _ = programs.wannier_functions(written.seed)
        assert abs(centres).max() < 1e-3 and spreads[4:].max() < 0.6 and spreads.max() < 2
        assert programs.band_errors(written, iron, np.round(4 * POINTS) / 4, spin).max() < 1e-3  # on the mesh


@pytest.mark.parametrize("stretch, dummies", [(1.4e-4, True), (4e-4, False)])
def test_boltztrap_seeks_the_symmetry_in_angstrom(stretch, dummies):
    """Within 1e-4 angstrom the first cell is cubic, so only dummy atoms can show that it is tetragonal."""
    cell = np.diag([5.4, 5.4, 5.4 + stretch])
    crystal = jlapw.Crystal(cell, [[0, 0, 0], cell.sum(axis=0) / 2], ["Fe", "Co"])
    symbols, _ = _sites(SimpleNamespace(crystal=crystal), space_group(crystal))
    assert ("X" in symbols) == dummies


def test_projections_by_name():
    crystal = jlapw.Crystal(5 * np.eye(3), [[0, 0, 0], [2.5] * 3], ["Fe", "Fe"], labels=["Fe1", "Fe2"])
    forms = ["Fe:s,p,d"], "Fe: s; p; 3d", {"Fe": "spd"}, {"Fe": ["s", "p", "d"]}, ["Fe s", "Fe p", "Fe d"]
    assert len({tuple(named_orbitals(crystal, form)) for form in forms}) == 1
    mixed = named_orbitals(crystal, {"Fe": "sp3", "Fe2": ["dxy", "px"]})
    assert [orbital.atom for orbital in mixed] == [0, 0, 0, 0, 1, 1]
    assert [orbital.harmonics.argmax() for orbital in mixed[4:]] == [4, 3]  # l^2 + l + m, with m = -2 and 1


@pytest.mark.parametrize(
    "bad, message",
    [
        ({"projections": ["Ge:s"]}, "names Ge"),
        ({"projections": ["Si:g"]}, "unknown orbital"),
        ({"projections": ["Si:s,sp3"]}, "not independent"),
        ({"projections": ["Si"]}, "its orbitals"),
        ({"bands": 4}, "range"),
        ({"bands": []}, "range"),
        ({"bands": [0, 0]}, "different"),
        ({"bands": range(1000)}, "bands is"),
        ({"kpts": (4, 4)}, "three numbers"),
        ({"frozen_window": (1, 0)}, "lower, then"),
    ],
)
def test_bad_input_writes_nothing(silicon, tmp_path, bad, message):
    with pytest.raises(ValueError, match=message):
        jlapw.write_wannier90(tmp_path / "new" / "si", silicon, **bad)
    assert not list(tmp_path.iterdir())


def test_the_fermi_surface_of_iron_holds_its_electrons(iron, tmp_path):
    surface = jlapw.write_fermi_surface(tmp_path / "fe.bxsf", iron)
    header, *sheets = (tmp_path / "fe.bxsf").read_text().split("END_BANDGRID")[0].split("BAND:")
    grids = np.array([sheet.split()[1:] for sheet in sheets], float).reshape(-1, 9, 9, 9)
    numbers = np.array(header.split("BANDGRID_3D_fermi")[1].split(), float)
    assert numbers[:7].tolist() == [len(grids), 9, 9, 9, 0, 0, 0]
    assert np.allclose(numbers[7:].reshape(3, 3) @ iron.crystal.cell.T * Bohr, 2 * np.pi * np.eye(3))
    spins, bands = np.array(surface.spins) == "down", np.array(surface.bands)
    places = tuple(np.round(np.asarray(iron.kpoints) * 8).astype(int).T % 8)
    assert np.allclose(
        grids[:, *places], np.asarray(iron.eigenvalues)[1 * spins, :, bands] * Hartree, atol=5e-3
    )
    assert np.array_equal(grids[:, 8], grids[:, 0])
    fermi = np.array([float(header.split("Fermi Energy:")[1].split()[0])])
    zone = tetrahedra(np.asarray(iron.crystal.cell), (8, 8, 8), np.arange(512))
    partly = count_below(zone, grids[:, :8, :8, :8].reshape(len(grids), -1).T, fermi).item()
    assert partly + bands[spins].min() + bands[~spins].min() == pytest.approx(
        iron.basis.valence_electrons, abs=0.15
    )


def test_the_picture_of_free_electrons_is_a_sphere():
    reciprocal = 1 - 2 * np.eye(3)
    points = np.moveaxis(np.indices((16, 16, 16)), 0, -1) / 16
    energies = np.min(
        [np.sum(((points - g) @ reciprocal) ** 2, axis=-1) for g in np.ndindex(2, 2, 2)], axis=0
    )
    surface = FermiSurface(energies[None], 0.6**2, (0,), ("",), reciprocal)
    a, b, c = sheet_triangles(surface, 0).swapaxes(0, 1)
    assert np.allclose(np.linalg.norm(a, axis=1), 0.6, atol=0.01)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(
        4 * np.pi * 0.36, rel=0.01
    )
    assert jlapw.plot(surface).axes[0].get_title() == "band 0"


def test_boltztraps_files_hold_each_spin_in_rydberg(iron, tmp_path):
    structure, energy = jlapw.write_boltztrap(tmp_path / "fe", iron)
    numbers = np.array(energy.read_text().split()[1:], float)
    assert np.allclose(numbers[:3], [len(iron.kpoints), 2, 2 * iron.fermi_energy])
    table = numbers[3:].reshape(2, len(iron.kpoints), -1)
    assert np.allclose(table[1, :, :3], iron.kpoints)
    assert np.allclose(table[..., 4:12], 2 * iron.eigenvalues[..., :8], rtol=0, atol=4e-4)
    assert np.allclose(np.loadtxt(structure, skiprows=1, max_rows=3), iron.crystal.cell)
    with pytest.warns(UserWarning, match="folder of its own"):
        jlapw.write_boltztrap(tmp_path / "other", iron)


def test_the_commands(silicon, iron, command, tmp_path):
    jlapw.save("si.h5", silicon)
    jlapw.save("fe.h5", iron)
    (tmp_path / "run.toml").write_text('band_range = [0, 3]\noutput = "w/si"')
    assert command("wannier si.h5 --config run.toml")["seeds"]["w/si"]["functions"] == 4
    (written,) = jlapw.write_wannier90("si", silicon, (4, 4, 4))
    for seed in "w/si", written.seed:
        at_gamma = np.loadtxt(f"{seed}.eig")[:4, 2]
        assert np.allclose(at_gamma, silicon.eigenvalues[0, 0, :4] * Hartree, rtol=0, atol=2e-3)

    assert command("boltztrap fe.h5 --transport-kpts 8 8 8")["files"] == ["fe.structure", "fe.energy"]
    table = np.array((tmp_path / "fe.energy").read_text().split()[4:], float).reshape(
        2, len(iron.kpoints), -1
    )
    assert np.allclose(table[..., 4:12], 2 * iron.eigenvalues[..., :8], rtol=0, atol=4e-4)

    assert "spin down" in command("fermi-surface fe.h5 --fermi-kpts 8 8 8")["sheets"][-1]
    surface = jlapw.write_fermi_surface("own.bxsf", iron, (8, 8, 8))
    first = (tmp_path / "fe.bxsf").read_text().split("BAND:")[1].split()[1]
    assert float(first) == pytest.approx(float(iron.eigenvalues[0, 0, surface.bands[0]]) * Hartree, abs=5e-3)


def test_the_calculator_writes_into_its_directory(silicon, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def advance(sequence, *_):
        sequence.state = silicon
        return silicon

    monkeypatch.setattr("jlapw.workflows.geometry.sequence.Sequence.advance", advance)
    atoms = bulk("Si")
    jlapw.JLAPW().get_potential_energy(atoms)
    assert not list(tmp_path.iterdir())
    calculator = jlapw.JLAPW(directory="first/run")
    calculator.get_potential_energy(atoms)
    assert jlapw.load("first/run/jlapw.h5").free_energy == silicon.free_energy
    assert not calculator.set(directory="second", label="si") and calculator.results
    atoms.rattle()
    calculator.get_potential_energy(atoms)
    assert "Si2" in (tmp_path / "second" / "si.log").read_text() and "directory" not in calculator.todict()


@pytest.mark.long
def test_boltztrap_gives_our_plasma_frequency(tmp_path):
    pytest.importorskip("BoltzTraP2", reason="BoltzTraP2 is not installed")
    state = converge(jlapw.Crystal(3.411 * FCC, [[0, 0, 0]], ["Cu"]), jlapw.Model(), precision="fast")
    jlapw.write_boltztrap(tmp_path / "cu", state, (20, 20, 20))
    theirs = programs.boltztrap_plasma_frequency(tmp_path, 0.005)
    assert theirs == pytest.approx(programs.plasma_frequency(state, (30, 30, 30)), rel=0.025)


@pytest.mark.long
@needs_wannier90
def test_tb2j_finds_the_electrons_and_the_moment_of_iron(tmp_path):
    """J1 itself is in benchmarks/hand_offs.py: it needs finer meshes, and an exact Fermi level."""
    if not programs.script("wann2J.py"):
        pytest.skip("TB2J is not installed")
    crystal = jlapw.Crystal(2.71 * (1 - 2 * np.eye(3)), [[0, 0, 0]], ["Fe"], [2.5])
    model = jlapw.Model("lda", smearing=jlapw.FermiDirac(0.002), spin=True)  # TB2J fills the bands at 600 K
    iron = converge(crystal, model, kpts=(14, 14, 14), precision="fast")
    up, down = jlapw.write_wannier90(tmp_path / "fe", iron, (6, 6, 6), projections="Fe:spd")
    for spin, each in enumerate((up, down)):
        programs.wannier90(each.seed)
        assert np.median(programs.band_errors(each, iron, POINTS, spin)) < 0.05
    assert programs.exchange_constants(up.seed, down.seed, iron, 13, 2.6)[0] > 0  # a ferromagnet
    total = (tmp_path / "TB2J_results" / "exchange.out").read_text().split("Total")[1].split()[:2]
    assert np.allclose(np.array(total, float), [8, iron.moment], atol=0.15)


@pytest.mark.long
def test_atomate2_relaxes_and_then_runs_a_static_job(tmp_path, monkeypatch):
    pytest.importorskip("atomate2", reason="atomate2 is not installed")
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples" / "atomate2_flow.py"), run_name="__main__")
    relaxed, static = (example["responses"][job.uuid][1].output for job in example["flow"].jobs)
    assert relaxed.is_force_converged and static.output.energy == pytest.approx(
        relaxed.output.energy, abs=2e-3
    )
    assert static.structure.get_distance(0, 1) == pytest.approx(5.43 * 3**0.5 / 4, abs=3e-3)
    assert len(list(tmp_path.glob("job_*/jlapw.h5"))) == 2


@pytest.mark.long
@needs_wannier90
def test_spinors_of_a_magnet_reach_postw90_and_boltztrap(tmp_path):
    """The axis is oblique, so that a wrong sign of any Pauli matrix shows."""
    axis = np.array([1, 2, 2]) / 3
    crystal = jlapw.Crystal(2.71 * (1 - 2 * np.eye(3)), [[0, 0, 0]], ["Fe"], [2.5])
    model = jlapw.Model("lda", "spin-orbit", jlapw.FermiDirac(0.01), spin=True, axis=axis)
    state = converge(crystal, model, kpts=(6, 6, 6), precision="fast")
    (written,) = jlapw.write_wannier90(tmp_path / "fe", state, (4, 4, 4))
    programs.wannier90(written.seed)
    programs.postw90(written.seed, "spin_moment = true\nspin_kmesh = 10\nkmesh = 10")
    text = (tmp_path / "fe.wpout").read_text()
    moment = [float(text.split(f"{x} component:")[1].split()[0]) for x in "xyz"]
    assert np.allclose(moment, -float(state.moment) * axis, rtol=0.1)  # an electron's is opposite to its spin

    dft = pytest.importorskip("BoltzTraP2.dft", reason="BoltzTraP2 is not installed")
    jlapw.write_boltztrap(tmp_path / "fe", state, (8, 8, 8))
    data = dft.DFTData(str(tmp_path))
    assert data.nelect == state.basis.valence_electrons and "X" in data.atoms.symbols
    assert np.allclose(np.sort(data.ebands[:, 0])[:20], bands_at(state, np.zeros((1, 3)), 20).energies[0, 0])
