"""The cycle as one compiled loop."""

import equinox as eqx
import jax
from jaxtyping import Array, Bool

from jlapw.basis.basis import Basis
from jlapw.cycle.batches import geometry_for
from jlapw.cycle.checks import FATAL
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import start
from jlapw.cycle.state import Carry, State
from jlapw.cycle.step import advance
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status


def unfinished(carry: Carry, solver: Solver) -> Bool[Array, ""]:
    return (
        (carry.status & int(Status.NOT_CONVERGED) > 0)
        & (carry.status & FATAL == 0)
        & (carry.iterations < solver.max_iterations)
    )


@eqx.filter_jit
def converge(crystal: Crystal, model: Model, basis: Basis, solver: Solver, initial: State | None) -> Carry:
    geometry = geometry_for(crystal, model, basis, solver)
    return jax.lax.while_loop(
        lambda carry: unfinished(carry, solver),
        lambda carry: advance(geometry, model, solver, carry),
        start(crystal, geometry, model, solver, initial),
    )
