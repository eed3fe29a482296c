"""One real crystal, and springs in place of the ground state for all that surrounds it."""

import json
import tracemalloc
from types import SimpleNamespace

import numpy as np
import phonopy
import pytest
from ase.data import atomic_masses
from ase.neighborlist import primitive_neighbor_list
from ase.units import Hartree, _amu, _me, kB
from click.testing import CliRunner
from systems import FCC, TIGHT, silicon_crystal

import jlapw
from jlapw.cli.commands import commands
from jlapw.properties.lattice.phonon_spectrum import TERAHERTZ
from jlapw.runtime.modules import changed
from jlapw.workflows.vibrations import nondiagonal, polar_modes, supercells
from jlapw.workflows.vibrations import phonon_dispersion as workflow
from jlapw.workflows.vibrations.phonon_dispersion import phonon_dispersion

LDA = jlapw.Model("lda", smearing=jlapw.FermiDirac(0.001))
TINY = {"kpts": (3, 3, 3), "precision": "fast", "rkmax": 4.5, "lmax_apw": 4, "lmax_potential": 3}
QUICK = TINY | {"mesh": (6, 6, 6), "points": 30}
MASSES = atomic_masses * _amu / _me
STIFFNESS = 0.02
ALUMINIUM = jlapw.Crystal(3.8 * FCC, [[0, 0, 0]], ["Al"])
CARBIDE = jlapw.Crystal(4.1 * FCC, [[0, 0, 0], [2.05] * 3], ["Si", "C"])
POLAR = {"born_charges": np.multiply.outer([2.72, -2.68], np.eye(3)), "dielectric_tensor": 7 * np.eye(3)}

# The dipoles of a polar crystal, added to the springs of a single cell, make it unstable away from Gamma.
pytestmark = pytest.mark.filterwarnings("ignore:There are imaginary")


@pytest.fixture
def springs(monkeypatch):
    """Springs between nearest neighbours, and a constant force on atom 0. Returns the list of runs."""
    runs = []

    def run(crystal, model, basis, solver, initial, progress):
        runs.append(SimpleNamespace(crystal=crystal, basis=basis, initial=initial, check=lambda: runs[-1]))
        return runs[-1]

    def forces(state):
        crystal = state.crystal
        length = 3.8 * np.sqrt(2) if "Al" in crystal.symbols else 2.05 * np.sqrt(3)
        atom, bond, distance = primitive_neighbor_list(
            "iDd", [True] * 3, np.array(crystal.cell), np.array(crystal.positions), 1.1 * length
        )
        total = np.zeros(crystal.positions.shape)
        np.add.at(total, atom, STIFFNESS * bond * (1 - length / distance)[:, None])
        total[0, 0] += 1e-3
        return total

    monkeypatch.setattr("jlapw.workflows.jobs.checkpoint.run", run)
    monkeypatch.setattr(workflow, "forces", forces)
    monkeypatch.setattr(workflow, "_require_forces", lambda *_: None)
    return runs


def test_silicon_agrees_with_the_curvature_of_its_energy(tmp_path):
    crystal = silicon_crystal()
    result = phonon_dispersion(crystal, LDA, (1, 1, 1), **QUICK)
    moved = crystal.moved(crystal.positions + np.array([[0, 0.01, 0.01], [0, -0.01, -0.01]]))
    basis = jlapw.Basis.build(moved, **TINY)
    high, low = (jlapw.run(c, LDA, basis, TIGHT, progress=False).free_energy for c in (moved, crystal))
    optical = np.sqrt(2 * (high - low) / (MASSES[14] * 4 * 0.01**2))
    assert np.allclose(result.frequencies[0], [0, 0, 0, *[optical] * 3], rtol=0.01, atol=1e-8)
    assert result.phonopy.nac_params is None

    with pytest.raises(jlapw.CalculationError, match="not converged"):
        hasty = jlapw.Solver(max_iterations=2)
        phonon_dispersion(crystal, LDA, (1, 1, 1), solver=hasty, checkpoint=tmp_path / "si.json", **QUICK)
    assert '"tentative"' in (tmp_path / "si.json").read_text()  # so it is in no other job's way


def test_springs_give_their_exact_frequencies_and_thermal_limits(springs):
    result = phonon_dispersion(ALUMINIUM, LDA, temperatures=[0, 299, 300, 301, 20_000], **QUICK)
    at_x = result.frequencies_at([result.path.special_points["X"]])[0]
    assert np.allclose(at_x, np.sqrt(np.array([4, 4, 8]) * STIFFNESS / MASSES[13]), rtol=1e-4)
    assert np.isclose(result.residual_force, 1e-3) and abs(result.acoustic_error).max() < 1e-8
    perfect, displaced = springs
    assert displaced.initial is perfect and displaced.basis is perfect.basis and perfect.basis.operations > 1
    assert result.kpts == perfect.basis.settings.kpts == (2, 2, 2)

    _, free_energy, entropy, heat_capacity = result.thermal
    assert np.isclose(np.trapezoid(result.dos, result.dos_frequencies), 3)
    mean = np.trapezoid(result.dos * result.dos_frequencies, result.dos_frequencies)
    assert np.isclose(free_energy[0], mean / 2, rtol=5e-3, atol=0)
    assert np.isclose(entropy[2], (free_energy[1] - free_energy[3]) / 2, rtol=1e-4, atol=0)
    assert np.isclose(heat_capacity[-1] * Hartree / kB, 3 * (1 - 1 / 6**3), rtol=1e-3)


@pytest.mark.parametrize(
    "crystal, qpts, options",
    [
        (CARBIDE, (3, 3, 3), POLAR),
        (changed(CARBIDE, cell=np.asarray(CARBIDE.cell)[[1, 0, 2]]), (4, 2, 1), {"splitting": False}),
        (ALUMINIUM, (2, 2, 1), {"symmetry": False, "kshift": (0.5, 0.5, 0.5)}),
    ],
)
@pytest.mark.filterwarnings("ignore:The k-mesh")
def test_small_cells_give_the_force_constants_of_the_whole_supercell(springs, crystal, qpts, options):
    result = phonon_dispersion(crystal, LDA, qpts=qpts, **QUICK | options)
    assert max(len(run.crystal.symbols) for run in springs) == max(qpts) * len(crystal.symbols)

    def kpoints(run):
        """All of them, unfolded into the zone of the given cell."""
        lattice = np.round(run.crystal.cell @ np.linalg.inv(crystal.cell)).astype(int)
        mesh, shift = run.basis.settings.kpts, run.basis.settings.kshift
        first = np.linalg.solve(np.diag(mesh) @ lattice, shift)
        points = nondiagonal.wave_vectors(np.diag(mesh) @ lattice) + first
        return set(map(tuple, np.round(points * 720).astype(int) % 720))

    small = [kpoints(run) for run in springs]
    whole = phonon_dispersion(crystal, LDA, qpts, **QUICK | options)
    assert all(points == kpoints(springs[-1]) for points in small)
    assert np.allclose(result.phonopy.force_constants, whole.phonopy.force_constants, rtol=0, atol=2e-4)
    ours, theirs = (each.frequencies * abs(each.frequencies) for each in (result, whole))  # some are near 0
    assert abs(ours - theirs).max() < 1e-4 * theirs.max()


@pytest.mark.parametrize("qpts", [(5, 7, 9), (8, 9, 11)])
def test_an_uneven_mesh_is_planned_in_little_memory(qpts):
    """With no common factor, one cell holds all wave vectors, and has the k-points of the whole supercell."""
    tracemalloc.start()
    (cell,) = nondiagonal.small_cells(FCC, np.eye(3, dtype=int)[None], np.diag(qpts), 2 * np.diag(qpts))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert round(np.linalg.det(cell.lattice)) == np.prod(qpts) and not (cell.lattice % qpts).any()
    assert cell.kpts == (2, 2, 2) and peak < 5e7


@pytest.mark.parametrize("way", ["supercell", "qpts"])
def test_a_conventional_cell_gives_the_branches_of_the_primitive_one(springs, way):
    corners = np.vstack([[0, 0, 0], 4.1 * FCC])
    cube = jlapw.Crystal(8.2 * np.eye(3), [*corners, *corners + 2.05], ["Si"] * 4 + ["C"] * 4)
    polar = POLAR | {"born_charges": np.repeat(POLAR["born_charges"], 4, axis=0)}
    result = phonon_dispersion(cube, LDA, **{way: (1, 1, 1)}, **polar, **QUICK)
    primitive = phonon_dispersion(CARBIDE, LDA, **POLAR, **QUICK)
    at_x = [each.frequencies_at([each.path.special_points["X"]]) for each in (result, primitive)]
    assert np.allclose(*at_x, rtol=1e-3, atol=1e-5)
    assert np.allclose(result.frequencies[0], primitive.frequencies[0], rtol=1e-3, atol=1e-6)
    assert max(result.runs) == {"supercell": 8, "qpts": 4}[way]
    folded = phonon_dispersion(cube, LDA, **{way: (1, 1, 1)}, primitive=False, splitting=False, **QUICK)
    assert folded.frequencies.shape[1] == 24


def test_a_polar_crystal_splits_and_phonopy_reads_its_files(springs, tmp_path, monkeypatch):
    result = phonon_dispersion(CARBIDE, LDA, (1, 1, 1), **POLAR, **QUICK)
    *acoustic, _, transverse, longitudinal = result.frequencies[0]
    shift = 4 * np.pi * 2.7**2 / (7 * float(CARBIDE.volume)) * (1 / MASSES[14] + 1 / MASSES[6])
    assert np.isclose(longitudinal**2 - transverse**2, shift, rtol=1e-4, atol=0)
    assert np.allclose(acoustic, 0, atol=1e-7)

    result.write(tmp_path / "out")
    points, yaml = [[0.01, 0, 0], [0.3, 0.1, 0.2]], tmp_path / "out" / "phonopy_params.yaml"
    from_yaml = phonopy.load(yaml)
    monkeypatch.chdir(tmp_path / "out")
    from_text = phonopy.load(unitcell=from_yaml.unitcell, supercell_matrix=[1, 1, 1], primitive_matrix="P")
    for loaded in from_yaml, from_text:
        frequencies = loaded.run_qpoints(points).frequencies
        assert np.allclose(frequencies, result.frequencies_at(points) / TERAHERTZ, rtol=0, atol=1e-3)

    unsplit = phonon_dispersion(CARBIDE, LDA, (1, 1, 1), splitting=False, **POLAR, **QUICK)
    assert np.allclose(unsplit.frequencies[0, 3:], transverse, rtol=1e-5, atol=0)
    with pytest.raises(FileExistsError):
        unsplit.write(".")
    unsplit.write(".", overwrite=True)
    assert not (tmp_path / "out" / "BORN").exists()


@pytest.mark.parametrize("supercell", [(1, 1, 1), (2, 2, 2)])
def test_a_left_handed_cell_has_the_same_phonons(springs, supercell, tmp_path):
    order, points = [1, 0, 2], np.array([[0, 0, 0], [0.3, 0.1, 0.2]])
    right = phonon_dispersion(CARBIDE, LDA, supercell, **POLAR, **QUICK)
    swapped = changed(CARBIDE, cell=np.asarray(CARBIDE.cell)[order])
    left = phonon_dispersion(swapped, LDA, np.array(supercell)[order].tolist(), **POLAR, **QUICK)
    expected = right.frequencies_at(points, [1, 0, 0])
    assert expected[0, 5] > 1.1 * expected[0, 4]
    assert np.allclose(left.frequencies_at(points[:, order], [0, 1, 0]), expected, rtol=1e-5, atol=1e-7)
    assert np.allclose(left.thermal, right.thermal, rtol=1e-4, atol=0)
    left.write(tmp_path)
    loaded = phonopy.load(tmp_path / "phonopy_params.yaml").run_qpoints(points[1:, order]).frequencies
    assert np.allclose(loaded * TERAHERTZ, expected[1], rtol=1e-4, atol=0)


def test_isotopes_set_the_frequencies_here_and_in_the_files(springs, tmp_path):
    heavy = changed(CARBIDE, masses=[30, 13])
    usual, result = (phonon_dispersion(c, LDA, (1, 1, 1), **POLAR, **QUICK) for c in (CARBIDE, heavy))
    ratio = np.sqrt((1 / 30 + 1 / 13) / np.sum(1 / np.array(CARBIDE.masses)))
    assert np.allclose(result.frequencies[0, 3:], ratio * usual.frequencies[0, 3:], rtol=1e-6, atol=0)
    assert result.thermal.free_energy[0] < usual.thermal.free_energy[0]
    result.write(tmp_path)
    assert np.allclose(phonopy.load(tmp_path / "phonopy_params.yaml").masses, [30, 13])


@pytest.mark.parametrize("difference", [{"labels": ["SiA", "SiB"]}, {"masses": [28, 30]}])
def test_phonopy_keeps_labels_and_masses_apart(springs, difference, tmp_path):
    crystal = jlapw.Crystal(CARBIDE.cell, CARBIDE.positions, ["Si", "Si"], **difference)
    unsplit = phonon_dispersion(crystal, LDA, (1, 1, 1), splitting=False, **QUICK)
    assert len(unsplit.phonopy.primitive_symmetry.pointgroup_operations) == 24 and "Si2" in repr(unsplit)
    result = phonon_dispersion(crystal, LDA, (1, 1, 1), **POLAR, **QUICK)
    transverse, longitudinal = result.frequencies[0, -2:]
    shift = 4 * np.pi * 2.7**2 / (7 * float(crystal.volume)) * np.sum(_me / _amu / np.array(crystal.masses))
    assert np.isclose(longitudinal**2 - transverse**2, shift, rtol=1e-4, atol=0)
    with pytest.warns(UserWarning, match="BORN file cannot"):
        result.write(tmp_path)
    loaded = (
        phonopy.load(tmp_path / "phonopy_params.yaml", is_symmetry=False)
        .run_qpoints([[0.1, 0, 0.2]])
        .frequencies
    )
    assert np.allclose(loaded * TERAHERTZ, result.frequencies_at([[0.1, 0, 0.2]]), rtol=1e-4, atol=0)


def test_born_charges_are_symmetrised_as_phonopy_does():
    from phonopy.structure.symmetry import symmetrize_borns_and_epsilon

    cell = np.array([[8.4, 0, 0], [-4.2, 4.2 * np.sqrt(3), 0], [0, 0, 11.2]])
    screw = jlapw.Crystal(cell, [[0.26, 0, 1 / 3], [0, 0.26, 2 / 3], [-0.26, -0.26, 0]] @ cell, ["Se"] * 3)
    phonons = supercells.phonopy_of(screw, LDA, np.eye(3, dtype=int), True)
    tensors = np.random.default_rng(0).uniform(0, 0.01, (4, 3, 3))
    expected = symmetrize_borns_and_epsilon(tensors[1:], tensors[0], phonons.primitive)
    for ours, theirs in zip(polar_modes._symmetrised(phonons, tensors), expected):
        assert abs(theirs).max() > 1e-4 and np.allclose(ours, theirs, rtol=0, atol=1e-12)


def test_a_supercell_repeats_what_the_atoms_carry():
    carried = {
        "labels": ["Fe1", "Fe2"],
        "masses": [56, 57],
        "fixed": [[0, 0, 1], [0, 0, 0]],
        "fixed_axes": "cell",
    }
    crystal = jlapw.Crystal(5.4 * np.eye(3), [[0, 0, 0], [2.7] * 3], ["Fe", "Fe"], **carried)
    phonons = supercells.phonopy_of(crystal, LDA, np.diag((2, 1, 1)), True)
    perfect = supercells.perfect_supercell(crystal, phonons)
    source = (np.asarray(perfect.positions)[:, 2] > 1).astype(int)
    for name in "labels", "masses", "fixed":
        assert getattr(perfect, name) == tuple(getattr(crystal, name)[atom] for atom in source)
    starts = {"Fe": 0.3, "Fe2": 0.6}
    hubbard = {key: jlapw.Hubbard("d", 0.1, 0, x * np.eye(5)[None, None]) for key, x in starts.items()}
    repeated = supercells.supercell_model(crystal, jlapw.Model(hubbard=hubbard), phonons).hubbard
    assert {key: each.occupations[:, 0, 0, 0].tolist() for key, each in repeated.items()} == {
        key: [x, x] for key, x in starts.items()
    }


def test_given_born_charges_that_do_not_sum_to_zero_get_one_warning(springs):
    lopsided = POLAR | {"born_charges": np.multiply.outer([2.7, -2.1], np.eye(3))}
    with pytest.warns(UserWarning) as caught:
        phonon_dispersion(CARBIDE, LDA, (1, 1, 1), **lopsided, **QUICK)
    assert ["0.30 is taken" in str(each.message) for each in caught if "harge" in str(each.message)] == [True]


def test_born_charges_are_computed_for_polar_insulators_alone(springs, monkeypatch, tmp_path):
    def refuse(state):
        raise ValueError("This is a metal.")

    for name, tensors in POLAR.items():
        monkeypatch.setattr(polar_modes, name, lambda state, tensors=tensors: tensors)
    monkeypatch.setattr(polar_modes, "is_metal", lambda state: False)
    for _ in range(2):
        result = phonon_dispersion(CARBIDE, LDA, (1, 1, 1), checkpoint=tmp_path / "sic.json", **QUICK)
        assert np.allclose(result.phonopy.nac_params["born"][0], 2.7 * np.eye(3))
    assert sum(run.basis.operations == 24 for run in springs) == 1

    monkeypatch.setattr(polar_modes, "born_charges", refuse)
    monkeypatch.setattr(polar_modes, "is_metal", lambda state: True)
    assert phonon_dispersion(CARBIDE, LDA, (1, 1, 1), **QUICK).phonopy.nac_params is None
    with pytest.raises(ValueError, match="metal"):
        phonon_dispersion(CARBIDE, LDA, (1, 1, 1), splitting=True, **QUICK)


def test_a_checkpoint_resumes_and_refuses_another_problem(springs, tmp_path):
    def interrupt(line):
        if line.startswith("displacement 3"):
            raise KeyboardInterrupt

    path, options = tmp_path / "al.json", QUICK | {"symmetry": False}
    with pytest.raises(KeyboardInterrupt):
        phonon_dispersion(ALUMINIUM, LDA, checkpoint=path, announce=interrupt, **options)
    springs.clear()
    resumed = phonon_dispersion(ALUMINIUM, LDA, checkpoint=path, **options)
    assert len(springs) == 1 + 4 and len({id(run.basis) for run in springs}) == 1
    assert np.array_equal(resumed.frequencies, phonon_dispersion(ALUMINIUM, LDA, **options).frequencies)
    for other in {"displacement": 0.03}, {"supercell": (1, 1, 1)}, {"rkmax": 5}:
        with pytest.raises(ValueError, match="not of this crystal"):
            phonon_dispersion(ALUMINIUM, LDA, checkpoint=path, **options | other)


def test_an_unstable_crystal_gets_a_warning(springs, monkeypatch):
    monkeypatch.setitem(globals(), "STIFFNESS", -0.02)
    with pytest.warns(UserWarning, match="imaginary"):
        result = phonon_dispersion(ALUMINIUM, LDA, **QUICK)
    assert result.frequencies.min() < 0 and "imaginary" in jlapw.plot(result).axes[0].get_ylabel()


def test_moments_reach_phonopy_and_the_supercell():
    sites = [[0, 0, 0], [0, 3.4, 3.4], [3.4, 0, 3.4], [3.4, 3.4, 0]]
    layered = jlapw.Crystal(6.8 * np.eye(3), sites, ["Al"] * 4, [1, -1, -1, 1])
    basis = jlapw.Basis.build(layered, **TINY)
    magnetic, plain = (
        supercells.phonopy_of(
            layered, model, np.diag((1, 1, 2)), supercells.keeps_all_symmetry(layered, model, basis)
        )
        for model in (jlapw.Model(spin=True), LDA)
    )
    assert [len(p.primitive_symmetry.pointgroup_operations) for p in (magnetic, plain)] == [16, 48]
    perfect = supercells.perfect_supercell(layered, magnetic)
    assert np.allclose(perfect.moments, np.cos(np.pi * np.asarray(perfect.positions)[:, 2] / 3.4))


def test_a_model_without_forces_fails_before_any_run(monkeypatch):
    def refuse(state):
        raise ValueError("This model has no forces.")

    monkeypatch.setattr(workflow, "forces", refuse)
    monkeypatch.setattr("jlapw.workflows.jobs.checkpoint.run", None)
    with pytest.raises(ValueError, match="no forces"):
        phonon_dispersion(ALUMINIUM, LDA, (1, 1, 1), **QUICK)


@pytest.mark.parametrize(
    "bad, message",
    [
        ({"supercell": 2}, "three whole numbers"),
        ({"supercell": (50, 50, 50)}, "smaller"),
        ({"qpts": (50, 50, 50)}, "smaller"),
        ({"qpts": (2, 2, 2), "supercell": (2, 2, 2)}, "one of them"),
        ({"displacement": 0}, "displacement is 0"),
        ({"path": "GQ"}, "unknown point"),
        ({"temperatures": [-1]}, "temperature is -1"),
        ({"born_charges": np.zeros((1, 3, 3))}, "Give both"),
        ({"rmt": {"Al": 2.685}}, "overlap"),
    ],
)
def test_bad_input_is_refused_before_any_run(springs, bad, message):
    with pytest.raises(ValueError, match=message):
        phonon_dispersion(ALUMINIUM, LDA, **QUICK | bad)
    assert not springs


def test_the_command(springs, tmp_path, monkeypatch):
    monkeypatch.setattr("jlapw.cli.runtime.configure", lambda *_: None)  # JAX is running already
    monkeypatch.chdir(tmp_path)
    ALUMINIUM.to_ase().write("POSCAR")
    line = "phonons POSCAR --kpts 2 2 2 --precision fast --q-mesh 6 6 6 --json --save al.json"
    first = CliRunner().invoke(commands, f"{line} --plot al.png --output al", catch_exceptions=False)
    results = json.loads(first.stdout)
    highest = np.sqrt(8 * STIFFNESS / MASSES[13]) / TERAHERTZ
    assert np.isclose(results["special_points_thz"]["X"][-1], highest, rtol=1e-3)
    assert "displacement 1 of 1" in first.stderr
    assert (tmp_path / "al.png").exists() and (tmp_path / "al" / "FORCE_SETS").exists()
    again = CliRunner().invoke(commands, f"{line} --resume", catch_exceptions=False)
    assert json.loads(again.stdout) == results and len(springs) == 2
