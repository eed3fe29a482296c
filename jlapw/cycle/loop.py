"""The cycle as one compiled loop."""

from typing import Any

import jax
from jaxtyping import Array, Bool

from jlapw.cycle.checks import FATAL
from jlapw.cycle.start import Inputs, start
from jlapw.cycle.state import Carry
from jlapw.cycle.step import advance
from jlapw.numerics.programs import Program
from jlapw.system.status import Status


def unfinished(status: Any, iterations: Any, max_iterations: Any) -> Bool[Array, ""]:
    return (status & int(Status.NOT_CONVERGED) > 0) & (status & FATAL == 0) & (iterations < max_iterations)


@Program
def converge(inputs: Inputs) -> Carry:
    geometry = inputs.geometry()
    return jax.lax.while_loop(
        lambda carry: unfinished(carry.status, carry.iterations, inputs.solver.max_iterations),
        lambda carry: advance(geometry, inputs.model, inputs.solver, carry),
        start(inputs, geometry),
    )
