"""Results that a later process can reuse. Any trouble with the folder costs only the work of making them again.

Entries are pickles and machine code, so a folder that another user could write to is never read.
"""

import hashlib
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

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


def _folder() -> Path | None:
    """None if the cache is turned off, or is not private."""
    if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    with suppress(OSError, RuntimeError):  # the second, for a user with no home
        chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        if not chosen or "://" in chosen:
            chosen = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jlapw"
        user = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(chosen) / f"programs-{user}"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if user is None or (status.st_uid == user and not status.st_mode & 0o022):
            return folder
    return None


def _path(key: str) -> Path | None:
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__
    name = hashlib.sha256(repr((key, _SOURCE, versions, _processor())).encode()).hexdigest()
    return (folder := _folder()) and folder / name


def read(key: str) -> bytes | None:
    if path := _path(key):
        with suppress(OSError):
            data = path.read_bytes()
            if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST]:
                with suppress(OSError):
                    path.touch()
                return data[_DIGEST:]
    return None


def _trim(folder: Path) -> None:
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


def kept_on_disk(function: Callable[..., Any]) -> Callable[..., Any]:
    """`functools.cache` across processes, for host code whose arguments are told apart by their repr."""

    @cache
    @wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        key = repr((function.__qualname__, arguments, sorted(keywords.items())))
        if (data := read(key)) is not None:
            return pickle.loads(data)
        result = function(*arguments, **keywords)
        write(key, pickle.dumps(result))
        return result

    return wrapped
