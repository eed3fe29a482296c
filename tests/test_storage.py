"""What a file gives back. tests/data/write_format_1.py tells how the stored files were made."""

import dataclasses
import json
import re
from functools import cache

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from systems import ROOT

import jlapw
from jlapw.basis.choices import PRECISIONS
from jlapw.basis.symmetry import space_group
from jlapw.basis.variants import common_bases
from jlapw.cycle.state import carry_of
from jlapw.io.storage import arrays, format_1, rows
from jlapw.io.storage import basis as stored_basis
from jlapw.io.storage.files import read_record, write_record
from jlapw.io.storage.results import from_record, to_record

DATA = ROOT / "tests" / "data"
FORMAT_1 = DATA / "format-1.h5"
RELEASED = json.loads((DATA / "format-1.json").read_text())
CONVERGED = ["standing", "complex", "spin", "functional"]
TINY = {"precision": "fast", "rkmax": 3.5, "lmax_apw": 3, "lmax_potential": 2, "gmax_potential": 6.0}


class Scaled(eqx.Module):
    factor: jax.Array

    def __call__(self, density, sigma):
        return self.factor * jlapw.LDA()(density, sigma)


@cache
def released(name):
    return jlapw.load(DATA / f"format-1-{name}.h5", xc=Scaled(np.array(0.0)))


def again(result, folder, xc=None):
    jlapw.save(folder / "again.h5", result, overwrite=True)
    return jlapw.load(folder / "again.h5", xc=xc)


def flat(record, place=""):
    if not isinstance(record, dict):
        return {place: record}
    return {k: v for name, value in record.items() for k, v in flat(value, f"{place}/{name}").items()}


def differences(one, other):
    one, other = flat(one), flat(other)
    return [
        name
        for name in one | other
        if name not in one
        or name not in other
        or isinstance(one[name], np.ndarray) != isinstance(other[name], np.ndarray)
        or not np.array_equal(one[name], other[name])
    ]


def signature(tree):
    return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


def test_format_1_opens_and_goes_on():
    state = jlapw.load(FORMAT_1)
    with h5py.File(FORMAT_1) as file:
        assert file.attrs["format_version"] == 1
        assert state.free_energy == file["summary/free_energy"][()]
        assert (state.eigenvalues == file["summary/eigenvalues"][()]).all()
    assert state.crystal.symbols == ("Li",) and state.basis.settings.kpts == (2, 2, 2)
    further = jlapw.scf_step(state)
    assert further.converged and abs(further.free_energy - state.free_energy) < 1e-7


@pytest.mark.parametrize("name", CONVERGED)
def test_format_1_gives_what_its_release_gave(name):
    state, expected = released(name), RELEASED[name]
    assert state.free_energy == expected["energy"] and state.basis.arithmetic == expected["arithmetic"]
    assert abs(state.moment - expected["moment"]) < 1e-12
    assert np.allclose(jlapw.forces(state), expected["forces"], rtol=0, atol=1e-10)
    assert np.allclose(jlapw.stress(state), expected["stress"], rtol=0, atol=1e-10)
    further = jlapw.scf_step(state)
    assert further.converged and abs(further.free_energy - expected["next_energy"]) < 1e-9


def test_an_unconverged_state_resumes(tmp_path):
    expected = RELEASED["unconverged"]
    state = again(released("unconverged"), tmp_path)
    assert np.isnan(state.free_energy) and state.energies.total == expected["energy"]
    for _ in range(expected["final_iterations"] - int(state.iterations)):
        state = jlapw.scf_step(state)
    assert abs(state.free_energy - expected["final_energy"]) < 1e-8


def test_an_unfinished_relaxation_resumes(tmp_path):
    stored, expected = again(released("relaxation"), tmp_path), RELEASED["relaxation"]
    assert not stored.converged and list(stored.energies) == expected["energies"][:2]
    keywords = TINY | {"symmetry": False, "rmt": {"Li": 1.8, "H": 1.4}, "kpts": (2, 1, 1)}
    resumed = jlapw.relax(stored, stored.state.model, max_steps=4, force_tolerance=1e-6, **keywords)
    assert np.allclose(resumed.energies, expected["energies"], rtol=0, atol=1e-7)
    assert np.allclose(resumed.crystal.positions, expected["positions"], rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", RELEASED)
def test_both_formats_give_one_record(name, tmp_path):
    migrated = read_record(DATA / f"format-1-{name}.h5")
    jlapw.save(tmp_path / "new.h5", released(name))
    changed = differences(migrated, read_record(tmp_path / "new.h5"))
    # These are computed again, and the solver may have gained options.
    assert [place for place in changed if not re.search("radial_mesh|probe|^/code|^/solver", place)] == []
    assert not set(changed) & set(flat(migrated["solver"], "/solver"))
    with h5py.File(DATA / f"format-1-{name}.h5") as old, h5py.File(tmp_path / "new.h5") as new:
        assert new.attrs["format"] == "jlapw" and new.attrs["format_version"] == 2
        assert list(new["summary"]) == list(old["summary"])
        for key, dataset in old["summary"].items():
            assert new["summary"][key].dtype == dataset.dtype
            assert np.allclose(new["summary"][key][()], dataset[()], rtol=0, atol=1e-14, equal_nan=True)


def test_the_migration_knows_no_class():
    imports = re.findall(r"^\s*(?:from|import) (jlapw\S*)", (ROOT / format_1.__file__).read_text(), re.M)
    assert imports == ["jlapw.io.storage.record"]


def test_format_2_keeps_opening():
    stored = jlapw.load(DATA / "format-2-relaxation.h5")
    assert stored.state.free_energy == RELEASED["relaxation"]["energies"][1]
    assert differences(to_record(stored), to_record(released("relaxation"))) == []


def test_every_name_is_documented():
    page = (ROOT / "docs" / "file-format.md").read_text()
    records = [to_record(released(name)) | {"solver": {}} for name in ("relaxation", "functional", "spin")]
    records += [read_record(path) | {"solver": {}} for path in DATA.glob("format-2-*.h5")]
    names = {part for record in records for place in flat(record) for part in place.split("/")}
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    assert {name for name in names if name.islower()} - documented == set()


def test_a_state_comes_back_whole(rattled, tmp_path):
    state = again(rattled, tmp_path)
    assert signature(state) == signature(rattled)
    assert eqx.tree_equal(*[(s.crystal, s.model, s.basis, s.solver, s.density) for s in (state, rattled)])
    assert differences(to_record(state), to_record(rattled)) == []
    assert state.free_energy == rattled.free_energy and (state.eigenvalues == rattled.eigenvalues).all()
    assert np.allclose(jlapw.forces(state), jlapw.forces(rattled), rtol=0, atol=1e-13)


def test_a_basis_shared_by_several_volumes_comes_back(tmp_path):
    dimer, model = released("spin").crystal, released("spin").model
    crystals = [dimer.strained(-0.08 * np.eye(3)), dimer]
    keywords = TINY | {"kpts": (3, 1, 1), "rmt": {"N": 1.6}, "energy_shifts": {"N": {"p": 0.1}}}
    basis = common_bases(crystals, **keywords)[0]
    state = jlapw.scf_step(jlapw.initial_state(crystals[0], model, basis))
    loaded = again(state, tmp_path)
    own = jlapw.Basis.build(crystals[0], **keywords)
    assert len(to_record(loaded)["basis"]["field_waves"]["miller"]) > len(rows.field_wave_rows(own).places)
    assert loaded.basis.settings == basis.settings and eqx.tree_equal(loaded.basis.waves, basis.waves)
    assert differences(to_record(loaded), to_record(state)) == []
    assert abs(jlapw.scf_step(loaded).energies.total - jlapw.scf_step(state).energies.total) < 1e-5


def test_loading_makes_no_choice(monkeypatch):
    expected = released("spin").basis
    monkeypatch.setattr("jlapw.basis.outline.space_group", None)
    monkeypatch.setattr("jlapw.basis.basis.resolve_settings", None)
    fast = PRECISIONS["fast"]
    monkeypatch.setitem(PRECISIONS, "fast", fast._replace(elements=11, lmax_apw_lo=2))
    assert eqx.tree_equal(jlapw.load(DATA / "format-1-spin.h5").basis, expected)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_the_operations_of_format_1_are_recovered(noise):
    """Diamond in its cubic cell, off the origin: screw axes, glide planes and pure translations."""
    corners = np.array([[0, 0, 0], [0, 2, 2], [2, 0, 2], [2, 2, 0]]) / 4
    sites = np.vstack([corners, corners + 0.25]) + [0.03, 0.11, 0.07]
    positions = 10 * sites + noise * np.random.default_rng(0).uniform(-1, 1, (8, 3))
    group = space_group(jlapw.Crystal(10 * np.eye(3), positions, ["Si"] * 8))
    origin = group.inversion_centre()
    reference = {"cell": 10 * np.eye(3), "positions": positions, "symbols": ["Si"] * 8, "moments": [0] * 8}
    node = {"reference": reference, "origin": origin, "operations": 192, "arithmetic": "inversion"}
    found = format_1._operations(node | {"symmetry": {"rotations": group.point_group}})
    assert len(found["rotations"]) == len(group.rotations) == 192
    for rotation, translation in zip(*group.about(origin)[:2]):
        offsets = found["translations"][(found["rotations"] == rotation).all(axis=(1, 2))] - translation
        assert abs(offsets - np.rint(offsets)).max(axis=1).min() < 1e-12


def test_rows_are_placed_by_their_labels():
    state, record = released("standing"), read_record(DATA / "format-1-standing.h5")
    states, radial = record["wave_functions"], record["radial_functions"]["Li"]
    states["labels"], states["local_orbitals"] = (
        states["labels"][::-1],
        states["local_orbitals"][..., ::-1, :],
    )
    first = slice(states["counts"][0])
    states["miller"][first] = states["miller"][first][::-1]
    states["plane_waves"][:, :, first] = states["plane_waves"][:, :, first][:, :, ::-1]
    radial["labels"], radial["values"] = radial["labels"][::-1], radial["values"][..., ::-1, :]
    radial |= {name: radial[name][..., ::-1, ::-1] for name in ("kinetic", "overlap")}
    assert np.allclose(jlapw.forces(from_record(record)), jlapw.forces(state), rtol=0, atol=1e-12)
    carry = arrays.carry_from(record, jax.device_get(state.basis), state.model, state.solver)
    assert (
        differences(
            *[
                arrays.carry_record(c, state.basis, state.model)
                for c in (carry, jax.device_get(carry_of(state)))
            ]
        )
        == []
    )

    states["labels"][0, 3] += 9
    with pytest.raises(ValueError, match="labels"):
        from_record(record)


def test_the_order_and_padding_in_memory_may_change(monkeypatch):
    pack_kpoints, pack_waves = stored_basis.pack_kpoints, stored_basis.pack_waves

    def other_kpoints(points, weights, sets):
        return pack_kpoints(points, weights, [waves[::-1] for waves in sets], max(map(len, sets)) + 19)

    def other_waves(miller, step_filter, coupled, *rest):
        order = np.r_[0, coupled - 1 : 0 : -1, len(miller) - 1 : coupled - 1 : -1]
        return pack_waves(miller[order], step_filter[order], coupled, *rest)

    usual = released("spin")
    monkeypatch.setattr(stored_basis, "pack_kpoints", other_kpoints)
    monkeypatch.setattr(stored_basis, "pack_waves", other_waves)
    state = jlapw.load(DATA / "format-1-spin.h5")
    assert not np.array_equal(state.basis.kpoints.miller, usual.basis.kpoints.miller)
    assert np.allclose(jlapw.forces(state), RELEASED["spin"]["forces"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("spares", [0, 5])
def test_the_number_of_spare_vectors_may_change(spares):
    record = read_record(DATA / "format-1-standing.h5")
    states, bands = record["wave_functions"], record["basis"]["bands"]
    for name in "plane_waves", "local_orbitals":
        states[name] = states[name][..., np.minimum(np.arange(bands + spares), bands + 1)]
    further = jlapw.scf_step(from_record(record))
    assert abs(further.free_energy - RELEASED["standing"]["next_energy"]) < 1e-8


def test_options_of_the_solver_go_by_name(tmp_path):
    mixer = jlapw.Anderson(0.3, history=4, screening=False)
    for eigensolver in jlapw.Lanczos(max_expansions=7), jlapw.Dense():
        solver = jlapw.Solver(eigensolver, mixer, max_iterations=17, interstitial_density="fft")
        state = dataclasses.replace(released("standing"), solver=solver)
        assert eqx.tree_equal(again(state, tmp_path).solver, solver)
    record = to_record(state) | {"solver": {"block_size": 64, "of_a_later_release": 3}}
    assert eqx.tree_equal(from_record(record).solver, jlapw.Solver(block_size=64))


@pytest.mark.parametrize(
    "change",
    [
        {"spin": "noncollinear"},
        {"relativity": "dirac"},
        {"terms": {"dispersion": {}}},
        {"terms": {"hubbard": {"Li": {"shell": "s", "u": 0.1, "j": 0.0, "double_counting": "amf"}}}},
        {"xc": {"name": "hse06"}},
        {"xc": {"name": "lda", "alpha": 0.7}},
    ],
)
def test_physics_of_a_later_release_is_refused(change, tmp_path):
    record = read_record(FORMAT_1)
    record["model"] |= change
    write_record(tmp_path / "later.h5", record)
    with pytest.raises(ValueError, match="lacks: upgrade"):
        jlapw.load(tmp_path / "later.h5")


def test_a_failed_state_comes_back(tmp_path):
    state = released("standing")
    broken = eqx.tree_at(
        lambda s: (s.crystal.positions, carry_of(s).residual), state, replace_fn=lambda x: x * np.nan
    )
    loaded = again(broken, tmp_path)
    assert np.isnan(loaded.crystal.positions).all() and np.isnan(loaded.residual)


def test_a_stored_state_starts_another_mesh_and_basis():
    stored = jlapw.load(FORMAT_1)
    basis = jlapw.Basis.build(stored.crystal, kpts=(3, 3, 3), precision="fast", rmt={"Li": 2.3})
    cold, warm = (
        jlapw.run(stored.crystal, stored.model, basis, initial=x, progress=False) for x in (None, stored)
    )
    assert abs(warm.free_energy - cold.free_energy) < 1e-7


def test_a_users_functional_is_stored_as_arrays(tmp_path):
    jlapw.save(tmp_path / "own.h5", released("functional"))
    for path in tmp_path / "own.h5", DATA / "format-1-functional.h5":
        with pytest.raises(ValueError, match="Scaled.*xc="):
            jlapw.load(path)
        with pytest.raises(ValueError, match="same code"):
            jlapw.load(path, xc=jlapw.LDA())
        assert jlapw.load(path, xc=Scaled(np.array(0.0))).model.xc.factor == 1.05


def test_a_plain_function_is_recognised(tmp_path):
    def slater(density, sigma):
        return -(density ** (4 / 3)).sum()

    state = dataclasses.replace(released("standing"), model=jlapw.Model(slater))
    assert eqx.tree_equal(again(state, tmp_path, xc=slater).model, state.model)
    with pytest.raises(ValueError, match="same code"):
        again(state, tmp_path, xc=lambda density, sigma: 2 * slater(density, sigma))
