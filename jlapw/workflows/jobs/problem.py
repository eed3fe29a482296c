"""All that decides the results of a job of many runs, as the plain data that its checkpoint holds."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jlapw.basis.basis import Basis
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.io.storage import code
from jlapw.io.storage.hosts import on_host
from jlapw.io.storage.inputs import crystal_record, model_record
from jlapw.runtime import keys
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.terms.catalogue import depends_on_start

_TOLERANCES = "energy_tolerance", "density_tolerance", "response_tolerance"


def _listed(array: Any) -> Any:
    array = np.asarray(array)
    return (np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array).tolist()


def as_json(data: Any) -> str:
    return json.dumps(data, sort_keys=True, default=_listed)


def _rounded(values: Any) -> str:
    """Without the last digits, which differ from machine to machine."""
    return keys.exact(np.asarray(values, np.float32))


def start_of(initial: State | None, model: Model) -> str | None:
    """For the options. The state that a job starts from may decide its magnetic or orbital order."""
    if initial is None or not depends_on_start(model):
        return None
    return keys.exact(np.asarray(on_host(initial.density.spheres)))


def inputs_record(crystal: Crystal, model: Model, basis: Basis) -> dict[str, Any]:
    """Without the probe of a user's functional, whose last digits differ from machine to machine."""
    physics = model_record(model)
    physics["xc"].pop("probe", None)
    return {"crystal": crystal_record(crystal), "model": physics, "basis": basis.settings.keywords()}


@dataclass(frozen=True, eq=False)
class Problem:
    """Of the solver only the tolerances count: its other options choose the way, and not the end."""

    workflow: str
    crystal: Crystal
    model: Model
    solver: Solver
    basis: Basis
    options: Mapping[str, Any] = field(default_factory=dict)
    format_1_options: Sequence[Sequence[Any]] = ()  # each way in which format 1 may have listed them
    format_1_fault: str = ""  # what the releases that wrote that format could get wrong in this job

    @cached_property
    def traces(self) -> dict[str, code.Trace]:
        keys.look_again()  # so that the runs compute what is traced here
        return code.traces(self.model, self.basis)

    @cached_property
    def record(self) -> dict[str, Any]:
        traces = {name: trace.digest for name, trace in self.traces.items()}
        if "functional" in traces and not self.traces["functional"].is_exact:
            traces["functional"] += _rounded(code.survey(self.model.xc))
        if "terms" in traces and not self.traces["terms"].is_exact:
            traces["terms"] += _rounded(code.probes(self.model, self.basis))
        record = inputs_record(self.crystal, self.model, self.basis) | {
            "workflow": self.workflow,
            "code": traces,
            "solver": {name: getattr(self.solver, name) for name in _TOLERANCES},
            "options": dict(self.options),
        }
        return json.loads(as_json(record))


def differences(stored: Any, given: Any, name: str = "") -> Iterator[str]:
    """Between two records, as in "basis.kpts ([6, 6, 6] there, [2, 2, 2] here)"."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in sorted(stored.keys() | given.keys()):
            yield from differences(stored.get(key), given.get(key), f"{name}.{key}".lstrip("."))
    elif (there := as_json(stored)) != (here := as_json(given)):
        yield f"{name} ({there} there, {here} here)" if len(there + here) < 50 else name
