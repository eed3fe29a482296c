"""From the options of a command to its work. JAX is imported only when that begins."""

import gc
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import click

from jlapw.cli.options import FAILED, Options
from jlapw.jax_settings import is_the_command


def act(module: str, command: str, options: Options) -> None:
    """Runs the function `command` of `jlapw.cli.<module>`."""
    click.get_current_context().ensure_object(dict)["json"] = options["json"]
    for name, value in options.items():
        if any(each != each for each in (value if isinstance(value, tuple) else [value])):
            raise ValueError(f"--{name.replace('_', '-')} has NaN, which is no number: give a finite one.")
    _run(module, command, options)


@contextmanager
def _importing() -> Iterator[None]:
    """Importing and tracing make many small objects, and few of them are garbage. A search for it takes 50 ms."""
    gc.set_threshold(10_000_000)
    try:
        yield
    finally:
        gc.set_threshold(100_000)
    if is_the_command():
        gc.freeze()


def _run(module: str, command: str, options: Options) -> None:
    with _importing():
        import_module("jlapw.cli.runtime").configure(options.get("cpu_devices"), options.get("cache", True))
        preload = import_module("jlapw.runtime.preload")
        label = repr((module, command, [item for item in options.items() if not isinstance(item[1], Path)]))
        preload.start(label)
        failure = import_module("jlapw.system.status").CalculationError
        action = getattr(import_module(f"jlapw.cli.{module}"), command)
    try:
        action(options)
        preload.remember(label)
    except failure as error:
        fail(str(error), FAILED, options["json"])


def fail(message: str, code: int, wants_json: bool) -> None:
    if wants_json:
        click.echo(json.dumps({"converged": False, "free_energy_ev": None, "error": message}))
    click.echo(f"Error: {message}", err=True)
    sys.exit(code)
