"""The cycle driven from the host, for progress reports and checkpoints."""

from collections.abc import Callable

from jlapw.basis.basis import Basis
from jlapw.cycle.loop import unfinished
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import initial_state
from jlapw.cycle.state import State
from jlapw.cycle.step import scf_step
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model

Progress = Callable[[State], object] | bool


def step_line(state: State, unit: str = "Ha", hartree: float = 1.0) -> str:
    moment = f"  moment {float(state.moment):9.4f}" if state.model.spin else ""
    energy, residual = float(state.energies.total) * hartree, float(state.residual)
    return (
        f"step {int(state.iterations):3d}  free energy {energy:.8f} {unit}  residual {residual:.1e}{moment}"
    )


def run(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver | None = None,
    initial: State | None = None,
    *,
    progress: Progress = True,
) -> State:
    """Like `scf`, but step by step, so it cannot be jitted or differentiated.

    `progress` is called with the state after each step; True prints a line instead.
    """
    state = initial_state(crystal, model, basis, solver, initial)
    if progress is True:
        print("compiling the first step", flush=True)
    while unfinished(state._carry, state.solver):
        state = scf_step(state)
        if progress is True:
            print(step_line(state), flush=True)
        elif progress:
            progress(state)
    return state
