"""Results that a later process can reuse. Any trouble with the folder costs only the work of making them again.

Entries are pickles and machine code, so a folder that another user could write to, or replace, is never read.
"""

import dataclasses
import hashlib
import os
import pickle
import platform
import stat
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial, wraps
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from jlapw.runtime.jax_internals import Unkeyable
from jlapw.runtime.keys import exact

_IN_MEMORY = 32  # results of one function
LARGEST = 1e9  # bytes in the folder; the entries used longest ago go first
_DIGEST = 32  # bytes of SHA-256, ahead of each entry


def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()


_SOURCE = _source_digest()  # at import: a file that is edited later is not the code that runs


@cache
def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().split("\n\n")[0].splitlines() if cpuinfo.exists() else [platform.node()]
    varying = "cpu MHz", "bogomips", "BogoMIPS", "microcode"
    return platform.machine() + "".join(line for line in lines if not line.startswith(varying))


@cache
def _is_own_group(group: int) -> bool:
    """Many systems give each user a group with no other member, and let it write to the user's files."""
    import grp
    import pwd

    with suppress(KeyError):
        user = pwd.getpwuid(os.getuid())
        entry = grp.getgrgid(group)
        return (user.pw_gid, user.pw_name) == (group, entry.gr_name) and set(entry.gr_mem) <= {user.pw_name}
    return False


def _others_can_write(status: os.stat_result) -> bool:
    by_group = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
    return bool(by_group or status.st_mode & stat.S_IWOTH)


def _is_fixed(path: Path) -> bool:
    """Whether no other user can make this path lead elsewhere. In a sticky folder they cannot rename our files."""
    owners = os.getuid(), 0, Path(path.anchor).stat().st_uid  # in a container, root may have another number
    for step in path, *path.parents:
        status = step.lstat()
        if status.st_uid not in owners:
            return False
        if stat.S_ISLNK(status.st_mode):
            if not _is_fixed(step.parent / step.readlink()):
                return False
        elif _others_can_write(status) and not status.st_mode & stat.S_ISVTX:
            return False
    return True


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "getuid"):
        return True
    own = folder.stat()
    parent = folder.parent.stat()
    return own.st_uid == os.getuid() and not any(map(_others_can_write, (own, parent))) and _is_fixed(folder)


def _folder() -> Path | None:
    """None if the cache is turned off, or is not private."""
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    with suppress(OSError, RuntimeError):  # the second, for a user with no home
        chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        if not chosen or "://" in chosen:
            chosen = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jlapw"
        user = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(chosen).absolute() / f"programs-{user}"
        for step in *reversed(folder.parents), folder:  # each private, whatever the umask
            if not step.is_dir():
                step.mkdir(0o700, exist_ok=True)
        if _is_private(folder):
            return folder
    return None


def is_on() -> bool:
    return _folder() is not None


def _path(key: str) -> Path | None:
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__
    name = hashlib.sha256(repr((key, _SOURCE, versions, _processor())).encode()).hexdigest()
    return (folder := _folder()) and folder / name


def read(key: str) -> bytes | None:
    """The stored bytes; None if the entry is missing, damaged or another user's."""
    if path := _path(key):
        with suppress(OSError):
            if hasattr(os, "getuid") and path.lstat().st_uid != os.getuid():  # from when the folder was open
                return None
            data = path.read_bytes()
            if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST]:
                with suppress(OSError):
                    path.touch()
                return data[_DIGEST:]
    return None


def _trim(folder: Path) -> None:
    """Removes the entries used longest ago, until the folder holds at most `LARGEST` bytes."""
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process may have removed it
            entries.append(((status := path.stat()).st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > LARGEST:
            path.unlink(missing_ok=True)


def write(key: str, data: bytes) -> None:
    """By a rename, so that another process sees the whole entry or none."""
    if path := _path(key):
        temporary = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            try:
                temporary.write_bytes(hashlib.sha256(data).digest() + data)
                temporary.replace(path)
            finally:
                temporary.unlink(missing_ok=True)
            _trim(path.parent)


@dataclasses.dataclass(frozen=True)
class _Call:
    key: str
    result: Callable[[], Any] = dataclasses.field(compare=False)


def _read_or_made(call: _Call) -> Any:
    if (data := read(call.key)) is not None:
        return pickle.loads(data)
    result = call.result()
    write(call.key, pickle.dumps(result))
    return result


def kept_on_disk(function: Callable[..., Any]) -> Callable[..., Any]:
    """`lru_cache` across processes, for host code. Arguments with no exact text stay in this process."""
    with_key = lru_cache(_IN_MEMORY)(_read_or_made)
    without_key = lru_cache(_IN_MEMORY, typed=True)(function)

    @wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        try:
            key = exact((function.__module__, function.__qualname__, arguments, sorted(keywords.items())))
        except Unkeyable:
            return without_key(*arguments, **keywords)
        return with_key(_Call(key, partial(function, *arguments, **keywords)))

    return wrapped
