"""A function from a list of arrays to a list, with an exact key: what is compiled, lowered and stored."""

import dataclasses
import gc
import os
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jlapw.runtime import disk_cache, jax_internals, keys, preload
from jlapw.runtime.machine import cores, default_device

_workers = ThreadPoolExecutor(4)


def _in_background(function: Callable[..., Any], *arguments: Any) -> Future:
    return _workers.submit(jax_internals.with_these_settings(function), *arguments)


class _Thread(threading.local):
    is_tracing = False  # a program, into which those that it calls are merged


this_thread = _Thread()


@contextmanager
def tracing() -> Iterator[None]:
    """Tracing makes many objects and little garbage: looking for it takes a third of the time."""
    was_enabled = gc.isenabled()
    was_tracing = this_thread.is_tracing
    gc.disable()
    this_thread.is_tracing = True
    try:
        yield
    finally:
        this_thread.is_tracing = was_tracing
        if was_enabled:
            gc.enable()


def shape_of(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=getattr(x, "weak_type", False))


class _LikeCode(NamedTuple):
    """Stands for a result in the form of a user's code, such as a gradient: that class may have no pickle."""

    code: int
    leaves: list[Any]


def _skeleton(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda x: x is None)


@dataclasses.dataclass(eq=False)
class Flat:
    name: str
    function: Callable[[list[Any]], Any]  # it returns a pytree of arrays
    key: str | None  # None if nothing may be stored
    arguments: Any  # of the program, with only the shapes of their arrays
    codes: Sequence[keys.Code]  # a user's, within `arguments`
    outputs: Any = None  # their shapes, once they are known

    @cached_property
    def jitted(self) -> Any:
        return self._new_jit()

    def _new_jit(self) -> Any:
        def leaves(arrays: list[Any]) -> list[Any]:
            with tracing():
                results = self.function(arrays)
            if self.outputs is None:
                self.outputs = jax.tree.map(lambda x: shape_of(jax.typeof(x)), results)
            return jax.tree.leaves(results)

        leaves.__name__ = f"{self.name}_{'jlapw' if self.key is None else 'stored'}"
        return jax.jit(leaves)

    def _disk_key(self, *details: Any) -> str | None:
        if self.key is None:
            return None
        return repr((self.key, details, eqx.__version__, jax_internals.context(), jax_internals.settings()))

    def _is_as_keyed(self) -> bool:
        """After a trace. A user's code may have changed since its digest was taken."""
        if self.codes:
            keys.look_again()
        return self.is_current(self.arguments)

    def is_current(self, arguments: Any) -> bool:
        """Whether the user's code in `arguments` computes what it did when the key was made."""
        return all(code.is_current(arguments) for code in self.codes)

    def _portable_outputs(self) -> bytes:
        forms = [_skeleton(code.within(self.arguments))[1] for code in self.codes]

        def is_code(node: Any) -> bool:
            return bool(forms) and _skeleton(node)[1] in forms

        def stand_in(node: Any) -> Any:
            leaves, form = _skeleton(node)
            return _LikeCode(forms.index(form), leaves) if form in forms else node

        outputs = jax.tree.map(stand_in, self.outputs, is_leaf=is_code)
        keys.description(outputs)  # raises if another class of the user's is left
        return pickle.dumps(outputs)

    def _restore_outputs(self, data: bytes) -> None:
        def restored(node: Any) -> Any:
            if not isinstance(node, _LikeCode):
                return node
            return _skeleton(self.codes[node.code].within(self.arguments))[1].unflatten(node.leaves)

        self.outputs = jax.tree.map(restored, pickle.loads(data), is_leaf=lambda x: isinstance(x, _LikeCode))

    def find_outputs(self, inputs: list[Any]) -> None:
        key = self._disk_key("outputs")
        with suppress(Exception):  # whatever is wrong with an entry, making it again cures it
            if key and (data := disk_cache.read(key)):
                return self._restore_outputs(data)
        self.jitted.trace(inputs)
        with suppress(Exception):
            if key and self._is_as_keyed():
                disk_cache.write(key, self._portable_outputs())

    def lowered(self, inputs: list[Any], platforms: Sequence[str]) -> Callable[[list[Any]], list[Any]]:
        """For a caller's own jit. The first process uses what it stores too, so JAX's cache sees one program."""
        key = self._disk_key("lowered", tuple(platforms), jax.default_backend())
        if key is None or not disk_cache.is_on():
            return self.jitted
        with suppress(Exception):  # if the function is at fault, `jitted` will say so
            if (data := disk_cache.read(key)) is None:
                with tracing():
                    data = jax_internals.lowered_to_bytes(self.jitted, inputs, platforms)
                if self._is_as_keyed():
                    disk_cache.write(key, data)
            jax_internals.initialise_lapack()
            return jax_internals.lowered_from_bytes(data)
        return self.jitted

    def _executable_key(self, inputs: list[Any], quick: bool) -> str | None:
        device = default_device()
        # XLA splits loops over the cores when it compiles.
        threads = cores(), os.cpu_count(), os.environ.get("PJRT_NPROC"), os.environ.get("NPROC")
        machine = device.id, device.device_kind, device.client.platform_version, jax.device_count(), threads
        options = os.environ.get("XLA_FLAGS"), jax_internals.compiler_options(device.platform, quick)
        places = [x.sharding and (x.sharding, sorted(d.id for d in x.sharding.device_set)) for x in inputs]
        return self._disk_key("executable", list(map(keys.description, inputs)), places, machine, options)

    def _load(self, key: str | None) -> Future | None:
        if not key or not (data := disk_cache.read(key)):
            return None
        outputs, executable = pickle.loads(data)
        self._restore_outputs(outputs)
        jax_internals.initialise_lapack()
        platform = default_device().platform
        return preload.claim(key) or _in_background(jax_internals.executable_from_bytes, executable, platform)

    def executable(self, inputs: list[Any], quick: bool, use_stored: bool = True) -> Future:
        """It is loaded or compiled in another thread. `outputs` are known at once."""
        platform = default_device().platform
        key = self._executable_key(inputs, quick)
        if key and use_stored:
            with suppress(Exception):
                if loaded := (quick and self._load(self._executable_key(inputs, False))) or self._load(key):
                    return loaded
        with tracing():
            lowered = (vars(self).get("jitted") or self._new_jit()).lower(inputs)
        outputs = None
        with suppress(Exception):
            if key and disk_cache.is_on() and self._is_as_keyed():
                outputs = self._portable_outputs()
                preload.claim(key)
        options = jax_internals.compiler_options(platform, quick)
        return _in_background(_compiled, lowered, options, key, outputs)


def _compiled(lowered: Any, options: dict[str, Any], key: str | None, outputs: bytes | None) -> Any:
    compiled = key and jax_internals.compile_outside_cache(lowered, options)
    if key and compiled and outputs:
        with suppress(Exception):  # not every backend can
            disk_cache.write(key, pickle.dumps((outputs, jax_internals.executable_to_bytes(compiled))))
    return compiled or lowered.compile(options)
