"""Turns on JAX's double precision without importing JAX, which takes a second.

An environment variable would do that too, but every child process would inherit it.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def _set(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _AfterImport:
    """A finder that leaves the search to the others, and acts once JAX has been run."""

    searching = False

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_set(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == "jax":  # one loader may serve many modules
                    _set(module)

            spec.loader.exec_module = execute_and_set
        return spec


def turn_on() -> None:
    if "jax" in sys.modules:
        _set(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _AfterImport())
