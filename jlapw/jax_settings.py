"""What jlapw needs of the process: JAX in double precision, and with its threads. This imports no JAX."""

import os
import sys
from functools import cache
from pathlib import Path


@cache  # once, so that a later choice of the user's stands
def enable_double_precision() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


_forks: list[bool] = []  # for each fork that led to this process: whether JAX had started its threads before


def _note_fork() -> None:
    backends = sys.modules.get("jax._src.xla_bridge")
    _forks.append(bool(getattr(backends, "_backends", None)))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_unforked() -> None:
    """A fork copies no thread, so work that is handed to XLA's would never be done."""
    if any(_forks):
        raise RuntimeError(
            "This process was forked after JAX had started, so any calculation in it would hang. Start workers with "
            'multiprocessing.get_context("spawn"), or fork them before the first Crystal, Model or JAX array is made.'
        )


@cache  # importing jlapw asks first, before `python -m` rewrites sys.argv
def is_the_command() -> bool:
    """Whether this process is `jlapw` or `python -m jlapw`, which answer --help before JAX is imported."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module
        return sys.orig_argv[-len(sys.argv)] in ("jlapw", "-mjlapw")
    return Path(program).name in ("jlapw", "jlapw.exe")
