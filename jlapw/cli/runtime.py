"""Process-wide settings that a command may make, and a library must leave to its user."""

import gc
import os
from pathlib import Path

import jax
import jaxlib
import threadpoolctl


def configure(cpu_devices: int, cache: bool) -> None:
    """Call before JAX first computes. What the user has set in the environment stands."""
    if "XLA_FLAGS" not in os.environ and jaxlib.__version__.startswith("0.10."):
        # Halves the compile time at the same speed. XLA aborts on a flag it does not know, hence the version.
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    gc.set_threshold(100_000)  # tracing makes many small objects, and few of them are garbage
    if cpu_devices > 1:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    if not {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"} & set(os.environ):
        threadpoolctl.threadpool_limits(1)  # idle LAPACK threads spin, and take the cores from XLA's
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "jlapw"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
