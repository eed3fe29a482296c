"""`jit` that keeps its executables on disk, so that a second process neither traces nor compiles.

JAX's own cache is keyed on the lowered text, and so saves neither the tracing nor the lowering.
"""

import dataclasses
import os
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, update_wrapper
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
from jax.experimental import serialize_executable

from jlapw.numerics import disk_cache
from jlapw.numerics.arguments import inside_jit, is_concrete
from jlapw.numerics.machine import default_device

_KEPT = 12  # programs in memory: each holds thousands of memory maps, of which Linux allows a process 65530
_programs: OrderedDict[Any, "Prepared"] = OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass
class _Preferences:
    quick_compile: bool = False  # for one short run: compiles in 60% of the time, and runs half as fast


preferences = _Preferences()


def clear() -> None:
    """Releases the programs in memory."""
    _programs.clear()


def _compiler_options(quick: bool) -> dict[str, Any]:
    """They halve the time to compile, at the same speed. What the user has set in XLA_FLAGS stands."""
    if default_device().platform != "cpu":
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if quick else 1}
    if jaxlib.__version__.startswith("0.10."):  # XLA refuses an option that it does not know
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _description(value: Any) -> str:
    """Text that determines the code behind `value`. Raises TypeError where a user's own code takes part."""
    kind = type(value)
    if _is_array(value):
        return repr(_type_of(value))
    if kind in (bool, int, float, str, type(None)):
        return repr(value)
    if isinstance(value, jax.Device):
        return f"{value!r}{value.device_kind}"
    if kind.__module__.split(".")[0] == "jlapw" or kind in (tuple, list):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else None
        members = value if fields is None else [getattr(value, field.name) for field in fields]
        return f"{kind.__name__}({','.join(map(_description, members))})"
    raise TypeError(kind)


def _disk_key(name: str, arguments: Any, quick: bool) -> str | None:
    device = default_device()
    settings = {
        key: value for key, value in jax.config.values.items() if "cache" not in key and "log" not in key
    }
    machine = (
        device.id,
        device.device_kind,
        device.client.platform_version,
        jax.device_count(),
        os.cpu_count(),
    )
    context = (
        eqx.__version__,
        os.environ.get("XLA_FLAGS"),
        _compiler_options(quick),
        sorted(settings.items()),
        machine,
    )
    try:
        return repr((name, context, _description(arguments)))
    except TypeError:
        return None


@cache
def _initialise_lapack() -> None:
    """JAX binds LAPACK when it lowers a call to it, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))


def _load(key: str | None, leaves: list[Any]) -> Any:
    if key is None or (data := disk_cache.read(key)) is None:
        return None
    _initialise_lapack()
    with suppress(Exception):  # whatever is wrong with an entry, a compile cures it
        executable, structure, device_ids = pickle.loads(data)
        by_id = {device.id: device for device in jax.devices()}
        return serialize_executable.deserialize_and_load(
            executable,
            jax.tree.structure(((leaves,), {})),
            structure,
            execution_devices=[by_id[index] for index in device_ids],
        )
    return None


def _store(key: str | None, compiled: Any) -> None:
    if key is not None:
        with suppress(Exception):  # not every backend can
            executable, _, structure = serialize_executable.serialize(compiled)
            device_ids = [device.id for device in compiled.runtime_executable().local_devices()]
            disk_cache.write(key, pickle.dumps((executable, structure, device_ids)))


class Prepared(NamedTuple):
    executable: Future
    outputs: Any  # their shapes, which are known before the compiler is done


def _is_array(value: Any) -> bool:
    return eqx.is_array(value) or isinstance(value, jax.ShapeDtypeStruct)


def _placement(leaf: Any) -> Any:
    """None for the default device, where an array with no place of its own would go too."""
    sharding = getattr(leaf, "sharding", None)
    return None if sharding is None or sharding.device_set == {default_device()} else sharding


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    weak = getattr(leaf, "weak_type", False)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=_placement(leaf), weak_type=weak)


def _outputs(stage: Any) -> Any:
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), stage.out_info
    )


class Program:
    """Like `eqx.filter_jit`, for a function that returns arrays alone and has no side effect when traced."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._nested = function, eqx.filter_jit(function)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if not self.can_prepare(arguments):
            return self._nested(*arguments)
        return self.prepare(*arguments).executable.result()(
            jax.tree.leaves(eqx.filter(arguments, eqx.is_array))
        )

    @staticmethod
    def can_prepare(arguments: Any) -> bool:
        traced = inside_jit() or not is_concrete(arguments)
        return not traced and jax.process_count() == 1 and not jax.config.jax_disable_jit  # type: ignore[attr-defined]

    def prepare(self, *arguments: Any) -> Prepared:
        """The executable for such arguments. It compiles in a thread, while the caller traces something else."""
        arrays, static = eqx.partition(arguments, _is_array)
        (leaves, structure), constants = jax.tree.flatten(arrays), jax.tree.leaves(static)
        leaves = [_type_of(leaf) for leaf in leaves]
        signature = self, structure, tuple(leaves), tuple(constants), default_device()
        with _lock:
            if signature not in _programs:
                _programs[signature] = self._executable(arguments, leaves, structure, static)
                if len(_programs) > _KEPT:
                    _programs.popitem(last=False)
            _programs.move_to_end(signature)
            return _programs[signature]

    def _executable(self, arguments: Any, leaves: list[Any], structure: Any, static: Any) -> Prepared:
        name, quick, future = self._function.__qualname__, preferences.quick_compile, Future[Any]()
        key = _disk_key(name, arguments, quick)
        if loaded := (quick and _load(_disk_key(name, arguments, False), leaves)) or _load(key, leaves):
            future.set_result(loaded)
            return Prepared(future, _outputs(loaded))

        def flat(leaves: list[Any]) -> Any:
            return self._function(*eqx.combine(jax.tree.unflatten(structure, leaves), static))

        def finish(lowered: Any, options: dict[str, Any]) -> None:
            try:
                compiled = lowered.compile(options)
            except Exception as error:
                future.set_exception(error)
            else:
                _store(key, compiled)
                future.set_result(compiled)

        flat.__name__ = self._function.__name__
        lowered = jax.jit(flat).lower(leaves)
        threading.Thread(target=finish, args=(lowered, _compiler_options(quick))).start()
        return Prepared(future, _outputs(lowered))
