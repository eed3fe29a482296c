"""An estimate of the peak memory of a run, made before anything large is built."""

import os
from pathlib import Path

import jax
import numpy as np
import psutil

from jlapw.basis.settings import Settings


def estimate_bytes(
    settings: Settings, atoms: int, volume: float, kpoints: int, spins: int, real: bool
) -> float:
    size = volume * settings.k_max**3 / (6 * np.pi**2) + 20 * atoms
    rows = 2 * (settings.lmax_apw + 1) ** 2 + 30
    number = 8 if real else 16
    one_kpoint = number * size * (3 * atoms * rows + 4 * size + 20 * settings.bands)
    stored = number * kpoints * spins * (size * (size + 3 * settings.bands) + 3 * settings.bands**2)
    waves = volume * settings.gmax_potential**3 / (12 * np.pi**2)
    fields = (
        8 * spins * (waves * (600 + 3 * (settings.lmax_potential + 1) ** 2) + atoms * (4 * rows**2 + 2e5))
    )
    return one_kpoint + stored + fields


def _host_bytes() -> float:
    """The machine's memory, or a container's share of it."""
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.is_file() else ""
    return min(psutil.virtual_memory().total, int(limit) if limit.isdigit() else np.inf)


def require_memory(
    settings: Settings, atoms: int, volume: float, kpoints: int, spins: int, real: bool
) -> None:
    """Refuses a job that cannot fit. JLAPW_MEMORY_GB overrides the size of the machine."""
    devices = jax.devices()
    accelerator = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0) * len(devices)
    machine = accelerator or _host_bytes() * jax.process_count()
    limit = float(os.environ.get("JLAPW_MEMORY_GB", machine / 1e9))
    needed = estimate_bytes(settings, atoms, volume, kpoints, spins, real) / 1e9
    if needed > limit:
        raise ValueError(
            f"This job needs about {needed:.1f} GB of memory, and {limit:.1f} GB are there. Lower rkmax (now "
            f"{settings.rkmax:g}; memory grows as its sixth power), the k-points (now {kpoints} irreducible) "
            "or the vacuum. Set JLAPW_MEMORY_GB to override the limit."
        )
