"""The one loop of the cycle. The ground state, its continuation and the corrections of the gradient all run in it.

Under jit it is a `while_loop`. Outside, the host drives the stages of each step, which compile sooner that way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jlapw.cycle.start import Inputs, start
from jlapw.cycle.state import Carry
from jlapw.cycle.step import Loop, advance, blank_preconditioner
from jlapw.potential.geometry import Geometry
from jlapw.runtime.arguments import inside_jit, is_concrete
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.programs import Program, compile_ahead, is_shapes, on_host

Report = Callable[[Loop], object] | None


def iterate(
    inputs: Inputs, geometry: Geometry, loop: Loop, report: Report = None, coarse: bool = False
) -> Loop:
    """Takes steps until the loop's sources end it. With `coarse`, early steps may take fewer k-points.

    Given only shapes, it takes one step, so that the stages get ready. A caller that keeps `loop` keeps its memory.
    """
    step = partial(advance, inputs, geometry, coarse=coarse)

    def goes_on(last: Loop) -> Any:
        return last.sources.goes_on(inputs.solver, last.carry)

    if inside_jit() or not is_concrete(loop):
        first = Loop(loop.carry, loop.sources, blank_preconditioner(inputs, geometry, loop.carry))
        return jax.lax.while_loop(goes_on, step, first)
    if is_shapes(loop):
        return step(loop)
    with one_blas_thread():
        while goes_on(loop):
            loop = step(loop)
            if report:
                report(loop)
    return loop


def _from_start(inputs: Inputs, report: Report = None) -> Carry:
    geometry = inputs.geometry()
    return iterate(inputs, geometry, Loop(start(inputs, geometry)), report, coarse=True).carry


_in_one_program = Program(_from_start)


@one_blas_thread()
def step_by_step(inputs: Inputs, report: Report = None) -> Carry:
    compile_ahead(inputs.schedule.devices, _from_start, inputs)
    return _from_start(inputs, report)


def converge(inputs: Inputs) -> Carry:
    return step_by_step(inputs) if on_host(inputs) else _in_one_program(inputs)
