"""Turns `Solver.batch` and `Solver.devices` into a schedule. It looks at shapes alone, so it works under jit."""

from typing import Any

from jlapw.basis.basis import BasisArrays
from jlapw.basis.memory import memory_limit, require_memory, shortage
from jlapw.basis.outline import outline
from jlapw.basis.settings import resolve_settings
from jlapw.cycle.solver import Solver
from jlapw.numerics.schedule import Schedule
from jlapw.runtime.machine import default_device
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model

_SCRATCH = 2e9  # bytes, at most, for the batch of an inner loop
_UNKNOWN_MEMORY = 16e9  # bytes assumed of a device that does not tell
_USABLE = 0.7  # of the device's memory
_DERIVATIVE = 3  # a task's memory in a reverse pass, over that in a run


def schedule_for(
    basis: BasisArrays, solver: Solver, spins: int, derivative: bool = False, dense: bool = False
) -> Schedule:
    """Refuses a job that cannot fit. `dense` says that H and S are built in full, whatever the eigensolver."""
    dimensions = basis.dimensions(spins)
    devices = solver.devices or (default_device(),)
    dense = dense or not solver.eigensolver.matrix_free
    splits_kpoints = len(devices) > dimensions.tasks
    devices_per_task = len(devices) if splits_kpoints else 1
    own_tasks = dimensions.tasks if splits_kpoints else -(-dimensions.tasks // len(devices))
    limit = memory_limit(devices)
    # Not the bytes that are free now: the schedule is part of a program, which each new value would compile again.
    memory = _UNKNOWN_MEMORY if limit is None else limit.bytes
    room = _USABLE * memory - dimensions.peak_bytes(0, len(devices))

    on_cpu = devices[0].platform == "cpu"
    if solver.batch == "auto":
        per_task = dimensions.task_bytes(dense) * (_DERIVATIVE if derivative else 1) / devices_per_task
        batch = 1 if on_cpu else int(0.8 * room // per_task)
    else:
        batch = own_tasks if solver.batch == "all" else int(solver.batch)
    batch = max(1, min(batch, own_tasks))
    require_memory(dimensions, devices, batch, dense)

    one_by_one = on_cpu and solver.batch in ("auto", 1)
    scratch = min(_SCRATCH, max(0.2 * room, 1)) / devices_per_task
    chosen = None if devices == (default_device(),) else devices
    power_of_two = 2 ** int(max(scratch, 1)).bit_length() // 2  # the largest within the scratch
    return Schedule(batch, 0 if one_by_one else power_of_two, chosen, splits_kpoints)


def planned_shortage(crystal: Crystal, model: Model, solver: Solver, keywords: dict[str, Any]) -> str | None:
    """Why a run with these keywords of `Basis.build` would not fit into memory. No table is built."""
    plan = outline(crystal, resolve_settings(crystal, model=model, **keywords))
    dimensions = plan.dimensions._replace(spins=model.spins)
    devices = solver.devices or (default_device(),)
    return shortage(dimensions, devices, dense=not solver.eigensolver.matrix_free)
