"""The file in which a job keeps its work. One job holds it at a time, and no failure to write it ends that job."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jlapw.io import termination
from jlapw.io.atomic_write import remove_scraps, require_writable, target_of
from jlapw.io.locks import locked
from jlapw.numerics.advice import warn


class SaveFile:
    """With `resume` the job goes on from an existing file. With `overwrite` alone, its first write replaces it."""

    def __init__(self, path: str | Path, resume: bool = True, overwrite: bool = False) -> None:
        self.path = Path(path)
        self._resume = resume
        self._overwrite = overwrite
        self._has_warned = False
        self.failure: str | None = None  # why the file lacks the latest work

    def require_writable(self) -> None:
        require_writable(self.path, self._resume or self._overwrite)

    @property
    def is_continued(self) -> bool:
        return self._resume and self.path.exists()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        self.require_writable()
        target = target_of(self.path)
        with ExitStack() as stack:
            try:
                has_locks = stack.enter_context(locked(target.with_name(f".{target.name}.lock")))
            except BlockingIOError:
                raise BlockingIOError(
                    f"Another job is using {self.path}: wait for it to end, or give each job a file of its own."
                ) from None
            if not has_locks:
                warn(
                    f"The file system of {self.path} has no locks: see to it that no second job uses that file."
                )
            self.require_writable()  # the last holder may just have written it
            remove_scraps(target.parent, re.escape(self.path.name))
            yield

    def attempt(self, write: Callable[[], object]) -> str | None:
        """Why it has failed, if it has. The first failure gives a warning."""
        try:
            with termination.postponed():
                write()
        except (OSError, TypeError) as error:  # the second is for what no file can hold
            if not self._has_warned:
                self._has_warned = True
                warn(f"The job goes on, but its latest work is not saved. {error}")
            return str(error)
        return None

    def write(self, write: Callable[[Path], object]) -> None:
        """An attempt at the file itself."""
        self.failure = self.attempt(lambda: write(self.path))
