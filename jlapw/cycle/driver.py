"""`run`: the cycle with progress reports, and so with checkpoints."""

from collections.abc import Callable
from functools import partial

import jax

from jlapw.basis.basis import Basis
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.loop import step_by_step
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import run_inputs
from jlapw.cycle.state import State, carry_of
from jlapw.runtime.arguments import needs_values, require_untraced
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.terms.catalogue import supports

Progress = Callable[[State], object] | bool


def _phase(state: State) -> str:
    """Where the last step stands in the outer loop, if there is one."""
    outer = carry_of(state).outer
    if outer is None or (outer.updates and outer.age > 1):
        return ""
    return f"  exchange update {int(outer.updates)}" if outer.updates else "  semilocal start"


def step_line(state: State, unit: str = "Ha", hartree: float = 1.0) -> str:
    moment = f"  moment {float(state.moment):9.4f}" if state.model.spin else ""
    energy = ""
    if supports(state.model, "energy"):
        energy = f"  free energy {float(jax.device_get(state.energies).total) * hartree:.8f} {unit}"
    return f"step {int(state.iterations):3d}{energy}  residual {float(state.residual):.1e}{moment}{_phase(state)}"


@needs_values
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
    if progress:
        require_untraced("run", (crystal, model, basis, solver, initial), " There, call scf.")
    if progress is True:
        print("compiling the first step", flush=True)
    report = (lambda state: print(step_line(state), flush=True)) if progress is True else progress or None
    state = _iterate(crystal, model, basis, solver, initial, report)
    return with_warnings(state)


def converged_state(
    crystal: Crystal, model: Model, basis: Basis, solver: Solver | None, initial: State | None
) -> State:
    """For a run that only serves another, and so says nothing unless it fails."""
    return _iterate(crystal, model, basis, solver, initial, None).check()


def _iterate(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver | None,
    initial: State | None,
    report: Callable[[State], object] | None,
) -> State:
    solver = Solver() if solver is None else solver
    state_of = partial(State, crystal, model, basis, solver)
    inputs = run_inputs(crystal, model, basis, solver, initial)
    each_step = None if report is None else lambda loop: report(state_of(loop.carry))
    return state_of(step_by_step(inputs, each_step))
