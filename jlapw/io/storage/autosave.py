"""Saves a run as it goes."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jlapw.cycle.state import State
from jlapw.io.storage.files import save


def autosave(path: Path | None) -> Callable[[State], None]:
    """A function for `progress`. It saves often, but in at most a tenth of the time, and so may skip the last step."""
    due = 0.0

    def progress(state: State) -> None:
        nonlocal due
        if path and np.isfinite(state.residual) and time.monotonic() > due:
            before = time.monotonic()
            save(path, state, overwrite=True)
            due = time.monotonic() + 10 * (time.monotonic() - before)

    return progress
