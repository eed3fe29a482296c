"""Nested dicts in HDF5. A dict is a group, an array a dataset, and a number or a text an attribute.

Reading stays inside the one file, and learns every size before it allocates.
"""

import hashlib
import io
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jlapw.io.storage.record import Record, Refused, require_room

_CHECKSUM = "sha256"
_NUMBERS = "biufc"
_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_COPIES = 3  # of each array during a load: as read, as laid out, and on the device


def _digest(tree: Record) -> str:
    """Of a group's names and values. A subgroup enters by its name, and has a digest of its own."""
    digest = hashlib.sha256()
    for name, value in sorted(tree.items()):
        if isinstance(value, dict):
            digest.update(f"{name} group\n".encode())
        elif isinstance(value, str):
            digest.update(f"{name} text {len(value.encode())}\n{value}".encode())
        else:
            array = np.asarray(value)
            array = array.astype(array.dtype.newbyteorder("<"), order="C", copy=False)
            digest.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
            digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _write_group(group: h5py.Group, tree: Record) -> None:
    for name, value in tree.items():
        if not isinstance(value, dict | str) and np.asarray(value).dtype.kind not in _NUMBERS:
            raise TypeError(
                f"{group.name}/{name} cannot be stored: use numbers of a type that NumPy has built in."
            )
    for name, value in (tree | {_CHECKSUM: _digest(tree)}).items():
        if isinstance(value, dict):
            _write_group(group.create_group(name), value)
        elif isinstance(value, np.ndarray):
            packed = {"compression": "gzip", "compression_opts": 1, "fletcher32": True}
            group.create_dataset(name, data=value, **(packed if value.ndim and value.nbytes > 2048 else {}))
        elif isinstance(value, str) and group.name != "/":
            # Text of fixed length lies in the header, which HDF5 checks before it parses. The root keeps
            # the type that every release recognises.
            text = value.encode()
            group.attrs.create(name, text, dtype=h5py.string_dtype("utf-8", max(1, len(text))))
        else:
            group.attrs[name] = value


def write(path: Path, tree: Record) -> None:
    """HDF5 builds the file in memory: after a write that fails, it crashes the process when it closes the file."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        _write_group(file, tree)
    path.write_bytes(image.getbuffer())


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Through a Python file, which HDF5 does not lock: another program's lock is then no obstacle."""
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def is_being_written(path: Path) -> bool:
    """Whether another program holds the lock of a writer."""
    try:
        h5py.File(path, "r").close()
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


def attributes(group: h5py.Group) -> Record:
    return {name: _plain(value) for name, value in group.attrs.items()}


def _elsewhere(name: str, how: str) -> Refused:
    return Refused(
        f"has {how} at {name}, and jlapw reads nothing but the file itself: give the file that jlapw saved."
    )


def _survey(group: h5py.Group, skip: Collection[str], seen: dict[Any, int]) -> Record:
    """The tree with its datasets still unread. `seen` receives the bytes of each object."""
    tree = attributes(group)
    for name in group:
        place = f"{group.name.rstrip('/')}/{name}"
        # A soft link may lead through an external one.
        if "/" in name or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise _elsewhere(place, "a link")
        if place in skip:
            continue
        member = group[name]
        if member.id in seen or not isinstance(member, h5py.Group | h5py.Dataset):
            raise ValueError(f"{place} is neither a new group nor a new dataset")
        seen[member.id] = 0
        if isinstance(member, h5py.Group):
            tree[name] = _survey(member, skip, seen)
            continue
        if member.is_virtual or member.external:
            raise _elsewhere(place, "a virtual dataset" if member.is_virtual else "external storage")
        layout = member.id.get_create_plist()
        if any(layout.get_filter(index)[0] not in _FILTERS for index in range(layout.get_nfilters())):
            raise _elsewhere(place, "a filter that needs a plug-in")
        if member.dtype.kind not in _NUMBERS:
            raise ValueError(f"{place} does not hold numbers")
        seen[member.id] = max(math.prod(member.shape), math.prod(member.chunks or ())) * member.dtype.itemsize
        tree[name] = member
    return tree


def _fill(tree: Record) -> Record:
    for name, value in tree.items():
        if isinstance(value, dict):
            _fill(value)
        elif isinstance(value, h5py.Dataset):
            tree[name] = np.asarray(value[()])
    return tree


def read(file: h5py.File, skip: Collection[str] = ()) -> Record:
    """Everything but the paths in `skip`."""
    seen: dict[Any, int] = {}
    tree = _survey(file, skip, seen)
    require_room(_COPIES * sum(seen.values()))
    return _fill(tree)


def verified(tree: Record, place: str = "") -> Record:
    """What was given to `write`, from what `read` gave."""
    content = {name: value for name, value in tree.items() if name != _CHECKSUM}
    if tree.get(_CHECKSUM) != _digest(content):
        raise ValueError(f"the checksum of {place or '/'} does not match")
    groups = {name: value for name, value in content.items() if isinstance(value, dict)}
    return content | {name: verified(group, f"{place}/{name}") for name, group in groups.items()}
