"""The cycle: as one compiled loop, or driven from the host."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, Bool

from jlapw.cycle.checks import FATAL
from jlapw.cycle.start import Inputs, start
from jlapw.cycle.state import Carry
from jlapw.cycle.step import advance_in_run, blank_preconditioner
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.programs import Program, as_shapes, can_prepare
from jlapw.system.status import Status


def unfinished(status: Any, iterations: Any, max_iterations: Any) -> Bool[Array, ""]:
    return (status & int(Status.NOT_CONVERGED) > 0) & (status & FATAL == 0) & (iterations < max_iterations)


@Program
def _in_one_program(inputs: Inputs) -> Carry:
    geometry = inputs.geometry()
    first = start(inputs, geometry)
    step = partial(advance_in_run, geometry, inputs.model, inputs.solver)
    return jax.lax.while_loop(
        lambda loop: unfinished(loop[0].status, loop[0].iterations, inputs.solver.max_iterations),
        lambda loop: step(*loop),
        (first, blank_preconditioner(geometry, inputs.model, inputs.solver, first)),
    )[0]


@one_blas_thread()
def step_by_step(inputs: Inputs, report: Callable[[Carry], object] | None = None) -> Carry:
    model = inputs.model
    solver = inputs.solver
    if can_prepare(inputs) and not inputs.schedule.devices:  # each stage compiles while the next is traced
        shapes = as_shapes(inputs)
        geometry = shapes.geometry()
        advance_in_run(geometry, model, solver, start(shapes, geometry), None)
    geometry = inputs.geometry()
    carry = start(inputs, geometry)
    prepared = None
    while unfinished(*jax.device_get((carry.status, carry.iterations, solver.max_iterations))):
        carry, prepared = advance_in_run(geometry, model, solver, carry, prepared)
        if report:
            report(carry)
    return carry


def converge(inputs: Inputs) -> Carry:
    """Outside jit the host drives the stages, which compile sooner and are shared with `run`."""
    return step_by_step(inputs) if can_prepare(inputs) else _in_one_program(inputs)
