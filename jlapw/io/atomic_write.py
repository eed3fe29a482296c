"""Files appear whole or not at all, and replace nothing unasked."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from jlapw.io import termination
from jlapw.io.locks import locked

NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_NUMPY_HAS_NO_ROOM = "problem writing"  # `tofile` gives no errno
_LONGEST_NAME = 237  # bytes: 255, less what a temporary name adds


def target_of(path: Path) -> Path:
    """The file that a symbolic link names, whether it exists or not."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def require_writable(path: str | Path, overwrite: bool) -> Path:
    path = Path(path)
    if len(os.fsencode(path.name)) > _LONGEST_NAME:
        raise OSError(f"The name {path.name} is too long: use at most {_LONGEST_NAME} bytes.")
    target = target_of(path)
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


def remove_scraps(folder: Path, names: str) -> None:
    """Of killed writers, for the files whose names match the regular expression. A living writer holds its lock."""
    pattern = re.compile(rf"\.(?:partial|writing)-([0-9a-f]{{8}}-(?:{names}))")
    with suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(folder))):
            with suppress(OSError), locked(folder / f".writing-{match[1]}"):
                (folder / f".partial-{match[1]}").unlink()


class Draft(NamedTuple):
    path: Path
    temporary: Path
    overwrite: bool
    cleanup: ExitStack


class Drafts:
    """Whole files under temporary names, which wait to appear together."""

    def __init__(self) -> None:
        self.files: list[Draft] = []

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Takes what `replacing` writes in the block, unless the block fails."""
        token = _collector.set(self)
        earlier = len(self.files)
        try:
            yield
        except BaseException:
            self.discard(earlier)
            raise
        finally:
            _collector.reset(token)

    def publish(self) -> None:
        for draft in self.files:
            require_writable(draft.path, draft.overwrite)
            if draft.path.exists():
                _copy_access(draft.path, draft.temporary)
        with termination.postponed():
            for draft in self.files:
                draft.temporary.replace(target_of(draft.path))

    def discard(self, keep: int = 0) -> None:
        while len(self.files) > keep:
            self.files.pop().cleanup.close()


_collector: ContextVar[Drafts | None] = ContextVar("collector", default=None)


@contextmanager
def together() -> Iterator[Drafts]:
    """All that `replacing` writes in the block appears at the end of the outermost such block, or nothing does."""
    if (outer := _collector.get()) is not None:
        with outer.collecting():
            yield outer
        return
    drafts = Drafts()
    try:
        with drafts.collecting():
            yield drafts
        drafts.publish()
    finally:
        drafts.discard()


@contextmanager
def _naming_a_full_disk(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM and not str(error).startswith(_NUMPY_HAS_NO_ROOM):
            raise
        reason = error.strerror or error
        named = OSError(f"There is no room for {path} ({reason}): free some, or write it elsewhere.")
        named.errno = error.errno
        raise named from error


@contextmanager
def replacing(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """Yields a temporary name with the same suffix, which becomes `path` if the block succeeds.

    A file that is replaced keeps its mode, and a symbolic link keeps pointing at it.
    """
    path = require_writable(path, overwrite)
    target = target_of(path)
    remove_scraps(target.parent, re.escape(path.name))
    name = f"{uuid.uuid4().hex[:8]}-{path.name}"
    draft = Draft(path, target.with_name(f".partial-{name}"), overwrite, ExitStack())
    with together() as drafts, _naming_a_full_disk(path):
        drafts.files.append(draft)
        with suppress(BlockingIOError):  # another writer is looking for scraps this instant
            draft.cleanup.enter_context(locked(target.with_name(f".writing-{name}")))
        draft.cleanup.enter_context(termination.scrap(draft.temporary))
        if target.exists():
            draft.temporary.touch(0o600)  # the old file may be private
        yield draft.temporary
        with draft.temporary.open("rb+") as file:
            os.fsync(file.fileno())
