"""Files that are damaged, foreign, locked or in the way."""

import shutil
import stat
import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
from systems import ROOT

import jlapw
from jlapw.io.atomic_write import replacing
from jlapw.io.storage import container, is_stored
from jlapw.io.storage.files import read_record, write_record

FORMAT_1 = ROOT / "tests" / "data" / "format-1.h5"


@pytest.fixture(scope="module")
def state():
    return jlapw.load(FORMAT_1)


@pytest.fixture
def new(state, tmp_path):
    jlapw.save(tmp_path / "new.h5", state)
    return tmp_path / "new.h5"


@pytest.fixture
def old(tmp_path):
    return shutil.copyfile(FORMAT_1, tmp_path / "old.h5")


@pytest.fixture(params=["old", "new"])
def path(request):
    return request.getfixturevalue(request.param)


def test_truncated_foreign_and_newer_files(path):
    data = path.read_bytes()
    for content in b"", b"text", data[: len(data) // 2]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated"):
            jlapw.load(path)
    for attributes, message in ({}, "did not write"), ({"format": "jlapw", "format_version": 3}, "upgrade"):
        with h5py.File(path, "w") as file:
            file.attrs.update(attributes)
        with pytest.raises(ValueError, match=message):
            jlapw.load(path)


@pytest.mark.parametrize("number", ["kinetic", "fermi_energy"])
def test_one_flipped_bit_is_noticed(path, state, number):
    value = state.energies.kinetic if number == "kinetic" else state.fermi_energy
    data = bytearray(path.read_bytes())
    data[data.index(np.float64(value).tobytes()) + 5] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        jlapw.load(path)


def test_a_flipped_bit_in_an_array_is_noticed(path):
    with h5py.File(path) as file:
        name = "density/output" if "density" in file else "result/_carry/solution/density"
        chunk = file[name]["spheres"].id.get_chunk_info(0)
    data = bytearray(path.read_bytes())
    data[chunk.byte_offset + chunk.size // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        jlapw.load(path)


def test_every_value_is_under_a_checksum(new):
    def change_each(group):
        for name, value in list(group.items()):
            if isinstance(value, dict):
                yield from change_each(value)
            elif np.size(value):
                array = np.array(value)
                array.reshape(-1).view(np.uint8)[0] ^= 1
                group[name] = array if isinstance(value, np.ndarray) else array.item()
                yield name
            del group[name]
            yield name
            group[name] = value

    with container.opened(new) as file:
        tree = container.read(file)
    names = set()
    for name in change_each(tree):
        names.add(name)
        with pytest.raises(ValueError, match="checksum"):
            container.verified(tree)
    assert {"versions", "free_energy", "width", "rkmax", "terms"} <= names and container.verified(tree)


def test_an_edited_attribute_is_noticed(new, old):
    with h5py.File(new, "r+") as file:
        file["model/smearing"].attrs["width"] = 0.5
    with pytest.raises(ValueError, match="checksum of /model/smearing"):
        jlapw.load(new)
    with h5py.File(old, "r+") as file:
        file["result/basis/settings"].attrs["rkmax"] = "7.0"
    with pytest.raises(ValueError, match="damaged.*cutoffs"):
        jlapw.load(old)


@pytest.mark.parametrize("how", ["external link", "soft link", "virtual dataset", "external storage"])
def test_no_other_file_is_read(path, tmp_path, how):
    other, name = str(shutil.copyfile(path, tmp_path / "other.h5")), "summary/kweights"
    with h5py.File(path, "r+") as file:
        weights = file.pop(name)[()]
        if how == "external link":
            file[name] = h5py.ExternalLink(other, name)
        elif how == "soft link":
            file["zone"] = h5py.ExternalLink(other, "/")
            file[name] = h5py.SoftLink(f"/zone/{name}")
        elif how == "virtual dataset":
            layout = h5py.VirtualLayout(weights.shape, weights.dtype)
            layout[:] = h5py.VirtualSource(other, name, weights.shape)
            file.create_virtual_dataset(name, layout)
        else:
            file.create_dataset(name, data=weights, external=[(str(tmp_path / "raw"), 0, weights.nbytes)])
    with h5py.File(path) as file:
        assert (file[name][()] == weights).all()
    with pytest.raises(ValueError, match=f"{how if 'link' not in how else 'link'} at /{name}.*nothing but"):
        jlapw.load(path)


def test_a_group_inside_itself_is_refused(path):
    with h5py.File(path, "r+") as file:
        file["summary/loop"] = file["summary"]
    with pytest.raises(ValueError, match="damaged.*loop"):
        jlapw.load(path)


def test_a_size_that_cannot_fit_is_refused(path):
    with h5py.File(path, "r+") as file:
        del file["summary/eigenvalues"]
        file.create_dataset("summary/eigenvalues", (10**7, 10**7), float, chunks=(8, 8))
    with pytest.raises(ValueError, match="GB of memory.*larger machine"):
        jlapw.load(path)


@pytest.mark.parametrize(
    ("group", "name", "value", "message"),
    [
        ("solver", "mixer", {"name": "anderson", "history": 10**6}, "GB of memory"),
        ("basis", "lmax_apw", 10**4, "damaged"),
        ("basis", "bands", 10**9, "damaged"),
        ("basis", "radial_elements", 10**6, "damaged"),
    ],
)
def test_a_setting_cannot_ask_for_what_the_arrays_do_not_hold(tmp_path, group, name, value, message):
    record = read_record(FORMAT_1)
    record[group][name] = value
    write_record(tmp_path / "large.h5", record)
    with pytest.raises(ValueError, match=message):
        jlapw.load(tmp_path / "large.h5")


@contextmanager
def held(path, statement):
    """By another process, until the block ends."""
    code = f"import fcntl, h5py, sys; path = sys.argv[1]; {statement}; print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as process:
        assert process.stdout.readline()
        yield


@pytest.mark.parametrize(
    "statement",
    [
        "file = h5py.File(path)",
        "file = h5py.File(path, 'r+')",
        "file = open(path); fcntl.flock(file, fcntl.LOCK_EX)",
    ],
)
def test_a_locked_file_is_read(path, state, statement):
    path = path.rename(path.with_suffix(""))
    with held(path, statement):
        assert is_stored(path) and jlapw.load(path).free_energy == state.free_energy


def test_a_file_that_is_being_written_is_not_called_damaged(path):
    half_done = "file = h5py.File(path, 'r+'); del file['summary']; file.flush()"
    with held(path, half_done), pytest.raises(BlockingIOError, match="locked.*close it"):
        jlapw.load(path)
    with pytest.raises(ValueError, match="damaged"):
        jlapw.load(path)


def test_nothing_is_overwritten_unasked_or_by_a_failed_write(state, tmp_path, monkeypatch):
    path = tmp_path / "state.h5"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite"):
        jlapw.save(path, state)
    monkeypatch.setattr(container, "_write_group", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jlapw.save(path, state, overwrite=True)
    assert path.read_text() == "precious" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_mode(old, state, mode):
    old.chmod(mode)
    jlapw.save(old, state, overwrite=True)
    assert stat.S_IMODE(old.stat().st_mode) == mode and old.read_bytes() != FORMAT_1.read_bytes()


def test_writing_goes_through_a_symbolic_link(state, tmp_path):
    link, target = tmp_path / "link.h5", tmp_path / "scratch" / "target"
    link.symlink_to("scratch/target")
    with pytest.raises(FileNotFoundError, match="scratch"):
        jlapw.save(link, state)
    target.parent.mkdir()
    jlapw.save(link, state)
    assert link.is_symlink() and jlapw.load(target).free_energy == state.free_energy
    with replacing(link, overwrite=True) as temporary:
        assert temporary.suffix == ".h5" and stat.S_IMODE(temporary.stat().st_mode) == 0o600
        temporary.write_text("new")
    assert link.is_symlink() and target.read_text() == "new" and list(target.parent.iterdir()) == [target]

    (loop := tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError, match="ordinary file"):
        jlapw.save(loop, state)
