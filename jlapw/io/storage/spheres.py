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
from jlapw.potential.term import core_vacancies
from jlapw.system.model import Model
from jlapw.terms.catalogue import terms_of

_Part = tuple[str, str, Any, Any]
_LABELS = ("radial_functions", "labels"), ("radial_functions", "channels"), ("core_states", "labels")


def _outer(*axes: Any) -> Any:
    """An index of leading axes, each given by its places, or by its length if it is taken whole."""
    return np.ix_(*(np.arange(axis) if isinstance(axis, int) else axis for axis in axes))


def _parts(solution: Solution, basis: Basis, model: Model, kind: int, places: list[Any]) -> list[_Part]:
    """(group, name, array, index) of what one element stores. `places` are those of its `sphere_rows`."""
    atoms = np.flatnonzero(basis.kinds == kind)
    functions, channels, states = places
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
    vacancies = core_vacancies(terms_of(model), basis)
    if core.hole is not None and vacancies is not None and vacancies.atom in atoms:
        index = _outer(len(core.hole.energies), states)
        parts += [("core_states", f"hole_{name}", x, index) for name, x in core.hole._asdict().items()]
    return [part for part in parts if part[2] is not None]


def spheres_record(solution: Solution, basis: Basis, model: Model) -> Record:
    record: Record = {group: {key: {} for key in basis.choices.by_name} for group, _ in _LABELS}
    for kind, key in enumerate(basis.choices.by_name):
        rows = sphere_rows(basis, kind)
        for (group, name), each in zip(_LABELS, rows):
            record[group][key][name] = each.labels
        for group, name, array, index in _parts(solution, basis, model, kind, [x.places for x in rows]):
            record[group][key][name] = array[index]
    return record


def spheres_from(
    record: Record, basis: Basis, blank: Solution, model: Model
) -> tuple[RadialFunctions, CoreStates]:
    """`blank` gives the shapes."""
    radial, core = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), (blank.radial, blank.core))
    solution = blank._replace(radial=radial, core=core)
    for kind, key in enumerate(basis.choices.by_name):
        labels = [record[group][key][name] for group, name in _LABELS]
        places = [rows.find(stored) for rows, stored in zip(sphere_rows(basis, kind), labels)]
        for group, name, array, index in _parts(solution, basis, model, kind, places):
            require_shape(f"{group}/{key}/{name}", record[group][key][name], array[index].shape)
            array[index] = record[group][key][name]
    return radial, core
