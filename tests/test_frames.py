"""One discretisation for a data set, from Python and as a command."""

import json
from pathlib import Path

import ase.io
import jax
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Hartree
from click.testing import CliRunner

import jlapw
from jlapw.basis.basis import basis_arrays
from jlapw.basis.variants import rebuilt, with_headroom
from jlapw.cli.commands import commands

pytestmark = pytest.mark.filterwarnings("ignore:The smearing")
FLAGS = "--kpts 2 1 1 --precision fast --json"


def rattled_frames(atoms, count, strain=0.04):
    generator = np.random.default_rng(3)
    frames = [atoms.copy() for _ in range(count)]
    for frame in frames:
        frame.set_cell(
            frame.cell @ (np.eye(3) + generator.uniform(-strain, strain, (3, 3))), scale_atoms=True
        )
        frame.positions += generator.normal(0, 0.05, (len(frame), 3))
    return frames


def crystals_of(frames):
    return [jlapw.Crystal.from_ase(frame) for frame in frames]


def shapes(basis):
    leaves, structure = jax.tree.flatten(basis_arrays(basis))
    return structure, tuple(leaf.shape for leaf in leaves)


def test_ten_frames_have_one_discretisation():
    crystals = crystals_of(rattled_frames(bulk("AlN", "wurtzite", 3.13, c=5.02, u=0.381), 10))
    bases = jlapw.Basis.for_frames(crystals, precision="fast")
    alone = [jlapw.Basis.build(crystal, precision="fast") for crystal in crystals[:4]]
    assert len(set(map(shapes, bases))) == 1 < len(set(map(shapes, alone)))
    assert len({basis.settings for basis in bases}) == 1 and bases[0].tables.green is bases[1].tables.green
    own = jlapw.Basis.build(crystals[3], **bases[3].settings.keywords())
    assert (
        own.kpoints.mask.sum() == bases[3].kpoints.mask.sum()
        and own.waves.mask.sum() == bases[3].waves.mask.sum()
    )


def test_other_compositions_share_radii_and_cutoff_and_like_frames_their_symmetry():
    crystals = crystals_of([bulk("Si"), bulk("SiC", "zincblende", 4.36), bulk("Si", a=5.6), bulk("Al")])
    bases = jlapw.Basis.for_frames(crystals, precision="fast")
    silicon, carbide, larger, metal = (basis.settings for basis in bases)
    assert silicon.by_name["Si"] == carbide.by_name["Si"] and shapes(bases[0]) == shapes(bases[2])
    assert (
        np.allclose([carbide.k_max, larger.k_max, metal.k_max], silicon.k_max) and bases[0].operations == 48
    )
    mixed = jlapw.Basis.for_frames(
        crystals[:1] + crystals_of(rattled_frames(bulk("Si"), 1)), precision="fast"
    )
    assert shapes(mixed[0]) == shapes(mixed[1])


def test_bad_frames_are_refused_by_their_index():
    good = jlapw.Crystal.from_ase(bulk("Si"))
    with pytest.raises(ValueError, match="Frame 1: No spheres fit"):
        jlapw.Basis.for_frames([good, good.moved(good.positions / 20)])
    with pytest.raises(ValueError, match="at least one"):
        jlapw.Basis.for_frames([])
    with pytest.raises(ValueError, match="Si9"):
        jlapw.Basis.for_frames([good], rmt={"Si9": 2.0})


def test_a_basis_with_headroom_keeps_its_shapes_under_strain():
    crystal = crystals_of(rattled_frames(bulk("Si"), 1))[0]
    plain = jlapw.Basis.build(crystal, kpts=(2, 2, 2), clearance=0.1)
    strained = [crystal.strained(x * np.eye(3)) for x in (0.05, 0.02, 0.085)]
    grown = rebuilt(strained[0], plain.settings, plain, headroom=True)
    assert (
        {shapes(rebuilt(each, plain.settings, grown)) for each in strained}
        == {shapes(grown)}
        != {shapes(plain)}
    )
    roomy = with_headroom(plain)
    assert roomy.waves.grid == plain.waves.grid and roomy.size > 1.1 * plain.kpoints.mask.sum(axis=1).max()


def frames_command(line):
    outcome = CliRunner().invoke(commands, f"frames in.xyz {FLAGS} {line}", catch_exceptions=False)
    return outcome.exit_code, json.loads(outcome.stdout)


def test_the_command_labels_skips_resumes_and_shares(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = rattled_frames(bulk("Si"), 4, 0.02)
    frames[1].positions[1] = frames[1].positions[0] + 0.4
    frames[2].info["config_type"] = "third"
    ase.io.write("in.xyz", frames)
    code, report = frames_command("--output out.xyz")
    assert code == 3 and report["frames"] == 3 and "angstrom apart" in report["failed_frames"]["1"]
    results = ase.io.read("out.xyz", ":")
    assert [atoms.info["frame"] for atoms in results] == [0, 2, 3] and results[1].info[
        "config_type"
    ] == "third"

    crystals = crystals_of(results)
    state = jlapw.scf(
        crystals[1], jlapw.Model(), jlapw.Basis.for_frames(crystals, kpts=(2, 1, 1), precision="fast")[1]
    )
    assert results[1].get_potential_energy(force_consistent=True) == pytest.approx(
        float(state.free_energy) * Hartree, abs=1e-4
    )
    assert np.allclose(results[1].get_forces(), jlapw.forces(state) * Hartree / Bohr, rtol=0, atol=1e-3)
    stress = jlapw.stress(state, constant_cutoff=True) * Hartree / Bohr**3
    assert np.allclose(results[1].get_stress(voigt=False), stress, rtol=0, atol=1e-4)

    whole = Path("out.xyz").read_bytes()
    Path("out.xyz").write_bytes(whole[:-30])  # as a killed job leaves it
    assert frames_command("--output out.xyz --resume")[1]["frames"] == 3
    assert Path("out.xyz").read_bytes()[: len(whole) // 2] == whole[: len(whole) // 2]
    assert frames_command("--output part.xyz --part 1/3")[0] == 0
    for name, expected in ("out.xyz", results), ("part.xyz", results[::2]):
        energies = [
            [atoms.get_potential_energy() for atoms in each] for each in (ase.io.read(name, ":"), expected)
        ]
        assert np.allclose(*energies, rtol=0, atol=1e-4)

    for line, error in (
        ("--resume --xc lda", "other frames or options"),
        ("", "exists"),
        ("--part 0/2", "3/8"),
    ):
        with pytest.raises((ValueError, FileExistsError), match=error):
            frames_command(f"--output out.xyz {line}")
