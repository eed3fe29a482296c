"""What importing jlapw sets in JAX. It waits until JAX is imported, which takes a second."""

import os
import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def _set(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)
    # The older emitters compile in half the time, and run as fast. No option reaches a user's own jit but this one.
    # XLA aborts on a flag that it does not know, hence the version.
    if jax.lib.__version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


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


def apply_settings() -> None:
    if "jax" in sys.modules:
        _set(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _AfterImport())
