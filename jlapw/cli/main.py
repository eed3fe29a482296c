"""The entry point. Exit codes: 0 done, 2 bad input, 3 the calculation failed or did not converge.

JAX is imported only once the options have been read, so that help and mistakes are answered at once.
"""

import os
import sys
import warnings
from contextlib import suppress

from jlapw.cli.allocator import restart_with_huge_pages
from jlapw.cli.commands import commands
from jlapw.cli.launch import fail
from jlapw.cli.options import BAD_INPUT


def run_command() -> None:
    seen = {"json": "--json" in sys.argv}  # a TOML file can ask for it too
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"  # type: ignore[assignment]
    try:
        commands(prog_name="jlapw", obj=seen)
    except (ValueError, OSError) as error:
        fail(str(error), BAD_INPUT, seen["json"])


def main() -> None:
    """Leaves without Python's clean-up, which takes a tenth of a short job. Every file is closed by then."""
    restart_with_huge_pages()
    try:
        run_command()
    except SystemExit as stop:
        if not isinstance(stop.code, int) or sys.gettrace() or sys.getprofile():
            raise
        with suppress(OSError):  # a closed pipe
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(stop.code)
