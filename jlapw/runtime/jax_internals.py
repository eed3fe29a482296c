"""All that stored programs need of JAX beyond its stable interface.

If one of these changes, the function here raises or returns None, and its caller compiles as plain `jit` would.
"""

import contextvars
import copyreg
import dataclasses
import enum
import itertools
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend import core

from jlapw.runtime.machine import cores

# Every program is then Equinox's `filter_jit`, and none is stored or loaded: for telling our faults from JAX's.
PLAIN_JIT = os.environ.get("JLAPW_PLAIN_JIT", "0") not in ("", "0")

_RULE_DEPTH = 3  # the response differentiates an energy density twice
_MOST_PATTERNS = 4  # inputs of a rule that is traced once for each set of them that moves
_NO_EFFECT = "jax_log", "jax_debug_log", "jax_explain", "jax_compiler_detailed_log"  # on what is compiled
# XLA would compile and time many kernels for each product and each sum. cuBLAS takes the products instead.
_GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


class Unkeyable(TypeError):
    """No text determines this value."""


def _is_inexact(variable: Any) -> bool:
    return jax.dtypes.issubdtype(variable.aval.dtype, np.inexact)


def compiler_options(platform: str, quick: bool) -> dict[str, Any]:
    """They cut the time to compile by half or more. What the user has set in XLA_FLAGS stands."""
    options = _cpu_options(quick) if platform == "cpu" else _GPU_OPTIONS if platform == "gpu" else {}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _cpu_options(quick: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if quick else 1}
    # XLA refuses an option that it does not know, so each is given only to versions that were tried.
    if jaxlib.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"  # a seventh less work space
    if jaxlib.__version__.startswith(("0.10.", "0.12.")):
        options["xla_llvm_disable_expensive_passes"] = True
        # Stages compile side by side already, and splitting each into 32 modules adds a quarter to the work.
        options["xla_cpu_parallel_codegen_split_count"] = max(1, cores() // 2)
    return options


@cache
def prefer_quick_emitters() -> None:
    """A caller's own jit takes no option of ours, and JAX 0.10 would compile it for twice as long.

    XLA reads its flags once, when first asked for options. It is asked here, while the variable holds one flag: so
    no child process inherits it. Once JAX has computed, or if the user has set XLA_FLAGS, nothing changes.
    """
    if "XLA_FLAGS" in os.environ or not jaxlib.__version__.startswith("0.10."):
        return
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    try:
        with suppress(Exception):
            from jax.extend.backend import get_compile_options

            get_compile_options(1, 1)
    finally:
        del os.environ["XLA_FLAGS"]


@lru_cache(64)
def _plain_context(values: tuple[Any, ...], names: Callable[[], Sequence[str]]) -> str | None:
    kept = {}
    for name, value in zip(names(), values):
        if name in ("axis_env_state", "jax_default_device"):  # our code names no axis of the caller's
            continue
        if value in ((), frozenset()) or getattr(value, "empty", False) or getattr(value, "val", None) == {}:
            value = None
        if not isinstance(value, bool | int | float | str | enum.Enum | None):
            return None
        kept[name] = value
    return repr(kept)


def awaits_transposition(tangent: Any) -> bool:
    """Whether a derivative rule was given this tangent by `grad` or `vjp`, outside jit."""
    return type(tangent).__name__ == "JaxprTracer"


def context() -> str | None:
    """The settings under which JAX traces in this thread. None under a mesh, or another that has no exact text."""
    try:
        from jax._src import config

        return _plain_context(config.trace_context(), config.trace_context_names)
    except (ImportError, AttributeError, TypeError):
        return repr(settings())


def settings() -> list[tuple[str, Any]]:
    """JAX's options, as they stand in this thread."""
    values = jax.config.values.items()
    return sorted(item for item in values if "_cache" not in item[0] and not item[0].startswith(_NO_EFFECT))


def with_these_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """For one call in another thread, which does not inherit contexts such as `jax.enable_x64` or `np.errstate`."""
    options = {}
    with suppress(ImportError):
        from jax._src.config import config_states

        options = {option: option.value for option in config_states.values()}

    def call(*arguments: Any) -> Any:
        with ExitStack() as contexts:
            for option, value in options.items():
                if option.value is not value:
                    contexts.enter_context(option(value))
            return function(*arguments)

    return partial(contextvars.copy_context().run, call)


def compile_outside_cache(lowered: Any, options: dict[str, Any]) -> Any:
    """With no entry in JAX's own cache. An executable that comes out of it cannot be stored whole.

    None if that cannot be done. The setting holds in this thread alone.
    """
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs as threshold

        unreachable = threshold(float("inf"))
    except (ImportError, TypeError):
        return None if jax.config.jax_compilation_cache_dir else lowered.compile(options)  # type: ignore[attr-defined]
    with unreachable:
        return lowered.compile(options)


@cache
def initialise_lapack() -> None:
    """JAX binds LAPACK when it lowers a call to it, which a loaded program skips. Lowering for a GPU binds none."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), float))
    traced.lower(lowering_platforms=("cpu",))


@cache
def _pickle_auto_layout_by_name() -> None:
    """JAX 0.12 compares it by identity. With a copy, a loaded program's results would pass for another type."""
    with suppress(ImportError):
        from jax._src.layout import AutoLayout

        copyreg.pickle(type(AutoLayout), lambda _: "AutoLayout")


def executable_to_bytes(compiled: Any) -> bytes:
    from jax.experimental.serialize_executable import serialize

    _pickle_auto_layout_by_name()
    device_ids = [device.id for device in compiled.runtime_executable().local_devices()]
    return pickle.dumps((*serialize(compiled), device_ids))


def executable_from_bytes(data: bytes, platform: str) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    *parts, device_ids = pickle.loads(data)
    by_id = {device.id: device for device in jax.devices(platform)}
    return deserialize_and_load(*parts, platform, [by_id[index] for index in device_ids])  # type: ignore[call-arg]


def lowered_to_bytes(jitted: Any, inputs: Any, platforms: Sequence[str]) -> bytes:
    """StableHLO, as a pickle of a `jax.export.Exported`, whose own format needs another package."""
    _pickle_auto_layout_by_name()
    exported = jax.export.export(jitted, platforms=platforms)(inputs)
    return pickle.dumps(dataclasses.replace(exported, _get_vjp=None))


def lowered_from_bytes(data: bytes) -> Callable[..., Any]:
    return pickle.loads(data).call


@cache
def _own_primitives() -> set[Any]:
    """Another library's, or a user's, has rules that its name does not determine."""
    from jax._src import ad_checkpoint

    modules = core.primitives, jax.lax, jax.lax.linalg, ad_checkpoint
    return {x for module in modules for x in vars(module).values() if isinstance(x, core.Primitive)}


def _derivative(call: Any, count: int, moving: tuple[int, ...], is_forward: bool, inputs: list[Any]) -> Any:
    """By the arguments at the places `moving`. `inputs` are all `count` arguments, and then the (co)tangents."""

    def of_moving(*values: Any) -> list[Any]:
        arguments = dict(enumerate(inputs[:count])) | dict(zip(moving, values))
        return [y for y in call(*arguments.values()) if jax.dtypes.issubdtype(y.dtype, np.inexact)]

    values = [inputs[i] for i in moving]
    if is_forward:
        return jax.jvp(of_moving, values, inputs[count:])
    results, pull_back = jax.vjp(of_moving, *values)
    return results, pull_back(inputs[count:])


def computation(function: Callable[[Any], Any], inputs: Any, exact: Callable[[Any], str]) -> str:
    """Text that determines `function` and its derivatives: its jaxpr, with constants and custom rules."""

    def traced(function: Callable[[Any], Any], inputs: Any, depth: int) -> str:
        shapes = [jax.typeof(x) if not hasattr(x, "weak_type") else x for x in inputs]
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in shapes]
        return text(jax.make_jaxpr(function)(shapes), depth)

    def text(value: Any, depth: int) -> str:
        if isinstance(value, core.ClosedJaxpr):  # in JAX 0.12 the two classes are one
            return repr(([exact(np.asarray(x)) for x in value.consts], list(lines(value.jaxpr, depth))))
        if isinstance(value, core.Jaxpr):
            return repr(list(lines(value, depth)))
        if isinstance(value, tuple | list):
            return repr([text(member, depth) for member in value])
        is_code = callable(value) and not isinstance(value, jax.sharding.Mesh | jax.sharding.AbstractMesh)
        if type(value).__module__.split(".")[0] in ("jax", "jaxlib") and not is_code:
            if isinstance(value, jax.Array | np.ndarray):
                return exact(np.asarray(value))
            if " at 0x" in repr(value):
                raise Unkeyable(type(value))
            return repr(value)
        return exact(value)

    def lines(jaxpr: Any, depth: int) -> Iterator[Any]:
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Any:
            is_literal = isinstance(atom, core.Literal)
            known = exact(np.asarray(atom.val)) if is_literal else numbers.setdefault(atom, len(numbers))
            return known, repr(atom.aval)

        yield [name(x) for x in (*jaxpr.constvars, *jaxpr.invars)]
        for equation in jaxpr.eqns:
            if equation.primitive not in _own_primitives() or equation.effects:
                raise Unkeyable(equation.primitive)
            parameters = equation.params
            if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
                parameters = {"value": parameters["call_jaxpr"], "rules": list(rules(equation, depth))}
            described = [(key, text(value, depth)) for key, value in sorted(parameters.items())]
            yield equation.primitive.name, described, [name(x) for x in (*equation.invars, *equation.outvars)]
        yield [name(x) for x in jaxpr.outvars]

    def rules(equation: Any, depth: int) -> Iterator[str]:
        if not depth:
            return
        variables = [core.Var(atom.aval) for atom in equation.invars]
        outputs = [core.Var(atom.aval) for atom in equation.outvars]
        body = equation.params["call_jaxpr"].jaxpr
        alone = equation.replace(invars=variables, outvars=outputs)
        jaxpr = body.replace(constvars=[], invars=variables, outvars=outputs, eqns=[alone])
        call = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))
        free = range(equation.params["num_consts"], len(variables))
        patterns = [tuple(i for i in free if _is_inexact(variables[i]))]
        if equation.params["symbolic_zeros"]:  # the rule may branch on which inputs move
            if len(every := patterns[0]) > _MOST_PATTERNS:
                raise Unkeyable(equation.primitive)
            patterns = [p for n in range(len(every)) for p in itertools.combinations(every, n + 1)]

        is_forward = equation.primitive.name == "custom_jvp_call"
        for moving in patterns:
            seeds = [variables[i] for i in moving] if is_forward else list(filter(_is_inexact, outputs))
            derivative = partial(_derivative, call, len(variables), moving, is_forward)
            yield traced(derivative, [x.aval for x in variables + seeds], depth - 1)

    return traced(function, inputs, _RULE_DEPTH)
