"""The one setting that jlapw makes in JAX: double precision."""

import sys
from functools import cache
from pathlib import Path


@cache  # once, so that a later choice of the user's stands
def enable_double_precision() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def is_the_command() -> bool:
    """Whether this process is `jlapw` or `python -m jlapw`, which answer --help before JAX is imported."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module
        return sys.orig_argv[-len(sys.argv)] in ("jlapw", "-mjlapw")
    return Path(program).name in ("jlapw", "jlapw.exe")
