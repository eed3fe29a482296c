"""The one loop of the cycle. The ground state, its continuation and the corrections of the gradient all run in it.

Under jit it is a `while_loop`. Outside, the host drives the stages of each step, which compile sooner that way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax

from jlapw.cycle.start import Inputs, start
from jlapw.cycle.state import Carry
from jlapw.cycle.step import Loop, advance, blank_preconditioner
from jlapw.potential.geometry import Geometry
from jlapw.runtime.arguments import inside_jit, is_concrete
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.programs import Program, compile_ahead, is_shapes, on_host

Value = TypeVar("Value")
Report = Callable[[Loop], object] | None


def _is_traced(tree: Any) -> bool:
    return inside_jit() or not is_concrete(tree)


def iterate(
    step: Callable[[Value], Value],
    goes_on: Callable[[Value], Any],
    value: Value,
    report: Callable[[Value], object] | None = None,
) -> Value:
    """Applies `step` while `goes_on`. Given only shapes, it takes one step, so that the stages get ready."""
    if _is_traced(value):
        return jax.lax.while_loop(goes_on, step, value)
    if is_shapes(value):
        return step(value)
    with one_blas_thread():
        while goes_on(value):
            value = step(value)
            if report:
                report(value)
    return value


def run_to_end(
    inputs: Inputs, geometry: Geometry, loop: Loop, report: Report = None, coarse: bool = False
) -> Loop:
    """Takes steps until the loop's sources end it. With `coarse`, early steps may take fewer k-points."""
    if _is_traced(loop):
        loop = loop._replace(prepared=blank_preconditioner(inputs, geometry, loop.carry))
    step = partial(advance, inputs, geometry, coarse=coarse)
    return iterate(step, lambda last: last.sources.goes_on(inputs.solver, last.carry), loop, report)


def _from_start(inputs: Inputs, report: Report = None) -> Carry:
    geometry = inputs.geometry()
    return run_to_end(inputs, geometry, Loop(start(inputs, geometry)), report, coarse=True).carry


_in_one_program = Program(_from_start)


@one_blas_thread()
def step_by_step(inputs: Inputs, report: Report = None) -> Carry:
    if not inputs.schedule.devices:
        compile_ahead(_from_start, inputs)
    return _from_start(inputs, report)


def converge(inputs: Inputs) -> Carry:
    return step_by_step(inputs) if on_host(inputs) else _in_one_program(inputs)
