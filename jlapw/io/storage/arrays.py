"""A cycle's arrays, to a record and back. They and the basis are on the host."""

from collections.abc import Iterable
from functools import partial, reduce
from operator import getitem
from typing import Any

import jax
import numpy as np
from jaxtyping import Inexact, Int

from jlapw.basis.basis import Basis
from jlapw.bloch.solve import random_vectors
from jlapw.cycle.anderson import History, empty_history
from jlapw.cycle.kohn_sham import Energies, Solution
from jlapw.cycle.outer_loop import first_outer_loop
from jlapw.cycle.solver import Solver
from jlapw.cycle.start import blank_solution
from jlapw.cycle.state import Carry
from jlapw.density.occupations import Bands
from jlapw.io.storage.record import Record, require_room, require_shape
from jlapw.io.storage.rows import Rows, field_wave_rows, local_orbital_rows, plane_wave_rows
from jlapw.io.storage.spheres import spheres_from, spheres_record
from jlapw.potential.field import Field
from jlapw.potential.term import OrbitalTerm, Variables, joined
from jlapw.system.model import Model
from jlapw.terms.catalogue import term_of, terms_of

Places = dict[str, tuple[str, ...]]  # of each variable: the path to it within a field's group
# The fields of `Solution` that are stored under their own names, in the groups "results" and "cycle".
_RESULTS = "fermi_energy", "sphere_electrons", "interstitial_electrons"
_CYCLE = "sphere_dos", "total_dos", "core_in_bands"


def _places(model: Model, basis: Basis, components: int) -> tuple[Places, Variables]:
    """And the variables' shapes."""
    blanks = [(term, term.blank_variables(basis, components)) for term in terms_of(model)]
    places = {name: term.place_in_file(name) for term, blank in blanks for name in blank}
    return places, joined(blank for _, blank in blanks)


def _field_record(field: Field, waves: Rows, places: Places) -> Record:
    pairs = np.ascontiguousarray(field.waves[..., waves.places].swapaxes(1, 2))
    record: Record = {"spheres": field.spheres, "waves": pairs.view(complex)[..., 0]}
    for name, variable in field.terms.items():
        *groups, member = places[name]
        group = reduce(lambda outer, key: outer.setdefault(key, {}), groups, record)
        is_field = isinstance(variable, Field)
        (group[member],) = [_field_record(variable, waves, {})] if is_field else jax.tree.leaves(variable)
    return record


def _field_from(
    record: Record, basis: Basis, rows: Int[np.ndarray, " g"], places: Places, blank: Variables
) -> Field:
    waves = np.zeros((len(record["waves"]), 2, len(basis.waves.miller)))
    waves[..., rows] = np.stack([record["waves"].real, record["waves"].imag], axis=1)
    found = sorted(record.get("variables", {}))
    needed = sorted(x[1] for x in places.values() if x[0] == "variables")
    if found != needed:
        raise ValueError(f"a field holds the variables {found}, and the model needs {needed}")

    def variable(name: str, like: Any) -> Any:
        stored: Any = reduce(getitem, places[name], record)
        if isinstance(like, Field):
            return _field_from(stored, basis, rows, {}, {})
        require_shape(name, stored, jax.tree.leaves(like)[0].shape)
        return type(like)(_number(stored))

    terms = {name: variable(name, like) for name, like in blank.items()}
    return Field(record["spheres"], waves, terms)  # type: ignore[arg-type]


def _by_spinor(
    vectors: Inexact[Any, "spin k size vector"], basis: Basis
) -> Inexact[Any, "spin spinor k function vector"]:
    """A view, if `vectors` is contiguous."""
    return np.moveaxis(vectors.reshape(*vectors.shape[:2], -1, basis.nspinor, vectors.shape[-1]), 3, 1)


def _vectors_record(vectors: Inexact[Any, "spin k size vector"], basis: Basis) -> Record:
    waves = plane_wave_rows(basis)
    local = local_orbital_rows(basis)
    parts = _by_spinor(vectors, basis)
    return {
        "counts": np.array([len(rows.places) for rows in waves]),
        "miller": np.concatenate([rows.labels for rows in waves]),
        "plane_waves": np.concatenate([parts[:, :, k, rows.places] for k, rows in enumerate(waves)], axis=2),
        "labels": local.labels,
        "local_orbitals": parts[..., local.places, :],
    }


def _vectors_from(record: Record, basis: Basis, spins: int) -> Inexact[Any, "spin k size vector"]:
    """Spare vectors beyond those stored start at random."""
    kept = min(basis.vectors, record["plane_waves"].shape[-1])
    vectors: Any = np.zeros((spins, len(record["counts"]), basis.size, basis.vectors), basis.dtype)
    if kept < basis.vectors:
        vectors[..., kept:] = np.asarray(jax.jit(random_vectors)(basis, basis.kpoints.mask))[..., kept:]
    parts = _by_spinor(vectors, basis)
    ends = np.cumsum(record["counts"])
    for k, rows in enumerate(plane_wave_rows(basis)):
        span = slice(ends[k] - record["counts"][k], ends[k])
        parts[:, :, k, rows.find(record["miller"][span]), :kept] = record["plane_waves"][:, :, span, :kept]
    local = local_orbital_rows(basis).find(record["labels"])
    parts[..., local, :kept] = record["local_orbitals"][..., :kept]
    return vectors


def _named(solution: Solution, names: Iterable[str]) -> Record:
    """A single number is an attribute in the file, and so no array."""
    values = {name: getattr(solution, name) for name in names}
    return {name: x if np.ndim(x) else float(x) for name, x in values.items() if x is not None}


def carry_record(carry: Carry, basis: Basis, model: Model) -> Record:
    solution = carry.solution
    places = _places(model, basis, len(solution.sphere_electrons))[0]
    field_record = partial(_field_record, waves=field_wave_rows(basis), places=places)
    return spheres_record(solution, basis, model) | {
        "density": {
            "input": field_record(solution.input_density),
            "output": field_record(solution.density),
            "next": field_record(carry.next_density),
        },
        "potential": field_record(solution.potential),
        "wave_functions": _vectors_record(solution.bands.vectors, basis),
        "results": {
            **_named(solution, (*_RESULTS, "orbital_moments")),
            "energies": {name: float(term) for name, term in solution.energies._asdict().items()},
            "eigenvalues": np.diagonal(solution.bands.hamiltonian.real, axis1=2, axis2=3),
            "occupations": np.diagonal(solution.bands.occupation.real, axis1=2, axis2=3),
        },
        "cycle": {
            "status": int(carry.status),
            "iterations": int(carry.iterations),
            "residual": float(carry.residual),
            "random_vectors": bool(carry.cold),
            **_named(solution, _CYCLE),
        },
    }


def _number(value: Any, dtype: type = np.float64) -> Any:
    """Strongly typed, as a step leaves it, so that nothing recompiles."""
    return np.asarray(value, dtype)


def carry_from(record: Record, basis: Basis, model: Model, solver: Solver) -> Carry:
    results = record["results"]
    cycle = record["cycle"]
    rows = field_wave_rows(basis).find(record["basis"]["field_waves"]["miller"])
    variables = _places(model, basis, len(results["sphere_electrons"]))
    density = {name: _field_from(field, basis, rows, *variables) for name, field in record["density"].items()}
    matrices: list[Any] = [np.zeros((*results["eigenvalues"].shape, basis.bands), basis.dtype) for _ in "ho"]
    for matrix, name in zip(matrices, ("eigenvalues", "occupations")):
        np.einsum("skbb->skb", matrix)[...] = results[name]
    bands = Bands(_vectors_from(record["wave_functions"], basis, basis.band_spins(model.spin)), *matrices)
    blank = jax.eval_shape(lambda *arrays: blank_solution(basis, model, *arrays), density["input"], bands)
    radial, core = spheres_from(record, basis, blank, model)

    def history() -> History:
        return empty_history(density["next"], solver.mixer.history)

    require_room(sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(jax.eval_shape(history))))
    solution = Solution(
        input_density=density["input"],
        potential=_field_from(record["potential"], basis, rows, *variables),
        radial=radial,
        core=core,
        bands=bands,
        density=density["output"],
        energies=Energies(**{name: _number(term) for name, term in results["energies"].items()}),
        **{name: _number(results[name]) for name in _RESULTS},
        **{name: _number(cycle[name]) for name in _CYCLE},
        orbital_moments=results["orbital_moments"] if basis.nspinor == 2 else None,
    )
    return Carry(
        solution=solution,
        next_density=density["next"],
        history=history(),
        cold=_number(cycle["random_vectors"], bool),
        iterations=_number(cycle["iterations"], np.int32),
        residual=_number(cycle["residual"]),
        status=_number(cycle["status"], np.int32),
        outer=first_outer_loop(basis, model.spins) if term_of(model, OrbitalTerm) else None,
    )
