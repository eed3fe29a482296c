"""Loads the programs that a command is likely to need, on a second core, while Python is still importing.

The guess is what the last command with the same options used. A wrong one is never served: each is kept by its key.
"""

import pickle
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module

import jax

from jlapw.runtime import disk_cache, jax_internals
from jlapw.runtime.machine import cores

_MOST = 12  # programs: those of the first step

_loading: dict[str, Future] = {}
_used: list[str] = []  # the keys of this process's first programs


def start(label: str) -> None:
    """Call it once JAX's settings are made."""
    if _used or _loading or cores() < 2 or jax_internals.PLAIN_JIT:
        return
    with suppress(Exception):  # whatever is wrong with an entry, it costs only the head start
        keys = pickle.loads(disk_cache.read(label) or b"")
        jax_internals.prefer_quick_emitters()
        if jax.default_backend() == "cpu":
            import_module("jax.experimental.serialize_executable")  # two threads must not import at once
            worker = ThreadPoolExecutor(1)
            for key in keys:
                executable = pickle.loads(disk_cache.read(key) or b"")[1]
                _loading[key] = worker.submit(jax_internals.executable_from_bytes, executable, "cpu")


def claim(key: str) -> Future | None:
    """Notes that the program of this key is used, and gives its executable if that is loaded or on its way."""
    if len(_used) < _MOST:
        _used.append(key)
    future = _loading.pop(key, None)
    return None if future is None or future.cancel() else future  # the caller has more threads


def remember(label: str) -> None:
    if _used and (data := pickle.dumps(_used)) != disk_cache.read(label):
        disk_cache.write(label, data)
