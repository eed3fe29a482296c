"""Lock files that go with their holder. The system frees the lock of a killed process, so none is ever stale.

The package filelock is not used: it leaves its files behind, and without flock it falls back on locks that go stale.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jlapw.io import termination


def _lock(descriptor: int) -> bool:
    """False if the file system has no locks. Raises BlockingIOError if another holds it."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError) as error:  # some file systems say the second
        raise BlockingIOError(*error.args) from None
    except OSError:
        return False
    return True


def _open(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:
        if not path.exists():
            raise
        return os.open(path, os.O_RDONLY)  # another user's, in a shared folder


def _is_still_named(descriptor: int, path: Path) -> bool:
    """The last holder may have removed the file between our opening it and locking it."""
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Yields whether the file system has locks. Raises BlockingIOError if another process or thread holds this one."""
    while True:
        with ExitStack() as stack:
            descriptor = _open(path)
            stack.callback(os.close, descriptor)
            is_locked = _lock(descriptor)
            if _is_still_named(descriptor, path):
                with termination.scrap(path):
                    if not is_locked:
                        stack.close()  # Windows removes no open file
                    yield is_locked
                return
