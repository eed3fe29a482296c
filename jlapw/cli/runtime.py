"""Process-wide settings that a command may make, and a library must leave to its user."""

import os

import jax

from jlapw.basis.memory import Dimensions
from jlapw.runtime.blas import keep_one_blas_thread
from jlapw.runtime.machine import cores, visible_cores

_SHORT_STEP = 1e9  # in the units of `_work`; about 0.15 s on two cores


def configure(cpu_devices: int | None, cache: bool) -> None:
    """Call before JAX first computes. What the user has set in the environment stands."""
    if cpu_devices:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    if not {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"} & set(os.environ):
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for a library that is not loaded yet
        keep_one_blas_thread()
    if cores() < visible_cores() and "NPROC" not in os.environ:
        os.environ.setdefault("PJRT_NPROC", str(cores()))  # XLA's threads, which ignore a container's quota
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)


def _work(dimensions: Dimensions) -> float:
    """The multiplications in one application of the matching, over all tasks, with a share for their set-up."""
    rows = dimensions.atoms * dimensions.rows
    per_product = 4 if dimensions.real else 12
    return dimensions.tasks * rows * (dimensions.waves + 300) * dimensions.vectors * per_product


def is_short(dimensions: Dimensions) -> bool:
    return jax.default_backend() == "cpu" and _work(dimensions) < _SHORT_STEP
