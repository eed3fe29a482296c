"""Checks and conversions of a user's arguments."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jlapw.jax_settings import require_unforked
from jlapw.runtime.jax_internals import prefer_quick_emitters

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def is_concrete(tree: Any) -> bool:
    """False inside jit, grad or vmap, where values cannot be inspected."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known_value(array: Any) -> np.ndarray | None:
    """Its numbers, also under grad or jvp. None inside jit or vmap."""
    value = array.to_concrete_value() if isinstance(array, jax.core.Tracer) else array
    return None if value is None else np.asarray(value)


def require_untraced(what: str, arguments: Any, cure: str = "") -> None:
    """For a function that works on the host."""
    if inside_jit() or not is_concrete(arguments):
        raise ValueError(
            f"{what} has no derivative and cannot be traced: call it outside jit, grad and vmap.{cure}"
        ) from None


def needs_values(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a public function that reads some of its arguments on the host. Where those are traced, it says so."""

    @wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return function(*arguments, **keywords)
        except _TRACER_ERRORS:
            require_untraced(function.__name__, (arguments, keywords))
            raise  # from a user's own code

    return call


def inside_jit() -> bool:
    """True even where the values at hand are constants."""
    return not is_concrete(jax.device_put(0))


def as_array(value: Any, dtype: type = np.float64) -> Array:
    """Strongly typed, so that a new value does not recompile. Plain numbers are converted without compiling."""
    prefer_quick_emitters()  # a Crystal or a Model is the first thing that a program makes
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype)
    return jax.device_put(np.array(value, dtype))


def number(name: str, value: Any, low: float, high: float, whole: bool = False) -> Any:
    """`value`, checked to be a number in a range."""
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, kinds) or not low <= value <= high:
        raise ValueError(f"{name} is {value!r}: give a {'whole ' * whole}number from {low:g} to {high:g}.")
    return int(value) if whole else float(value)


def require_count(name: str, value: int, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ValueError(f"{name} is {value!r}: give a whole number, at least {least}.")


def require_positive(**values: Any) -> None:
    for name, value in values.items():
        if is_concrete(value) and not np.asarray(value) > 0:
            raise ValueError(f"{name} is {value}: give a positive number.")


def require_working_jax(*arrays: Any) -> None:
    """It has its threads, and it and the arrays have double precision."""
    require_unforked()
    if not jax.config.read("jax_enable_x64"):
        raise ValueError('jlapw needs double precision: call jax.config.update("jax_enable_x64", True).')
    for array in arrays:
        dtype = getattr(array, "dtype", jnp.dtype(float))
        if jnp.issubdtype(dtype, jnp.floating) and dtype != jnp.float64:
            raise ValueError(f"jlapw needs double precision, but got {dtype}: pass float64 arrays.")
