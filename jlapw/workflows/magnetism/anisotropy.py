"""The magnetic anisotropy energy."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jlapw.basis.basis import Basis
from jlapw.basis.spinors import spinors_for
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.checks import FATAL
from jlapw.cycle.driver import Progress
from jlapw.cycle.loop import iterate
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import initial_state, inputs_of
from jlapw.cycle.state import Carry, State, carry_of
from jlapw.cycle.step import Loop, Sources
from jlapw.runtime.arguments import needs_values
from jlapw.runtime.modules import changed
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import CalculationError, Status
from jlapw.terms.catalogue import hole_in, require
from jlapw.workflows.jobs.checkpoint import Place, checkpointed, resumes_with_first_defaults
from jlapw.workflows.jobs.problem import Problem

_ENERGY_TOLERANCE = 1e-9  # hartree
_RESIDUAL = 3e-4  # it sets the eigensolver's tolerance
_MAX_STEPS = 8
_SCALAR = "without spin-orbit coupling"


class _FixedDensity(Sources):
    """Every step takes the same density, until the bands and so the energy have settled."""

    energy: float = np.inf
    is_settled: bool = False

    def after_step(self, carry: Carry) -> tuple[Carry, Self]:
        energy = float(carry.solution.energies.total)
        again = carry._replace(next_density=carry.solution.input_density, residual=jnp.float64(_RESIDUAL))
        return again, type(self)(energy, abs(energy - self.energy) < _ENERGY_TOLERANCE)

    def goes_on(self, solver: Solver, carry: Carry) -> bool:
        return not (self.is_settled or int(carry.status) & FATAL or int(carry.iterations) >= _MAX_STEPS)


def _in_fixed_density(scalar: State, model: Model, basis: Basis) -> float:
    """The energy of Harris and Foulkes at the density without spin-orbit coupling: only the bands differ.

    E = sum f e - integral(n V[n]) + E_electrostatic[n] + E_xc[n] - TS, with the eigenvalues e of the spinors in V[n].
    """
    state = initial_state(scalar.crystal, model, basis, scalar.solver, scalar)
    inputs = inputs_of(state)
    first = carry_of(state)._replace(residual=jnp.float64(_RESIDUAL))
    carry, last, *_ = iterate(inputs, inputs.geometry(), Loop(first, _FixedDensity()))
    status = Status(int(carry.status)) & ~Status.NOT_CONVERGED
    if not (status & FATAL or last.is_settled):
        status |= Status.NOT_CONVERGED
    if status:
        raise CalculationError(status.explain(), status)
    return last.energy


@needs_values
@resumes_with_first_defaults
def magnetic_anisotropy(
    crystal: Crystal,
    model: Model,
    axes: Sequence[Sequence[float]] = ((0, 0, 1), (1, 0, 0)),
    solver: Solver | None = None,
    *,
    method: str = "force-theorem",
    progress: Progress = False,
    checkpoint: Place = None,
    **keywords: Any,
) -> Float[np.ndarray, " axis"]:
    """The free energy with the magnetisation along each Cartesian axis, minus that along the first.

    "force-theorem" solves the spinor bands once for each axis, in the potential without spin-orbit coupling.
    "self-consistent" converges each. `checkpoint` is a JSON file that keeps each finished axis and the running one.
    """
    if method not in ("force-theorem", "self-consistent"):
        raise ValueError(f'Unknown method {method!r}: use "force-theorem" or "self-consistent".')
    if spinors_for(crystal, model) != "axial" or not any(crystal.moments):
        raise ValueError(
            'An anisotropy needs Model(relativity="spin-orbit", spin=True) and one signed moment per atom.'
        )
    if np.ndim(axes) != 2 or len(axes) < 2:
        raise ValueError(f"axes is {axes!r}: give two or more Cartesian vectors.")
    if method == "force-theorem":
        require(model, "force theorem", cure='use method="self-consistent"')
    require(model, "energy")
    solver = solver or Solver(energy_tolerance=1e-8)  # type: ignore[arg-type]
    models = [changed(model, axis=axis) for axis in axes]
    bases = [Basis.build(crystal, model=each, **keywords) for each in models]
    for basis in bases:
        schedule_for(basis, solver, model.spins)  # what does not fit is refused before the first run
    names = [repr(np.asarray(axis, float).tolist()) for axis in axes]
    # The axes are left out, so that the file serves other axes too.
    any_axis = changed(model, axis=None)
    problem = Problem("anisotropy", crystal, any_axis, solver, bases[0], {"method": method}, [[method]])
    scalar = None
    with checkpointed(checkpoint, problem, progress) as store:
        for name, each, basis in zip(names, models, bases):
            if name in store.done:
                continue
            if scalar is None:
                without = changed(model, relativity="scalar", axis=None, hubbard={}, terms=())
                sizes = basis.settings.keywords() | {"bands": -(-basis.bands // 2) + 1}
                plain = Basis.build(crystal, model=None if hole_in(model) is None else without, **sizes)
                scalar = store.run(_SCALAR, crystal, without, plain, None)
            if method == "force-theorem":
                energy = _in_fixed_density(scalar, each, basis)
            else:
                energy = float(store.run(name, crystal, each, basis, scalar).free_energy)
            store.add(name, np.array(energy), keeping=[_SCALAR])
    return np.array([store.done[name] - store.done[names[0]] for name in names])
