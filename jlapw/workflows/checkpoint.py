"""The finished parts of a job of many runs, in a JSON file that belongs to one problem."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jlapw.basis.basis import Basis
from jlapw.cycle.solver import Solver
from jlapw.io.atomic_write import replacing, require_writable
from jlapw.io.storage.inputs import crystal_record, model_record
from jlapw.io.storage.terms import with_probes
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model


def _as_json(data: Any) -> str:
    return json.dumps(data, sort_keys=True, default=lambda array: np.asarray(array).tolist())


def fingerprint(crystal: Crystal, model: Model, solver: Solver, basis: Basis, *more: Any) -> str:
    """Of all that decides the results."""
    tolerances = solver.energy_tolerance, solver.density_tolerance
    physics = model_record(model)
    physics["terms"] = with_probes(physics["terms"], model, basis)
    inputs = crystal_record(crystal), physics, tolerances, basis.settings.keywords(), *more
    return hashlib.sha256(_as_json(inputs).encode()).hexdigest()


class Checkpoint:
    """Arrays by name, under `key` in the file. Without a path they are kept in memory alone."""

    def __init__(self, path: str | Path | None = None, problem: str = "", key: str = "done") -> None:
        self._path, self._problem, self._key = path, problem, key
        self.done: dict[str, np.ndarray] = {}
        if path is not None and require_writable(path, overwrite=True).exists():
            self.done = self._read(Path(path))

    def _read(self, path: Path) -> dict[str, np.ndarray]:
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            stored = json.loads(path.read_text())
            done = {name: np.array(value, dtype=float) for name, value in stored[self._key].items()}
            if stored["problem"] == self._problem and all(np.isfinite(x).all() for x in done.values()):
                return done
        raise ValueError(
            f"{path} is damaged, or not of this crystal, model and settings: use its options, or another file."
        )

    def add(self, name: str, value: np.ndarray) -> None:
        self.done[name] = value
        if self._path is not None:
            with replacing(self._path, overwrite=True) as temporary:
                temporary.write_text(_as_json({"problem": self._problem, self._key: self.done}))
