"""Files appear whole or not at all, and replace nothing unasked."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def require_writable(path: str | Path, overwrite: bool) -> Path:
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists: choose another name, or allow it with overwrite=True (--overwrite)."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist: create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} cannot be written to: choose another.")
    return path


@contextmanager
def replacing(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """Yields a temporary name with the same suffix, which becomes `path` if the block succeeds."""
    path = require_writable(path, overwrite)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        require_writable(path, overwrite)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
