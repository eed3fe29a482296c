"""A basis and a cycle's arrays, to a record and back. No other part of storage knows how they lie in memory.

A record holds no padding, and labels every row. Loading places each row by its label.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact, Int

from jlapw.atom.free_atom import free_atom
from jlapw.basis.basis import Basis, tabulate
from jlapw.basis.plane_waves import pack_kpoints, pack_waves
from jlapw.basis.symmetry import Group
from jlapw.cycle.anderson import History, empty_history
from jlapw.cycle.bands import random_vectors
from jlapw.cycle.kohn_sham import Energies, Solution
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import blank_solution
from jlapw.cycle.state import Carry
from jlapw.density.core import CoreStates
from jlapw.density.occupations import Bands
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.io.storage.inputs import crystal_from, crystal_record, settings_from, settings_record
from jlapw.io.storage.limits import require_room
from jlapw.io.storage.record import Record, Refused
from jlapw.numerics.radial_mesh import POINTS
from jlapw.potential.field import Field
from jlapw.system.model import Model


class _Rows(NamedTuple):
    """The entries of an axis that are not padding."""

    places: Int[np.ndarray, " row"]
    labels: Int[np.ndarray, "row label"]

    def find(self, labels: Int[np.ndarray, "row label"]) -> Int[np.ndarray, " row"]:
        """The place of each of `labels`, which are the same rows in any order."""
        ours, theirs = np.lexsort(self.labels.T), np.lexsort(labels.T)
        if not np.array_equal(self.labels[ours], labels[theirs]):
            raise ValueError("the labels of an array do not match the basis")
        return self.places[ours][np.argsort(theirs)]


def _present(labels: Any, mask: Any) -> _Rows:
    places = np.flatnonzero(mask)
    return _Rows(places, np.asarray(labels)[places])


def _leading(labels: list[Any], width: int) -> _Rows:
    return _Rows(np.arange(len(labels)), np.array(labels, int).reshape(-1, width))


def _field_waves(basis: Basis) -> _Rows:
    """Miller indices."""
    return _present(basis.waves.miller, basis.waves.mask)


def _plane_waves(basis: Basis) -> list[_Rows]:
    """Miller indices, at each k."""
    return [_present(miller, mask) for miller, mask in zip(basis.kpoints.miller, basis.kpoints.mask)]


def _local_orbitals(basis: Basis) -> _Rows:
    """(atom, l, slot, m). In a vector they follow the plane waves and their padding."""
    function, lm = basis.layout.rows[:, basis.layout.matched_rows :]
    atom, row = np.divmod(basis.local_rows, max(1, len(lm)))
    l, slot = basis.layout.functions[:, function[row]]
    places = basis.kpoints.mask.shape[1] + np.arange(len(row))
    return _Rows(places, np.stack([atom, l, slot, lm[row] - l * (l + 1)], axis=1))


def _sphere_rows(basis: Basis, kind: int) -> tuple[_Rows, _Rows, _Rows]:
    """Radial functions (l, slot), their channels (n or 0, l), and core states (n, l, kappa)."""
    element, functions = basis.settings.elements[kind], basis.layout.functions.T
    used = [slot < 2 + element.local_orbitals(l) for l, slot in functions]
    channels = [*((0, l) for l in range(basis.layout.lmax + 1)), *element.semicore]
    core = [(*o.shell, o.kappa) for o in free_atom(element.symbol).orbitals if o.shell in element.core]
    return _present(functions, used), _leading(channels, 2), _leading(core, 3)


def basis_record(basis: Basis) -> Record:
    """`basis` is on the host, here and below."""
    record, waves = settings_record(basis.settings), _field_waves(basis)
    for element, mesh in zip(basis.settings.elements, basis.tables.extended_mesh.r):
        record["elements"][element.symbol]["radial_mesh"] = mesh
    return record | {
        "radial_elements": basis.tables.mesh.r.shape[-1] // POINTS,
        "points_per_element": POINTS,
        "reference": crystal_record(basis.reference),
        "origin": basis.origin,
        "arithmetic": basis.arithmetic,
        "operations": {"rotations": basis.group.rotations, "translations": basis.group.translations},
        "kpoints": {"points": basis.kpoints.points, "weights": basis.kpoints.weights},
        "field_waves": {
            "miller": waves.labels,
            "step_filter": basis.waves.step_filter[waves.places],
            "coupled": int(basis.waves.coupled_mask.sum()),
            "grid": np.array(basis.waves.grid, int),
        },
    }


def basis_from(record: Record, states: Record) -> Basis:
    """On the host. `states` are the wave functions, which list the plane waves of each k."""
    settings, field, kpoints = settings_from(record), record["field_waves"], record["kpoints"]
    grid, sets = tuple(field["grid"].tolist()), np.split(states["miller"], np.cumsum(states["counts"])[:-1])
    require_room(8 * math.prod(grid))
    basis = tabulate(
        crystal_from(record["reference"]),
        settings,
        Group(record["operations"]["rotations"], record["operations"]["translations"]),
        record["origin"],
        record["arithmetic"],
        pack_waves(field["miller"], field["step_filter"], field["coupled"], grid, settings.gmax_potential),
        pack_kpoints(kpoints["points"], kpoints["weights"], sets),
        record["radial_elements"],
    )
    for element, mesh in zip(settings.elements, basis.tables.extended_mesh.r):
        stored = record["elements"][element.symbol]["radial_mesh"]
        if stored.shape != mesh.shape or not np.allclose(stored, mesh, rtol=1e-10, atol=0):
            raise Refused(
                f"has a radial mesh for {element.symbol} that its radius does not give: restore the file, "
                "or load it with the jlapw that wrote it."
            )
    return basis


def _field_record(field: Field, waves: _Rows) -> Record:
    pairs = np.ascontiguousarray(field.waves[..., waves.places].swapaxes(1, 2))
    return {"spheres": field.spheres, "waves": pairs.view(complex)[..., 0]}


def _field_from(record: Record, basis: Basis, places: Int[np.ndarray, " g"]) -> Field:
    waves = np.zeros((len(record["waves"]), 2, len(basis.waves.miller)))
    waves[..., places] = np.stack([record["waves"].real, record["waves"].imag], axis=1)
    return Field(record["spheres"], waves)  # type: ignore[arg-type]


def _vectors_record(vectors: Inexact[Any, "spin k size vector"], basis: Basis) -> Record:
    waves, local = _plane_waves(basis), _local_orbitals(basis)
    coefficients = np.concatenate([vectors[:, k, rows.places] for k, rows in enumerate(waves)], axis=1)
    return {
        "counts": np.array([len(rows.places) for rows in waves]),
        "miller": np.concatenate([rows.labels for rows in waves]),
        "plane_waves": coefficients[:, None],
        "labels": local.labels,
        "local_orbitals": vectors[:, None][..., local.places, :],
    }


def _vectors_from(record: Record, basis: Basis, spins: int) -> Inexact[Any, "spin k size vector"]:
    """Spare vectors beyond those stored start at random."""
    kept = min(basis.vectors, record["plane_waves"].shape[-1])
    vectors: Any = np.zeros((spins, len(record["counts"]), basis.size, basis.vectors), basis.dtype)
    if kept < basis.vectors:
        vectors[..., kept:] = np.asarray(jax.jit(random_vectors, static_argnums=1)(basis, spins))[..., kept:]
    ends = np.cumsum(record["counts"])
    for k, rows in enumerate(_plane_waves(basis)):
        span = slice(ends[k] - record["counts"][k], ends[k])
        vectors[:, k, rows.find(record["miller"][span]), :kept] = record["plane_waves"][:, 0, span, :kept]
    local = _local_orbitals(basis).find(record["labels"])
    vectors[:, :, local, :kept] = record["local_orbitals"][:, 0, ..., :kept]
    return vectors


def _outer(*axes: Any) -> Any:
    """An index of leading axes, each given by its places, or by its length if it is taken whole."""
    return np.ix_(*(np.arange(axis) if isinstance(axis, int) else axis for axis in axes))


def _sphere_parts(
    solution: Solution, atoms: Any, functions: Any, channels: Any, states: Any
) -> list[tuple[str, str, Any, Any]]:
    """(group, name, array, index) of what one element stores."""
    radial, core = solution.radial, solution.core
    spins, _, components = radial.components.shape[:3]
    return [
        ("radial_functions", "values", radial.components, _outer(spins, atoms, components, functions)),
        ("radial_functions", "kinetic", radial.kinetic, _outer(spins, atoms, functions, functions)),
        ("radial_functions", "overlap", radial.overlap, _outer(spins, atoms, functions, functions)),
        ("radial_functions", "energies", radial.energies, _outer(spins, atoms, channels)),
        ("core_states", "energies", core.energies, _outer(atoms, states)),
        ("core_states", "values", core.large, _outer(atoms, states)),
        ("core_states", "density", core.density, atoms),
        ("core_states", "kinetic", core.kinetic, atoms),
    ]


def _spheres_record(solution: Solution, basis: Basis) -> Record:
    record: Record = {"radial_functions": {}, "core_states": {}}
    for kind, element in enumerate(basis.settings.elements):
        functions, channels, states = _sphere_rows(basis, kind)
        record["radial_functions"][element.symbol] = {"labels": functions.labels, "channels": channels.labels}
        record["core_states"][element.symbol] = {"labels": states.labels}
        places = np.flatnonzero(basis.kinds == kind), functions.places, channels.places, states.places
        for group, name, array, index in _sphere_parts(solution, *places):
            record[group][element.symbol][name] = array[index]
    return record


def _spheres_from(record: Record, basis: Basis, blank: Solution) -> tuple[RadialFunctions, CoreStates]:
    """`blank` gives the shapes."""
    radial, core = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), (blank.radial, blank.core))
    for kind, element in enumerate(basis.settings.elements):
        functions, channels, states = _sphere_rows(basis, kind)
        stored = {group: record[group][element.symbol] for group in ("radial_functions", "core_states")}
        for group, name, array, index in _sphere_parts(
            blank._replace(radial=radial, core=core),
            np.flatnonzero(basis.kinds == kind),
            functions.find(stored["radial_functions"]["labels"]),
            channels.find(stored["radial_functions"]["channels"]),
            states.find(stored["core_states"]["labels"]),
        ):
            array[index] = stored[group][name]
    return radial, core


def without_scratch(carry: Carry) -> Carry:
    """Drops what the next step builds again, so that it is never fetched from the devices."""
    return carry._replace(history=None)  # type: ignore[arg-type]


def carry_record(carry: Carry, basis: Basis) -> Record:
    solution, waves = carry.solution, _field_waves(basis)
    return _spheres_record(solution, basis) | {
        "density": {
            "input": _field_record(solution.input_density, waves),
            "output": _field_record(solution.density, waves),
            "next": _field_record(carry.next_density, waves),
        },
        "potential": _field_record(solution.potential, waves),
        "wave_functions": _vectors_record(solution.bands.vectors, basis),
        "results": {
            "energies": {name: float(term) for name, term in solution.energies._asdict().items()},
            "fermi_energy": float(solution.fermi_energy),
            "eigenvalues": np.diagonal(solution.bands.hamiltonian.real, axis1=2, axis2=3),
            "occupations": np.diagonal(solution.bands.occupation.real, axis1=2, axis2=3),
            "sphere_electrons": solution.sphere_electrons,
            "interstitial_electrons": solution.interstitial_electrons,
        },
        "cycle": {
            "status": int(carry.status),
            "iterations": int(carry.iterations),
            "residual": float(carry.residual),
            "random_vectors": bool(carry.cold),
            "sphere_dos": solution.sphere_dos,
            "total_dos": float(solution.total_dos),
            "core_in_bands": float(solution.core_in_bands),
        },
    }


def _number(value: Any, dtype: type = np.float64) -> Any:
    """Strongly typed, as a step leaves it, so that nothing recompiles."""
    return np.asarray(value, dtype)


def carry_from(record: Record, basis: Basis, model: Model, solver: Solver) -> Carry:
    results, cycle = record["results"], record["cycle"]
    places = _field_waves(basis).find(record["basis"]["field_waves"]["miller"])
    density = {name: _field_from(field, basis, places) for name, field in record["density"].items()}
    matrices: list[Any] = [np.zeros((*results["eigenvalues"].shape, basis.bands), basis.dtype) for _ in "ho"]
    for matrix, name in zip(matrices, ("eigenvalues", "occupations")):
        np.einsum("skbb->skb", matrix)[...] = results[name]
    bands = Bands(_vectors_from(record["wave_functions"], basis, model.spins), *matrices)
    blank = jax.eval_shape(lambda *arrays: blank_solution(basis, model, *arrays), density["input"], bands)
    radial, core = _spheres_from(record, basis, blank)

    def history() -> History:
        return empty_history(density["next"], solver.mixer.history)

    require_room(sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(jax.eval_shape(history))))
    solution = Solution(
        input_density=density["input"],
        potential=_field_from(record["potential"], basis, places),
        radial=radial,
        core=core,
        bands=bands,
        fermi_energy=_number(results["fermi_energy"]),
        density=density["output"],
        energies=Energies(**{name: _number(term) for name, term in results["energies"].items()}),
        sphere_electrons=results["sphere_electrons"],
        interstitial_electrons=results["interstitial_electrons"],
        sphere_dos=cycle["sphere_dos"],
        total_dos=_number(cycle["total_dos"]),
        core_in_bands=_number(cycle["core_in_bands"]),
    )
    return Carry(
        solution=solution,
        next_density=density["next"],
        history=history(),
        cold=_number(cycle["random_vectors"], bool),
        iterations=_number(cycle["iterations"], np.int32),
        residual=_number(cycle["residual"]),
        status=_number(cycle["status"], np.int32),
    )
