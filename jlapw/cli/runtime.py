"""Process-wide settings that a command may make, and a library must leave to its user."""

import os
from typing import Any

import jax
import threadpoolctl

from jlapw.basis.memory import Dimensions, shortage

_MOST_DEVICES = 16
_SHORT_STEP = 1e9  # in the units of `_work`; about 0.15 s on two cores
_SMALL_BASIS = 2000  # plane waves: beyond it the products of one k-point use the cores well


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure(cpu_devices: int | None, cache: bool) -> None:
    """Call before JAX first computes. What the user has set in the environment stands."""
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if cpu_devices or not chosen:
        jax.config.update("jax_num_cpu_devices", cpu_devices or min(_cores(), _MOST_DEVICES))
    if not {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"} & set(os.environ):
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for a library that is not loaded yet
        threadpoolctl.threadpool_limits(1)  # idle LAPACK threads spin, and take the cores from XLA's
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)


def _work(dimensions: Dimensions) -> float:
    """The multiplications in one application of the matching, over all tasks, with a share for their set-up."""
    rows = dimensions.atoms * dimensions.rows
    return (
        dimensions.tasks
        * rows
        * (dimensions.waves + 300)
        * dimensions.vectors
        * (4 if dimensions.real else 12)
    )


def is_short(dimensions: Dimensions) -> bool:
    return jax.default_backend() == "cpu" and _work(dimensions) < _SHORT_STEP


def devices_for(dimensions: Dimensions, asked: int | None) -> tuple[Any, ...] | None:
    """Every accelerator; the cores of a CPU where each can have several small k-points."""
    devices = tuple(jax.devices())
    if asked or devices[0].platform != "cpu":
        return devices
    devices = devices[: dimensions.tasks // 2]
    return (
        devices if devices and dimensions.waves < _SMALL_BASIS and not shortage(dimensions, devices) else None
    )
