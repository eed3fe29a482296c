"""The equation of state, with the radii and the k-mesh fixed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jlapw.basis.variants import common_bases
from jlapw.cycle.driver import Progress
from jlapw.cycle.solver import Solver
from jlapw.properties.lattice.birch_murnaghan import EquationOfState, birch_murnaghan
from jlapw.runtime.arguments import needs_values
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.terms.catalogue import depends_on_start, require
from jlapw.workflows.jobs.checkpoint import Place, checkpointed, resumes_with_first_defaults
from jlapw.workflows.jobs.problem import Problem


@needs_values
@resumes_with_first_defaults
def equation_of_state(
    crystal: Crystal,
    model: Model,
    solver: Solver | None = None,
    *,
    scales: Sequence[float] = (0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06),
    progress: Progress = False,
    checkpoint: Place = None,
    **keywords: Any,
) -> EquationOfState:
    """The free energy at several volumes, and its third-order Birch-Murnaghan fit.

    The cell is scaled uniformly, and the atoms are not relaxed. Every volume has the same radii, k-mesh and cutoff; the
    same cutoff leaves less basis-set error than the same G vectors would.

    Args:
        crystal: near its equilibrium volume.
        model, solver, progress: as in `run`.
        scales: at least four different ratios to the crystal's volume, the largest at most 1.5 times the smallest.
        checkpoint: a JSON file that keeps each finished volume, and from which the same call goes on. Until the
            last one, the states that it needs lie beside it.
        **keywords: for `Basis.build`, at the smallest volume.

    Returns:
        The fit for one cell: `volume` (bohr^3), `energy` (hartree), `bulk_modulus` (hartree/bohr^3),
            `bulk_modulus_derivative` and the curve `fitted(volumes)`. Its data are `volumes`, `energies`, `moments` and
            `kpts`.

    Raises:
        ValueError: for unusable `scales`, a model with no energy (mBJ), or a checkpoint of another calculation.
        CalculationError: if a run fails, or the fit has no minimum between the volumes.
    """
    require(model, "energy")
    ordered = np.unique(np.asarray(scales, dtype=float))
    if len(ordered) < 4 or not ordered[0] > 0 or not np.isfinite(ordered).all():
        raise ValueError(f"scales is {scales!r}: give at least four different positive ratios of the volume.")
    if ordered[-1] > 1.5 * ordered[0]:
        raise ValueError(
            "The largest volume is over 1.5 times the smallest, too wide for one basis: split the range."
        )
    crystals = [crystal.strained((scale ** (1 / 3) - 1) * np.eye(3)) for scale in ordered]
    bases = common_bases(crystals, model=model, **keywords)
    grid = bases[0].waves.grid
    problem = Problem("eos", crystal, model, solver or Solver(), bases[0], {"grid": grid}, [[grid]])
    names = [repr(scale) for scale in ordered.tolist()]
    # Pressure lowers a moment, so magnets start from the largest volume, and keep their state for as long as it lasts.
    runs = [(name, strained, model, basis) for name, strained, basis in zip(names, crystals, bases)]
    runs = runs[:: -1 if model.spin else 1]
    with checkpointed(checkpoint, problem, progress) as store:
        pending = [index for index, (name, *_) in enumerate(runs) if name not in store.done]
        state = None
        if pending and pending[0] > 0:
            state = store.state(*runs[pending[0] - 1])
            if state is None and depends_on_start(model) and store.state(*runs[pending[0]]) is None:
                # From free atoms it might reach another moment or orbital order, so the way there is run again.
                pending = [*range(pending[0]), *pending]
        for index in pending:
            name = runs[index][0]
            state = store.run(*runs[index], state)
            store.add(name, np.array([float(state.free_energy), float(state.moment)]), keeping=[name])
    volumes = np.array([float(each.volume) for each in crystals])
    energies, moments = np.array([store.done[name] for name in names]).T
    fit = birch_murnaghan(volumes, energies)
    return EquationOfState(*fit, volumes, energies, moments, bases[0].settings.kpts)
