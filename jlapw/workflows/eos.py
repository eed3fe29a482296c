"""The equation of state, with the radii and the k-mesh held fixed."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jlapw.basis.basis import Basis, common_bases
from jlapw.cycle.driver import Progress, run
from jlapw.cycle.solver import Solver
from jlapw.io.atomic_write import replacing, require_writable
from jlapw.io.storage.inputs import crystal_record, model_record
from jlapw.properties.birch_murnaghan import EquationOfState, birch_murnaghan
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model


def _fingerprint(crystal: Crystal, model: Model, solver: Solver, basis: Basis) -> str:
    """Of all that decides the energies."""
    tolerances = solver.energy_tolerance, solver.density_tolerance
    inputs = (
        crystal_record(crystal),
        model_record(model),
        tolerances,
        basis.settings.keywords(),
        basis.waves.grid,
    )
    text = json.dumps(inputs, sort_keys=True, default=lambda array: np.asarray(array).tolist())
    return hashlib.sha256(text.encode()).hexdigest()


def _finished_volumes(path: Path, problem: str) -> dict[str, list[float]]:
    if not require_writable(path, overwrite=True).exists():
        return {}
    with suppress(ValueError, KeyError, TypeError):
        if (stored := json.loads(path.read_text()))["problem"] == problem:
            return stored["energy_and_moment_by_scale"]
    raise ValueError(
        f"{path} is not of this crystal, model and range of volumes: use its options, or another file."
    )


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
    """E(V) at `scales` times the crystal's volume. `keywords` go to `Basis.build` at the smallest volume.

    Every volume has the same cutoff, which leaves less basis-set error than the same G vectors would.
    `checkpoint` is a JSON file that keeps each finished volume, and from which the same call goes on.
    """
    ordered = np.unique(np.asarray(scales, dtype=float))
    if len(ordered) < 4 or not ordered[0] > 0 or not np.isfinite(ordered).all():
        raise ValueError(f"scales is {scales!r}: give at least four different positive ratios of the volume.")
    if ordered[-1] > 1.5 * ordered[0]:
        raise ValueError(
            "The largest volume is over 1.5 times the smallest, too wide for one basis: split the range."
        )
    crystals = [crystal.strained((scale ** (1 / 3) - 1) * np.eye(3)) for scale in ordered]
    bases, state = common_bases(crystals, **keywords), None
    problem = _fingerprint(crystal, model, solver or Solver(), bases[0]) if checkpoint else ""
    done = _finished_volumes(Path(checkpoint), problem) if checkpoint else {}
    names = [repr(scale) for scale in ordered.tolist()]
    # A moment that has collapsed under pressure would not come back, so magnets start from the largest volume.
    for name, strained, basis in list(zip(names, crystals, bases))[:: -1 if model.spin else 1]:
        if name not in done:
            state = run(strained, model, basis, solver, state, progress=progress).check()
            done[name] = [float(state.free_energy), float(state.moment)]
            if checkpoint:
                with replacing(checkpoint, overwrite=True) as temporary:
                    temporary.write_text(json.dumps({"problem": problem, "energy_and_moment_by_scale": done}))
    volumes, (energies, moments) = (
        np.array([float(each.volume) for each in crystals]),
        np.array([done[n] for n in names]).T,
    )
    return EquationOfState(
        *birch_murnaghan(volumes, energies), volumes, energies, moments, bases[0].settings.kpts
    )
