"""What SIGTERM and SIGHUP do while files are being written: wait a little, remove the scraps, and then end the process.

Nothing is unwound, since an exception from a handler could land inside a library. A program's own handlers stay.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_GRACE = 5.0  # seconds; a queue allows some 30 before its SIGKILL


@dataclass
class _Duties:
    scraps: list[Path] = field(default_factory=list)
    delays: list[object] = field(default_factory=list)
    received: int | None = None


_duties = _Duties()


def _forget_parent() -> None:
    global _duties
    _duties = _Duties()
    _replace_handlers(_on_signal, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)


def _on_signal(number: int, _: Any) -> None:
    if _duties.delays and _duties.received is None:
        _duties.received = number
        timer = threading.Timer(_GRACE, os.kill, (os.getpid(), number))
        timer.daemon = True
        timer.start()
        return
    for path in reversed(_duties.scraps):
        with suppress(OSError):
            path.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process has no default action


def _replace_handlers(old: Any, new: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) is old:
                signal.signal(number, new)


@contextmanager
def _listed(duties: list[Any], duty: Any) -> Iterator[None]:
    duties.append(duty)
    _replace_handlers(signal.SIG_DFL, _on_signal)
    try:
        yield
    finally:
        duties.remove(duty)
        if not _duties.delays:
            end_if_requested()
        if not _duties.delays and not _duties.scraps:
            _replace_handlers(_on_signal, signal.SIG_DFL)


@contextmanager
def scrap(path: Path) -> Iterator[None]:
    """The file is removed when the block ends, or the process does."""
    with _listed(_duties.scraps, path):
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


@contextmanager
def postponed() -> Iterator[None]:
    """The process lives until the block ends, for a few seconds at most. A second signal ends it at once."""
    with _listed(_duties.delays, object()):
        yield


def is_requested() -> bool:
    return _duties.received is not None


def end_if_requested() -> None:
    if _duties.received is not None:
        signal.raise_signal(_duties.received)
