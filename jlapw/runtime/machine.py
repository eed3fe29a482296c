"""The device that this process computes on, and how many cores and how much memory it may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil

from jlapw.jax_settings import enable_double_precision, require_unforked

enable_double_precision()  # for the command, which has waited until now

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# The files of each controller's limit, in version 1 and in version 2 of cgroups.
_CGROUP_FILES = {
    "cpu": (["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"]),
    "memory": (["memory.limit_in_bytes"], ["memory.max"]),
}


class Limit(NamedTuple):
    bytes: float
    source: str  # completes "... GB are"


def default_device() -> Any:
    require_unforked()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def visible_cores() -> int:
    """Those that this process may run on. XLA starts a thread for each."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cores() -> int:
    """The number of cores that this job may use: a container may see many, and have the time of a few."""
    return min([visible_cores(), *_cgroup_limits(_CGROUPS, _OWN_CGROUPS, "cpu")])


@cache  # every step asks for them
def _cgroup_limits(root: Path, own: Path, controller: str) -> list[int]:
    """Those of this process's group and of the groups above it, which all hold: in bytes, or in cores rounded up."""
    limits = []
    for line in own.read_text().splitlines() if own.exists() else []:
        _, controllers, group = line.split(":", 2)  # version 2 names no controller
        if controllers and controller not in controllers.split(","):
            continue
        names = _CGROUP_FILES[controller][0 if controllers else 1]
        for each in Path(group), *Path(group).parents:
            folder = root / controllers / each.relative_to("/")
            with suppress(OSError, ValueError):  # absent, or "max"
                limit, *period = (int(word) for name in names for word in (folder / name).read_text().split())
                if limit > 0:
                    limits.append(math.ceil(limit / period[0]) if period else limit)
    return limits


def _scheduler_limits() -> Iterator[Limit]:
    """Slurm may enforce its megabytes by polling, with no cgroup. Zero means the whole node."""
    counts = {"SLURM_MEM_PER_NODE": "1", "SLURM_MEM_PER_CPU": os.environ.get("SLURM_CPUS_ON_NODE", "")}
    for name, count in counts.items():
        if (megabytes := os.environ.get(name, "")).isdigit() and count.isdigit() and int(megabytes):
            yield Limit(int(megabytes) * int(count) * 2**20, "allowed to this Slurm job")


def _process_limits() -> Iterator[Limit]:
    for name in "RLIMIT_AS", "RLIMIT_DATA":
        if hasattr(psutil, name) and (soft := psutil.Process().rlimit(getattr(psutil, name))[0]) > 0:
            yield Limit(soft, "allowed by ulimit")


def _override() -> Limit | None:
    text = os.environ.get("JLAPW_MEMORY_GB")
    if not text:
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return Limit(1e9 * float(text), "allowed by JLAPW_MEMORY_GB")
    raise ValueError(f"JLAPW_MEMORY_GB is {text!r}: give a positive number of gigabytes, or unset it.")


def host_memory() -> Limit:
    """The tightest limit of machine, container, Slurm and ulimit, unless JLAPW_MEMORY_GB sets one."""
    machine = Limit(psutil.virtual_memory().total, "in this machine")
    cgroups = _cgroup_limits(_CGROUPS, _OWN_CGROUPS, "memory")
    container = [Limit(each, "allowed to this container or job") for each in cgroups]
    return _override() or min([machine, *container, *_scheduler_limits(), *_process_limits()])


def device_memory(device: Any) -> Limit | None:
    """None for a device that does not tell: one of another host, or one that is only compiled for."""
    if device.platform == "cpu":
        return host_memory()
    with suppress(RuntimeError):
        if "bytes_limit" in (statistics := device.memory_stats() or {}):
            return _override() or Limit(statistics["bytes_limit"], f"on the {device.device_kind}")
    return _override()
