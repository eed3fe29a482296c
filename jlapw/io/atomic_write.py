"""Files appear whole or not at all, and replace nothing unasked."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def _target(path: Path) -> Path:
    """The file that a symbolic link names, whether it exists or not."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def require_writable(path: str | Path, overwrite: bool) -> Path:
    path = Path(path)
    target = _target(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the name of a file.")
    if target.is_symlink() or (path.exists() and not path.is_file()):
        raise OSError(f"{path} is a device, a pipe or a loop of links: give the name of an ordinary file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists: choose another name, or allow it with overwrite=True (--overwrite)."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist: create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} cannot be written to: choose another.")
    return path


def _copy_access(old: Path, new: Path) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # only a member may give a file to a group
            os.chown(new, -1, old.stat().st_gid)
    shutil.copymode(old, new)


@contextmanager
def replacing(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """Yields a temporary name with the same suffix, which becomes `path` if the block succeeds.

    A file that is replaced keeps its mode, and a symbolic link keeps pointing at it.
    """
    path = require_writable(path, overwrite)
    target = _target(path)
    temporary = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        if target.exists():
            temporary.touch(0o600)  # the old file may be private
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        require_writable(path, overwrite)
        if target.exists():
            _copy_access(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
