"""The equation of state, with the radii and the k-mesh held fixed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jlapw.basis.variants import common_bases
from jlapw.cycle.driver import Progress, run
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.io.storage import load, save
from jlapw.properties.birch_murnaghan import EquationOfState, birch_murnaghan
from jlapw.properties.relaxed import state_of
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.workflows.checkpoint import Checkpoint, fingerprint


def _kept_state(path: Path | None, model: Model, crystals: Sequence[Crystal]) -> State | None:
    """The state in the file, if it is of one of these crystals."""
    if path is None or not path.exists():
        return None
    state = state_of(load(path, xc=model.xc, terms=model.terms))
    return state if any(np.array_equal(state.crystal.cell, each.cell) for each in crystals) else None


def equation_of_state(
    crystal: Crystal,
    model: Model,
    solver: Solver | None = None,
    *,
    scales: Sequence[float] = (0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06),
    progress: Progress = False,
    checkpoint: str | Path | None = None,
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
            last one, the latest state lies beside it, with ".state.h5" added to the name.
        **keywords: for `Basis.build`, at the smallest volume.

    Returns:
        The fit for one cell: `volume` (bohr^3), `energy` (hartree), `bulk_modulus` (hartree/bohr^3),
            `bulk_modulus_derivative` and the curve `fitted(volumes)`. Its data are `volumes`, `energies`, `moments` and
            `kpts`.

    Raises:
        ValueError: for unusable `scales`, a model with no energy (mBJ), or a checkpoint of another calculation.
        CalculationError: if a run fails, or the fit has no minimum between the volumes.
    """
    model._require_energy()
    ordered = np.unique(np.asarray(scales, dtype=float))
    if len(ordered) < 4 or not ordered[0] > 0 or not np.isfinite(ordered).all():
        raise ValueError(f"scales is {scales!r}: give at least four different positive ratios of the volume.")
    if ordered[-1] > 1.5 * ordered[0]:
        raise ValueError(
            "The largest volume is over 1.5 times the smallest, too wide for one basis: split the range."
        )
    crystals = [crystal.strained((scale ** (1 / 3) - 1) * np.eye(3)) for scale in ordered]
    bases = common_bases(crystals, model=model, **keywords)
    problem = ""
    if checkpoint:
        problem = fingerprint(crystal, model, solver or Solver(), bases[0], bases[0].waves.grid)
    store = Checkpoint(checkpoint or None, problem, key="energy_and_moment_by_scale")
    names = [repr(scale) for scale in ordered.tolist()]
    # A moment that has collapsed under pressure would not come back, so magnets start from the largest volume.
    runs = list(zip(names, crystals, bases))[:: -1 if model.spin else 1]
    path, state = Path(f"{checkpoint}.state.h5") if checkpoint else None, None
    first = next((i for i, (name, _, _) in enumerate(runs) if name not in store.done), len(runs))
    skipped = set(store.done)
    if 0 < first < len(runs):
        # An interruption may fall between the two files, so the state may be of either volume.
        state = _kept_state(path, model, [strained for _, strained, _ in runs[first - 1 : first + 1]])
        if state is None and (model.spin or model.hubbard):
            # From free atoms it might reach another moment or orbital order, so the way there is run again.
            skipped -= {name for name, _, _ in runs[:first]}
    for name, strained, basis in runs:
        if name not in skipped:
            state = run(strained, model, basis, solver, state, progress=progress).check()
            if path:
                save(path, state, overwrite=True)
            store.add(name, np.array([float(state.free_energy), float(state.moment)]))
    if path:
        path.unlink(missing_ok=True)
    volumes = np.array([float(each.volume) for each in crystals])
    energies, moments = np.array([store.done[name] for name in names]).T
    fit = birch_murnaghan(volumes, energies)
    return EquationOfState(*fit, volumes, energies, moments, bases[0].settings.kpts)
