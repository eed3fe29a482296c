"""The magnetic anisotropy energy."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jlapw.basis.basis import Basis
from jlapw.basis.spinors import spinors_for
from jlapw.cycle.batches import schedule_for
from jlapw.cycle.checks import FATAL
from jlapw.cycle.driver import Progress
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import initial_state
from jlapw.cycle.state import State
from jlapw.cycle.step import scf_step
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import CalculationError, Status
from jlapw.workflows.jobs.checkpoint import Place, checkpointed, resumes_with_first_defaults
from jlapw.workflows.jobs.problem import Problem

_ENERGY_TOLERANCE = 1e-9  # hartree
_MAX_STEPS = 8
_SCALAR = "without spin-orbit coupling"


def _in_fixed_density(scalar: State, model: Model, basis: Basis) -> float:
    """The energy of Harris and Foulkes at the density without spin-orbit coupling: only the bands differ."""
    state = initial_state(scalar.crystal, model, basis, scalar.solver, scalar)
    last = np.inf
    held: dict[str, Any] = {
        "next_density": state.density,
        "residual": jnp.float64(3e-4),
    }  # which sets the eigensolver's tolerance
    for _ in range(_MAX_STEPS):
        state = scf_step(state._after(lambda carry: carry._replace(**held)))
        energy = float(state.energies.total)
        status = Status(int(state.status)) & ~Status.NOT_CONVERGED
        if status & FATAL or abs(energy - last) < _ENERGY_TOLERANCE:
            break
        last = energy
    else:
        status |= Status.NOT_CONVERGED
    if status:
        raise CalculationError(status.explain(), status)
    return energy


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
    if (
        model.relativity != "spin-orbit"
        or not model.spin
        or spinors_for(crystal, model) == "free"
        or not any(crystal.moments)
    ):
        raise ValueError(
            'An anisotropy needs Model(relativity="spin-orbit", spin=True) and one signed moment per atom.'
        )
    if np.ndim(axes) != 2 or len(axes) < 2:
        raise ValueError(f"axes is {axes!r}: give two or more Cartesian vectors.")
    if model.hubbard and method == "force-theorem":
        raise ValueError(
            'With U the orbital moment acts back on the potential: use method="self-consistent".'
        )
    if (model.terms or model._is_constrained) and method == "force-theorem":
        raise ValueError(
            'The force theorem does not hold with total_moment or terms: use method="self-consistent".'
        )
    if model.core_hole is not None and method == "force-theorem":
        raise ValueError('With a core hole the force theorem is not available: use method="self-consistent".')
    model._require_energy()
    solver = solver or Solver(energy_tolerance=1e-8)  # type: ignore[arg-type]
    models = [model._with(axis=axis) for axis in axes]
    bases = [Basis.build(crystal, model=each, **keywords) for each in models]
    for basis in bases:
        schedule_for(basis, solver, model.spins)  # what does not fit is refused before the first run
    names = [repr(np.asarray(axis, float).tolist()) for axis in axes]
    # The axes are left out, so that the file serves other axes too.
    problem = Problem(
        "anisotropy", crystal, model._with(axis=None), solver, bases[0], {"method": method}, [[method]]
    )
    scalar = None
    with checkpointed(checkpoint, problem) as store:
        for name, each, basis in zip(names, models, bases):
            if name in store.done:
                continue
            if scalar is None:
                without = model._with(relativity="scalar", axis=None, hubbard={}, terms=())
                sizes = basis.settings.keywords() | {"bands": -(-basis.bands // 2) + 1}
                plain = Basis.build(crystal, model=None if model.core_hole is None else without, **sizes)
                scalar = store.run(_SCALAR, crystal, without, plain, None, progress)
            if method == "force-theorem":
                energy = _in_fixed_density(scalar, each, basis)
            else:
                energy = float(store.run(name, crystal, each, basis, scalar, progress).free_energy)
            store.add(name, np.array(energy), keeping=[_SCALAR])
    return np.array([store.done[name] - store.done[names[0]] for name in names])
