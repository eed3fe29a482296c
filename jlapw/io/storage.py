"""States and relaxations in HDF5.

A record is a group whose `type` names one of the classes below, with one member for each field. Arrays
are datasets, and small values are JSON attributes. The basis is stored whole, so a file depends on no
default. Renaming or reshaping a stored field needs a new FORMAT_VERSION and a migration.
"""

import dataclasses
import json
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import h5py
import jax
import jax.numpy as jnp
import numpy as np

from jlapw.atom.elements import Shell
from jlapw.basis.basis import Basis
from jlapw.basis.choices import Element
from jlapw.basis.layout import Layout
from jlapw.basis.plane_waves import KPoints, Waves
from jlapw.basis.settings import Settings
from jlapw.basis.species import Channels, Core, Species
from jlapw.basis.symmetry import Orbits, Symmetry
from jlapw.cycle.anderson import History
from jlapw.cycle.kohn_sham import Energies, Solution
from jlapw.cycle.solver import Anderson, Solver
from jlapw.cycle.state import Carry, State
from jlapw.density.core import CoreStates
from jlapw.density.occupations import Bands
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.eigen.lanczos import Lanczos
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.io.atomic_write import replacing
from jlapw.numerics.radial_mesh import RadialMesh
from jlapw.potential.field import Field
from jlapw.properties.relaxation import Relaxation, Search, state_of
from jlapw.system.crystal import Crystal
from jlapw.system.model import FermiDirac, Gaussian, Model, with_static_code
from jlapw.system.status import is_concrete, require_double_precision
from jlapw.version import VERSION
from jlapw.xc.functionals import LDA, PBE, VWN

FORMAT_VERSION = 1

_RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        (State, Relaxation, Search, Crystal, Model, LDA, VWN, PBE, FermiDirac, Gaussian),
        (Solver, Anderson, Davidson, Lanczos, Dense),
        (
            Basis,
            Settings,
            Element,
            Shell,
            Layout,
            Species,
            RadialMesh,
            Core,
            Channels,
            KPoints,
            Waves,
            Symmetry,
            Orbits,
        ),
        (Carry, History, Solution, Field, RadialFunctions, CoreStates, Bands, Energies),
    )
    for kind in kinds
}
# Stored as zeros, which take no room. The next step builds them again.
_REBUILT = {(Carry, "factors"), (Carry, "history")}


def _field_names(kind: Any) -> list[str]:
    return (
        [field.name for field in dataclasses.fields(kind)]
        if dataclasses.is_dataclass(kind)
        else list(kind._fields)
    )


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if type(value) is tuple else isinstance(value, str | int | float | None)


def _probe(xc: Any) -> jax.Array:
    """A few values of a functional, by which it is recognised."""
    return jnp.stack(
        [xc(jnp.array([n, n / 2]), jnp.array([2.0, 0.5, 1.0]) * n**3) for n in (0.01, 0.3, 20.0)]
    )


def _write(group: h5py.Group, name: str, value: Any, blank: bool = False) -> None:
    if eqx.is_array(value):
        options = (
            {"compression": "gzip", "compression_opts": 1, "fletcher32": True}
            if value.ndim and value.size
            else {}
        )
        group.create_dataset(name, value.shape, value.dtype, None if blank else np.asarray(value), **options)
        return
    if _is_plain(value):
        group.attrs[name] = json.dumps(value)
        return
    record, kind = group.create_group(name), type(value)
    if _RECORDS.get(kind.__name__) is kind:
        record.attrs["type"] = kind.__name__
        for field in _field_names(kind):
            member = None if (kind, field) == (Solver, "devices") else getattr(value, field)
            _write(record, field, member, blank or (kind, field) in _REBUILT)
    elif kind is tuple:
        record.attrs["type"] = "tuple"
        record.attrs["length"] = len(value)
        for index, item in enumerate(value):
            _write(record, str(index), item)
    elif name == "xc":  # a user's functional: its arrays are data, its code is not
        record.attrs.update({"type": "custom", "name": getattr(value, "__name__", kind.__name__)})
        _write(record, "probe", _probe(value))
        _write(record, "arrays", tuple(jax.tree.leaves(eqx.filter(value, eqx.is_array))))
    else:
        raise TypeError(f"The {name} of type {kind.__name__} cannot be stored: use one that jlapw provides.")


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


class _NeedsFunctional(Exception):
    pass


def _custom_functional(record: h5py.Group, xc: Any) -> Any:
    stored = _read(record, "arrays", None)
    arrays, rest = eqx.partition(with_static_code(xc), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if xc is None or [leaf.shape for leaf in leaves] != [leaf.shape for leaf in stored]:
        raise _NeedsFunctional(record.attrs["name"])
    xc = eqx.combine(jax.tree.unflatten(structure, stored), rest)
    if not np.allclose(_probe(xc), _read(record, "probe", None), rtol=1e-10, atol=0):
        raise _NeedsFunctional(record.attrs["name"])
    return xc


def _read(group: h5py.Group, name: str, xc: Any) -> Any:
    if name in group.attrs:
        return _as_tuples(json.loads(group.attrs[name]))
    record = group[name]
    if isinstance(record, h5py.Dataset):
        return jnp.asarray(record[()])
    if record.attrs["type"] == "tuple":
        return tuple(_read(record, str(index), xc) for index in range(record.attrs["length"]))
    if record.attrs["type"] == "custom":
        return _custom_functional(record, xc)
    kind = _RECORDS[record.attrs["type"]]
    members = {field: _read(record, field, xc) for field in _field_names(kind)}
    if not dataclasses.is_dataclass(kind):
        return kind(**members)
    module = object.__new__(kind)  # type: ignore[arg-type]  # as JAX rebuilds a pytree: __init__ takes other arguments
    for field, member in members.items():
        object.__setattr__(module, field, member)
    return module


def save(path: str | Path, result: State | Relaxation, *, overwrite: bool = False) -> None:
    """Writes a state, converged or not, or a relaxation. An interrupted write leaves the old file as it was."""
    if not isinstance(result, State | Relaxation):
        raise TypeError("Call save(path, result), with a State or the result of relax.")
    state = state_of(result)
    if not is_concrete(state) or state.status.ndim:
        raise ValueError("Only one state can be saved at a time, outside jit and vmap.")
    versions = {"jlapw": VERSION} | {
        name: metadata.version(name) for name in ("jax", "numpy", "ase", "spglib")
    }
    with replacing(path, overwrite) as temporary, h5py.File(temporary, "w", libver=("v110", "v110")) as file:
        file.attrs.update(
            {"format": "jlapw", "format_version": FORMAT_VERSION, "versions": json.dumps(versions)}
        )
        summary = file.create_group("summary")  # for readers without jlapw
        for name in (
            "converged",
            "free_energy",
            "fermi_energy",
            "moment",
            "eigenvalues",
            "occupations",
            "kpoints",
            "kweights",
        ):
            summary[name] = np.asarray(getattr(state, name))
        _write(file, "result", result)


def is_stored(path: str | Path) -> bool:
    """Whether the file looks like HDF5, by its name or its first bytes."""
    return Path(path).suffix.lower() in (".h5", ".hdf5") or (Path(path).is_file() and h5py.is_hdf5(path))


def load(path: str | Path, *, xc: Any = None) -> State | Relaxation:
    """Reads what `save` wrote. For a user's own functional, `xc` is an instance that receives its arrays."""
    require_double_precision()
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} does not exist: give a file that jlapw saved.")
    try:
        with h5py.File(path, "r") as file:
            version = int(file.attrs["format_version"]) if file.attrs.get("format") == "jlapw" else None
            if version == FORMAT_VERSION:
                return _read(file, "result", xc)
    except _NeedsFunctional as name:
        raise ValueError(
            f"{path} uses the functional {name}: pass one with the same code and shapes, as load(path, xc=...)."
        ) from None
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not HDF5 ({error}): restore it, or run again."
        ) from error
    if version is None:
        raise ValueError(
            f"{path} is HDF5, but jlapw did not write it: give a file from jlapw.save or --save."
        )
    raise ValueError(
        f"{path} has format {version}, and this jlapw reads up to {FORMAT_VERSION}: upgrade jlapw."
    )
