"""The radial functions and core states of each element, to a record and back."""

from typing import Any

import jax
import numpy as np

from jlapw.basis.basis import Basis
from jlapw.cycle.kohn_sham import Solution
from jlapw.density.core import CoreStates
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.io.storage.record import Record, require_shape
from jlapw.io.storage.rows import sphere_rows


def _outer(*axes: Any) -> Any:
    """An index of leading axes, each given by its places, or by its length if it is taken whole."""
    return np.ix_(*(np.arange(axis) if isinstance(axis, int) else axis for axis in axes))


def _sphere_parts(
    solution: Solution, hole_atom: int | None, atoms: Any, functions: Any, channels: Any, states: Any
) -> list[tuple[str, str, Any, Any]]:
    """(group, name, array, index) of what one element stores."""
    radial = solution.radial
    core = solution.core
    spins, _, components = radial.components.shape[:3]
    parts = [
        ("radial_functions", "values", radial.components, _outer(spins, atoms, components, functions)),
        ("radial_functions", "kinetic", radial.kinetic, _outer(spins, atoms, functions, functions)),
        ("radial_functions", "overlap", radial.overlap, _outer(spins, atoms, functions, functions)),
        ("radial_functions", "energies", radial.energies, _outer(spins, atoms, channels)),
        ("radial_functions", "directions", radial.directions, atoms),
        ("core_states", "energies", core.energies, _outer(atoms, states)),
        ("core_states", "values", core.large, _outer(atoms, states)),
        ("core_states", "density", core.density, atoms),
        ("core_states", "kinetic", core.kinetic, atoms),
        ("core_states", "tau", core.tau, atoms),
    ]
    if core.hole is not None and hole_atom in atoms:
        index = _outer(len(core.hole.energies), states)
        parts += [
            ("core_states", f"hole_{name}", array, index) for name, array in core.hole._asdict().items()
        ]
    return [part for part in parts if part[2] is not None]


def spheres_record(solution: Solution, basis: Basis, hole_atom: int | None) -> Record:
    record: Record = {"radial_functions": {}, "core_states": {}}
    for kind, key in enumerate(basis.choices.by_name):
        functions, channels, states = sphere_rows(basis, kind)
        record["radial_functions"][key] = {"labels": functions.labels, "channels": channels.labels}
        record["core_states"][key] = {"labels": states.labels}
        places = np.flatnonzero(basis.kinds == kind), functions.places, channels.places, states.places
        for group, name, array, index in _sphere_parts(solution, hole_atom, *places):
            record[group][key][name] = array[index]
    return record


def spheres_from(
    record: Record, basis: Basis, blank: Solution, hole_atom: int | None
) -> tuple[RadialFunctions, CoreStates]:
    """`blank` gives the shapes."""
    radial, core = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), (blank.radial, blank.core))
    for kind, key in enumerate(basis.choices.by_name):
        functions, channels, states = sphere_rows(basis, kind)
        stored = {group: record[group][key] for group in ("radial_functions", "core_states")}
        for group, name, array, index in _sphere_parts(
            blank._replace(radial=radial, core=core),
            hole_atom,
            np.flatnonzero(basis.kinds == kind),
            functions.find(stored["radial_functions"]["labels"]),
            channels.find(stored["radial_functions"]["channels"]),
            states.find(stored["core_states"]["labels"]),
        ):
            require_shape(f"{group}/{key}/{name}", stored[group][name], array[index].shape)
            array[index] = stored[group][name]
    return radial, core
