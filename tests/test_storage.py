import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from systems import ROOT

import jlapw
from jlapw.io import storage

FORMAT_1 = ROOT / "tests" / "data" / "format-1.h5"


def test_format_1_opens_and_goes_on():
    state = jlapw.load(FORMAT_1)
    with h5py.File(FORMAT_1) as file:
        assert file.attrs["format_version"] == 1
        assert (
            state.free_energy == file["summary/free_energy"][()]
            and (state.eigenvalues == file["summary/eigenvalues"][()]).all()
        )
    assert state.crystal.symbols == ("Li",) and state.basis.settings.kpts == (2, 2, 2)
    further = jlapw.scf_step(state)
    assert further.converged and abs(further.free_energy - state.free_energy) < 1e-7


def test_a_state_comes_back_whole(rattled, tmp_path):
    jlapw.save(tmp_path / "state.h5", rattled)
    state = jlapw.load(tmp_path / "state.h5")
    assert jax.tree.structure(state) == jax.tree.structure(rattled)
    kept = [
        (s.crystal, s.model, s.basis, s.solver, s._carry.solution, s._carry.next_density, s.status)
        for s in (state, rattled)
    ]
    assert eqx.tree_equal(*kept)


def test_a_stored_state_starts_another_mesh_and_basis():
    stored = jlapw.load(FORMAT_1)
    basis = jlapw.Basis.build(stored.crystal, kpts=(3, 3, 3), precision="fast", rmt={"Li": 2.3})
    cold, warm = (
        jlapw.run(stored.crystal, stored.model, basis, initial=x, progress=False) for x in (None, stored)
    )
    assert abs(warm.free_energy - cold.free_energy) < 1e-7


class Scaled(eqx.Module):
    factor: jax.Array

    def __call__(self, density, sigma):
        return self.factor * jlapw.LDA()(density, sigma)


def test_a_users_functional_is_stored_as_arrays(tmp_path):
    state = eqx.tree_at(lambda s: s.model, jlapw.load(FORMAT_1), jlapw.Model(Scaled(np.array(1.25))))
    jlapw.save(tmp_path / "own.h5", state)
    with pytest.raises(ValueError, match="Scaled.*xc="):
        jlapw.load(tmp_path / "own.h5")
    with pytest.raises(ValueError, match="same code"):
        jlapw.load(tmp_path / "own.h5", xc=jlapw.LDA())
    assert jlapw.load(tmp_path / "own.h5", xc=Scaled(np.array(0.0))).model.xc.factor == 1.25


def test_nothing_is_overwritten_unasked_or_by_a_failed_write(tmp_path, monkeypatch):
    path, state = tmp_path / "state.h5", jlapw.load(FORMAT_1)
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        jlapw.save(path, state)
    monkeypatch.setattr(storage, "_write", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jlapw.save(path, state, overwrite=True)
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]


def test_truncated_foreign_and_newer_files(tmp_path):
    path, data = tmp_path / "state.h5", FORMAT_1.read_bytes()
    for content in b"", b"text", data[: len(data) // 2]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated"):
            jlapw.load(path)
    for attributes, message in ({}, "did not write"), ({"format": "jlapw", "format_version": 2}, "upgrade"):
        with h5py.File(path, "w") as file:
            file.attrs.update(attributes)
        with pytest.raises(ValueError, match=message):
            jlapw.load(path)
