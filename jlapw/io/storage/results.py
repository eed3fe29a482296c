"""A state or a relaxation, to a record and back."""

import json
from typing import Any

import jax
import numpy as np

from jlapw.cycle.state import State, carry_of
from jlapw.io.storage import arrays, code, inputs
from jlapw.io.storage.basis import basis_from, basis_record
from jlapw.io.storage.consistency import require_consistent
from jlapw.io.storage.hosts import on_host
from jlapw.io.storage.record import Record, in_order, numbered
from jlapw.io.storage.terms import markers, require_markers
from jlapw.properties.lattice.relaxed import Relaxation, Search, state_of
from jlapw.runtime.modules import changed, replaced


def _relaxation_record(result: Relaxation) -> Record:
    forces, stress, search = on_host((result.forces, result.stress, result.search))
    return {
        "forces": forces,
        "stress": stress,
        "converged": bool(result.converged),
        "energies": np.array(result.energies, float),
        "start": inputs.crystal_record(search.start),
        "problem": search.problem,
        "next_coordinates": search.coordinates,
        "accepted_coordinates": search.accepted,
        "accepted_energy": float(search.accepted_energy),
        "optimiser": numbered(search.memory),
    }


def _relaxation_from(record: Record, state: State) -> Relaxation:
    start = inputs.crystal_from(record["start"])
    fixed = json.loads(record["problem"])[0]
    if fixed and "fixed" not in record["start"]:  # earlier releases listed the fixed atoms in `problem` alone
        flags = np.isin(np.arange(len(start.symbols)), fixed)
        start, crystal = (changed(each, fixed=flags) for each in (start, state.crystal))
        state = replaced(state, crystal=crystal)
    coordinates, accepted = jax.device_put((record["next_coordinates"], record["accepted_coordinates"]))
    memory = tuple(jax.device_put(in_order(record["optimiser"])))
    search = Search(start, record["problem"], coordinates, accepted, record["accepted_energy"], memory)
    forces, stress = jax.device_put((record["forces"], record["stress"]))
    return Relaxation(state, forces, stress, record["converged"], tuple(record["energies"].tolist()), search)


def to_record(result: State | Relaxation) -> Record:
    state = state_of(result)
    # The next step builds these again, so they are never fetched from the devices.
    kept = carry_of(state)._replace(history=None, outer=None)  # type: ignore[arg-type]
    crystal, model, basis, solver = on_host((state.crystal, state.model, state.basis, state.solver))
    record = arrays.carry_record(on_host(kept), basis, model) | {
        "crystal": inputs.crystal_record(crystal),
        "model": inputs.model_record(model),
        "solver": inputs.solver_record(solver),
        "basis": basis_record(basis),
    }
    terms = code.with_probes(record["model"]["terms"], model, basis)
    record["model"]["terms"] = terms | markers(record, model)
    if own := code.file_record(model, basis):
        record["code"] = own
    if basis.spinors != "none":
        record["model"]["spin"] = basis.spinors
    return record | {"relaxation": _relaxation_record(result)} if isinstance(result, Relaxation) else record


def from_record(record: Record, xc: Any = None, terms: Any = None) -> State | Relaxation:
    require_consistent(record)
    model = inputs.model_from(record["model"], xc, terms)
    solver = inputs.solver_from(record["solver"])
    crystal = inputs.crystal_from(record["crystal"])
    basis = basis_from(record["basis"], record["wave_functions"])
    require_markers(record, model)
    code.require_as_in_file(record, model, basis)
    basis, carry = jax.device_put((basis, arrays.carry_from(record, basis, model, solver)))
    state = State(crystal, model, basis, solver, carry)
    return _relaxation_from(record["relaxation"], state) if "relaxation" in record else state
