"""The files that one command writes. They appear together at its end, and one that fails costs no other result."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from jlapw.cli.options import Options
from jlapw.io import termination
from jlapw.io.atomic_write import Drafts, replacing

_NAMING_FILES = "save", "plot", "grid", "output"
_NOT_OF_THE_RESULT = "resume", "overwrite", "json"


def _stamp(path: str | Path) -> list[int]:
    """A new name leaves it as it is, and an edit does not."""
    status = os.stat(path)
    return [status.st_size, status.st_mtime_ns]


def _require_different_files(options: Options) -> None:
    flags: dict[str, str] = {}
    for name in filter(options.get, _NAMING_FILES):
        other = flags.setdefault(os.path.realpath(options[name]), name)
        if other != name:
            raise ValueError(
                f"--{other} and --{name} both name {options[name]}: give each a file of its own."
            )


class Outputs:
    """While the files appear, a journal beside --save lists them. So --resume knows its own from another's."""

    def __init__(self, options: Options) -> None:
        _require_different_files(options)
        self.failures: list[str] = []
        self._sets: list[Drafts] = []  # the files of one appear together, or not at all
        own = {name: value for name, value in options.items() if name not in _NOT_OF_THE_RESULT}
        self._command = repr(sorted(own.items()))
        save = options.get("save")
        self._journal = save.parent / f".{save.name}.outputs" if save else None
        resumes = options.get("resume", False)
        self.overwrite: bool = options["overwrite"] or (resumes and self._was_cut_short())

    def _was_cut_short(self) -> bool:
        """Whether this very command was killed while its files appeared, and nobody has touched them since."""
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            journal = json.loads(self._journal.read_text()) if self._journal else {}
            present = filter(os.path.exists, journal["files"])
            untouched = (_stamp(path) == journal["files"][path] for path in present)
            return journal["command"] == self._command and all(untouched)
        return False

    @contextmanager
    def writing(self) -> Iterator[None]:
        """For files that are the command's result."""
        self._sets.append(drafts := Drafts())
        click.get_current_context().call_on_close(drafts.discard)
        with drafts.collecting():
            yield

    @contextmanager
    def writing_if_possible(self, path: Path) -> Iterator[None]:
        """For a file that comes beside printed results, which must outlast whatever goes wrong with it."""
        try:
            with self.writing():
                yield
        except Exception as error:
            self.failures.append(f"{path} was not written. {str(error) or type(error).__name__}")

    @contextmanager
    def published(self) -> Iterator[None]:
        """The block prints the results."""
        with termination.postponed():
            files = {str(each.path): _stamp(each.temporary) for drafts in self._sets for each in drafts.files}
            if self._journal and files:
                with suppress(OSError), replacing(self._journal, overwrite=True) as temporary:
                    temporary.write_text(json.dumps({"command": self._command, "files": files}))
            for drafts in self._sets:
                try:
                    drafts.publish()
                except OSError as error:
                    self.failures.append(str(error))
            try:
                yield
            finally:
                if self._journal and files:
                    with suppress(OSError):
                        self._journal.unlink()
                while self._sets:
                    self._sets.pop().discard()
