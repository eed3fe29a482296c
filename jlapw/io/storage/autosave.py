"""Saves a run as it goes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from jlapw.cycle.state import State
from jlapw.io import termination
from jlapw.io.storage.hosts import as_in_first_process, spans_hosts


@contextmanager
def autosave(save: Callable[[State], object]) -> Iterator[Callable[[State], None]]:
    """Yields a function for `progress`. It saves often, but in at most a tenth of the time.

    The latest step is also saved when the block ends, at Ctrl-C, and at a SIGTERM if the step ends soon enough.
    """
    due = 0.0
    unsaved: list[State] = []

    def progress(state: State) -> None:
        nonlocal due
        unsaved[:] = [state] if np.isfinite(state.residual) else []
        is_due = time.monotonic() > due or termination.is_requested()
        if spans_hosts(state):  # all hosts save, or none
            is_due = as_in_first_process(is_due)
        if unsaved and is_due:
            before = time.monotonic()
            save(unsaved.pop())
            due = time.monotonic() + 10 * (time.monotonic() - before)
        if is_due:
            termination.end_if_requested()

    with termination.postponed():
        try:
            yield progress
        except BaseException:
            if spans_hosts(unsaved):  # the other hosts may not come here
                unsaved.clear()
            raise
        finally:
            if unsaved:
                save(unsaved.pop())
