"""`jit` that keeps its work on disk, so that a second process neither traces nor compiles.

JAX's own cache is keyed on the lowered text, and so saves neither the tracing nor the lowering.

    called with            a program is
    values                 an executable
    tracers of grad, vmap  a primitive, whose derivatives and batches are programs in turn
    tracers of a jit       StableHLO, which the caller compiles
    another program's      merged into that

With JLAPW_PLAIN_JIT=1 in the environment it is a plain `jit`, and nothing of this applies.
"""

import dataclasses
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache, lru_cache, update_wrapper
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jlapw.runtime import jax_internals, keys
from jlapw.runtime.arguments import inside_jit, is_concrete
from jlapw.runtime.flat import Flat, shape_of, this_thread, tracing
from jlapw.runtime.keys import is_array
from jlapw.runtime.machine import default_device

_KEPT = 60  # programs in memory: each holds hundreds of memory maps, of which Linux allows a process 65530


@dataclasses.dataclass
class _Prepared:
    flat: Flat
    structure: Any  # of its outputs
    executable: Future
    used: int = 0


_programs: dict[Any, _Prepared] = {}  # by signature
_traced: dict[Any, "_Call | None"] = {}  # by signature; None for what is left to plain jit
_lock = threading.RLock()  # for changes to those two
_clock = itertools.count()


@dataclasses.dataclass
class _Preferences:
    quick_compile: bool = False  # for one short run: compiles in half the time, and runs half as fast


preferences = _Preferences()


def clear() -> None:
    """Releases the programs in memory."""
    with _lock:
        _programs.clear()
        _traced.clear()


_computations: dict[Any, str] = {}  # of a user's code, by what every cache in memory takes for the same code


def forget_changed_code(code: Any, calls: Callable[[Any], Any], shapes: Any) -> None:
    """Releases all programs if `calls(code)` computes something else than it last did for such a pytree and `shapes`.

    That happens when a user's code reads a global that has changed. A program with a key sees that by itself.
    """
    try:
        text = keys.computed_by(calls, code)
    except (keys.Unkeyable, jax.errors.TracerArrayConversionError):
        return  # it holds a callback, or a caller's tracer
    leaves, structure = jax.tree.flatten(code)
    alike = structure, shapes, *((x.shape, x.dtype) if is_array(x) else x for x in leaves)
    if _computations.setdefault(alike, text) != text or len(_computations) > keys.MOST_CODES:
        _computations.clear()
        _computations[alike] = text
        clear()
        jax.clear_caches()


@lru_cache(256)
def _place(sharding: Any, device: Any) -> Any:
    """An array on the default device counts as one with no place of its own, which would go there too."""
    return None if sharding is None or sharding.device_set == {device} else sharding


@cache
def _has_place(kind: type) -> bool:
    return issubclass(kind, jax.Array | jax.ShapeDtypeStruct) and not issubclass(kind, jax.core.Tracer)


def _type_of(leaf: Any, device: Any) -> tuple[Any, ...]:
    """Of an array; or a static leaf, with what tells 1 from 1.0 and 0.0 from -0.0."""
    kind: type = type(leaf)
    if _has_place(kind):
        return leaf.shape, leaf.dtype, leaf.weak_type, _place(leaf.sharding, device)
    if is_array(leaf):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), None
    return kind, leaf, isinstance(leaf, float | complex) and repr(leaf)


def _is_static(kind: Any) -> bool:
    return type(kind) is tuple and len(kind) == 3


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    shape, dtype, weak_type, sharding = _type_of(leaf, default_device())
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type, sharding=sharding)


def as_shapes(tree: Any) -> Any:
    """A program that is called with these only gets ready, in a thread, and returns the shapes of its results."""
    return jax.tree.map(lambda leaf: _shape_of(leaf) if is_array(leaf) else leaf, tree)


def _is_usual() -> bool:
    """Whether programs may be stored: jit is on, in one process, outside another program's trace and any mesh."""
    is_off = jax.config.jax_disable_jit or this_thread.is_tracing  # type: ignore[attr-defined]
    return not is_off and jax.process_count() == 1 and jax_internals.context() is not None


def is_shapes(tree: Any) -> bool:
    return any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(tree))


def on_host(arguments: Any) -> bool:
    """Whether the caller is outside any trace, with values or shapes, so that it can run programs one by one."""
    return _is_usual() and not inside_jit() and is_concrete(arguments)


def compile_ahead(devices: Any, function: Callable[..., Any], *arguments: Any) -> None:
    """Calls it with shapes, so that each of its programs compiles while the next is traced.

    On chosen `devices` it does nothing, since shapes would not say where a result lies.
    """
    if not devices and on_host(arguments) and not jax_internals.PLAIN_JIT:
        function(*as_shapes(arguments))


def either(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond` between programs. Outside jit the host decides; given shapes, both get ready."""
    if not isinstance(condition, bool) and not on_host(condition):
        return jax.lax.cond(condition, if_true, if_false)
    if is_shapes(condition):
        if_false()
        return if_true()
    return if_true() if condition else if_false()


def _run(
    signature: Any, arrays: list[Any], arguments: Any, flat: Callable[[], Flat], always_optimised: bool
) -> Any:
    """`flat` is called only if no executable of that signature is in memory."""

    def prepare(stale: _Prepared | None, use_stored: bool = True) -> _Prepared:
        with _lock:
            if (other := _programs.get(signature)) not in (None, stale):  # another thread was first
                return other
            new = flat()
            quick = preferences.quick_compile and not always_optimised
            executable = new.executable(list(map(_shape_of, arrays)), quick, use_stored)
            made = _Prepared(new, jax.tree.structure(new.outputs), executable, next(_clock))
            _programs[signature] = made
            if len(_programs) > _KEPT:
                del _programs[min(_programs.items(), key=lambda item: item[1].used)[0]]
            return made

    prepared = _programs.get(signature)
    if prepared is None or (arguments is not None and not prepared.flat.is_current(arguments)):
        prepared = prepare(prepared)
    prepared.used = next(_clock)
    if jax.ShapeDtypeStruct in map(type, arrays):
        return prepared.flat.outputs
    if prepared.executable.exception():  # a stored program did not load, or a compile failed once
        prepared = prepare(prepared, use_stored=False)
    executable = prepared.executable.result()
    if jax.debug_nans.value or jax.debug_infs.value:
        return prepared.structure.unflatten(_debugged(executable, prepared.flat, arrays))
    return prepared.structure.unflatten(executable(arrays))


def _debugged(executable: Any, flat: Flat, arrays: list[Any]) -> list[Any]:
    """As `jit` does under `debug_nans` or `debug_infs`: an invalid result is computed again, operation by operation."""
    tests = [np.isnan] * jax.debug_nans.value + [np.isinf] * jax.debug_infs.value
    with jax.debug_nans(False), jax.debug_infs(False):
        results = executable(arrays)
    if any(test(x).any() for x in jax.device_get(results) for test in tests):
        with jax.disable_jit():
            flat.function(list(map(jnp.asarray, arrays)))
        raise FloatingPointError(
            f"invalid value encountered in {flat.name}, but in none of its operations alone"
        )
    return results


class Program:
    """Like `eqx.filter_jit`, for a function that returns arrays alone and has no side effect when traced.

    One that takes most of a run is `always_optimised`. Any thread may call it.
    """

    def __init__(self, function: Callable[..., Any], always_optimised: bool = False) -> None:
        self._always_optimised = always_optimised
        self._function = function
        self._plain = tracing()(eqx.filter_jit(function))
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if jax_internals.PLAIN_JIT and is_shapes(arguments):
            return eqx.filter_eval_shape(self._plain, *arguments)
        if jax_internals.PLAIN_JIT or not _is_usual():
            return self._plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        device = default_device()
        types = [_type_of(leaf, device) for leaf in leaves]
        signature = self, structure, device, jax_internals.context(), *types
        arrays = [leaf for leaf, kind in zip(leaves, types) if not _is_static(kind)]
        if not inside_jit() and is_concrete(arrays):
            return _run(signature, arrays, arguments, lambda: self._flat(arguments), self._always_optimised)
        if call := self._call(signature, arguments, arrays):
            results = _program.bind(*arrays, call=call)
            return jax.tree.unflatten(jax.tree.structure(call.flat.outputs), results)
        return self._plain(*arguments)

    def _flat(self, arguments: Any) -> Flat:
        arguments = jax.tree.map(lambda x: shape_of(x) if is_array(x) else x, arguments)
        function = self._function
        codes: list[keys.Code] = []
        key = None
        if "<" not in function.__qualname__:  # a name does not determine a lambda or a closure
            try:
                key = repr((function.__module__, function.__qualname__, keys.description(arguments, codes)))
            except keys.Unkeyable:
                codes = []

        def of_arrays(arrays: list[Any]) -> Any:
            return function(*keys.with_arrays(arguments, arrays))

        return Flat(function.__name__, of_arrays, key, arguments, codes)

    def _call(self, signature: Any, arguments: Any, arrays: list[Any]) -> "_Call | None":
        """None for code that may hold tracers, for several devices, and for symbolic shapes."""
        with _lock:
            call: Any = _traced.pop(signature, False)
            if call is False or (call and not call.flat.is_current(arguments)):
                call = None
                is_fixed = all(type(n) is int for x in arrays for n in x.shape)
                if is_fixed and (flat := self._flat(arguments)).key and keys.DEVICE not in flat.key:
                    flat.find_outputs(list(map(shape_of, arrays)))
                    call = _Call(flat, signature, self._always_optimised)
            _traced[signature] = call
            if len(_traced) > _KEPT:
                del _traced[next(iter(_traced))]
        return call


def costly_program(function: Callable[..., Any]) -> Program:
    return Program(function, always_optimised=True)


class _Call:
    """The parameter of the primitive: a program for fixed types, or one that a transformation has made of it."""

    def __init__(self, flat: Flat, signature: Any, always_optimised: bool, order: int = 0) -> None:
        self.flat = flat
        self.signature = signature
        self.always_optimised = always_optimised
        self.order = order
        self.outputs = jax.tree.leaves(flat.outputs)
        self._derived: dict[str, _Call] = {}

    def __repr__(self) -> str:
        return self.flat.name

    def __call__(self, arrays: list[Any]) -> list[Any]:
        return self.flat.jitted(arrays)

    def bind_derived(
        self, kind: str, detail: Any, function: Callable[..., Any], arrays: list[Any], outputs: list[Any]
    ) -> list[Any]:
        """`kind` and `detail` determine `function`."""
        label = repr((kind, detail, [keys.description(shape_of(jax.typeof(x))) for x in arrays]))
        if label not in self._derived:
            parent = self.flat
            order = self.order + (kind == "jvp")
            is_keyed = parent.key and not (parent.codes and order > 1)  # its digest holds few derivatives
            key = f"{parent.key}{label}" if is_keyed else None
            shapes = list(map(shape_of, outputs))
            flat = Flat(f"{parent.name}_{kind}", function, key, parent.arguments, parent.codes, shapes)
            self._derived[label] = _Call(flat, None, self.always_optimised, order)
        return _program.bind(*arrays, call=self._derived[label])


def _evaluate(*values: Any, call: _Call) -> list[Any]:
    arrays = [x if is_array(x) else jnp.asarray(x) for x in values]
    if not _is_usual():
        return call(arrays)
    device = default_device()
    signature = call, device, jax_internals.context(), *(_type_of(x, device) for x in arrays)
    if call.signature and signature[1:] == tuple(x for x in call.signature[2:] if not _is_static(x)):
        same = _programs.get(call.signature)  # a call with values shares the executable
        signature = call.signature if same is None or same.flat.key == call.flat.key else signature
    return jax.tree.leaves(_run(signature, arrays, None, lambda: call.flat, call.always_optimised))


def _lower(context: Any, *values: Any, call: _Call) -> Any:
    function = call.flat.lowered(list(map(shape_of, context.avals_in)), context.module_context.platforms)
    return mlir.lower_fun(lambda *arrays: function(list(arrays)), multiple_results=True)(context, *values)


def _merged(mask: list[bool], chosen: Any, others: Any) -> list[Any]:
    chosen = iter(chosen)
    others = iter(others)
    return [next(chosen if is_chosen else others) for is_chosen in mask]


def _kept(mask: list[bool], values: Any, wanted: bool = True) -> list[Any]:
    return [value for flag, value in zip(mask, values) if flag == wanted]


def _jvp(primals: Any, tangents: Any, *, call: _Call) -> tuple[list[Any], list[Any]]:
    """The tangents are a program of their own, so that reverse mode can run the values first."""
    moving = [type(x) is not ad.Zero for x in tangents]
    count = len(primals)
    inexact = [bool(jnp.issubdtype(y.dtype, np.inexact)) for y in call.outputs]

    def derivative(arrays: list[Any]) -> list[Any]:
        def of_moving(*values: Any) -> list[Any]:
            return _kept(inexact, call(_merged(moving, values, _kept(moving, arrays, False))))

        return jax.jvp(of_moving, _kept(moving, arrays), arrays[count:])[1]

    results = _program.bind(*primals, call=call)
    arrays = [*primals, *_kept(moving, tangents)]
    changes = call.bind_derived("jvp", moving, derivative, arrays, _kept(inexact, call.outputs))
    zeros = [ad.Zero(jax.typeof(y).to_tangent_aval()) for y in _kept(inexact, results, False)]
    return results, _merged(inexact, changes, zeros)


def _transpose(cotangents: Any, *values: Any, call: _Call) -> list[Any]:
    linear = list(map(ad.is_undefined_primal, values))
    present = [type(y) is not ad.Zero for y in cotangents]
    if not any(present):
        return [None] * len(values)
    inputs = [shape_of(x.aval) for x in _kept(linear, values)]
    count = linear.count(False)

    def transposed(arrays: list[Any]) -> list[Any]:
        def of_linear(*unknown: Any) -> list[Any]:
            return _kept(present, call(_merged(linear, unknown, arrays[:count])))

        return list(jax.linear_transpose(of_linear, *inputs)(arrays[count:]))

    arrays = [*_kept(linear, values, False), *_kept(present, cotangents)]
    results = call.bind_derived("transpose", (linear, present), transposed, arrays, inputs)
    return _merged(linear, results, [None] * count)


def _batch(values: Any, axes: Any, *, call: _Call) -> tuple[list[Any], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(values, axes) if axis is not None)
    outputs = [jax.ShapeDtypeStruct((size, *y.shape), y.dtype, weak_type=y.weak_type) for y in call.outputs]
    batched = jax.vmap(call.__call__, (list(axes),))
    return call.bind_derived("vmap", tuple(axes), batched, list(values), outputs), [0] * len(outputs)


_program = Primitive("program")
_program.multiple_results = True
_program.def_impl(_evaluate)
_program.def_abstract_eval(
    lambda *_, call: [jax.core.ShapedArray(y.shape, y.dtype, weak_type=y.weak_type) for y in call.outputs]
)
mlir.register_lowering(_program, _lower)
ad.primitive_jvps[_program] = _jvp
ad.primitive_transposes[_program] = _transpose
batching.primitive_batchers[_program] = _batch
