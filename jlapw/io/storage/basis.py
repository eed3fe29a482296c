"""A basis and its settings, to a record and back."""

import math
from typing import Any

import numpy as np

from jlapw.atom.elements import Shell
from jlapw.basis.assembly import tabulate
from jlapw.basis.basis import Basis
from jlapw.basis.choices import Element
from jlapw.basis.plane_waves import pack_kpoints, pack_waves
from jlapw.basis.settings import Settings
from jlapw.basis.symmetry import Group
from jlapw.io.storage.inputs import crystal_from, crystal_record
from jlapw.io.storage.record import Record, Refused, require_room
from jlapw.io.storage.rows import field_wave_rows
from jlapw.numerics.radial_mesh import POINTS

# The fields of `Settings` and of `Element` that are stored under their own names, unless they have their defaults.
_SETTINGS = (
    "precision augmentation symmetry kpts kshift rkmax lmax_apw lmax_potential gmax_potential bands "
    "spinors axis polar directions qpts hole_atom penalty"
)
_SHELLS = "core", "valence", "semicore", "p_half"
_ELEMENT = "radius semicore_functions lmax_apw_lo second_derivatives leak contracted " + " ".join(_SHELLS)
_REAL = "radius", "leak", "kshift", "axis", "polar", "directions"  # other tuples hold whole numbers
_OPERATIONS = "rotations", "translations", "signs"


def _stored(name: str, value: Any) -> Any:
    if isinstance(value, tuple):
        array = np.array(value, float if name in _REAL else int)
        return array.reshape(-1, 2) if name in _SHELLS else array
    return float(value) if name in _REAL else value


def _restored(name: str, value: Any) -> Any:
    if name in _SHELLS:
        return tuple(Shell(*row) for row in value.tolist())
    return tuple(value.tolist()) if np.ndim(value) else value


def _fields_record(choices: Settings | Element, names: str) -> Record:
    fields = [(name, getattr(choices, name)) for name in names.split()]
    defaults = choices._field_defaults.items()
    return {name: _stored(name, value) for name, value in fields if (name, value) not in defaults}


def _fields_from(record: Record, kind: type[Settings | Element], names: str) -> dict[str, Any]:
    needed = [name for name in names.split() if name in record or name not in kind._field_defaults]
    return {name: _restored(name, record[name]) for name in needed}


def _element_record(element: Element, index: int, mesh: Any) -> Record:
    return _fields_record(element, _ELEMENT) | {
        **({"symbol": element.symbol} if element.label else {}),
        "index": index,
        "shifted_channels": np.array([l for l, _ in element.energy_shifts], int),
        "energy_shifts": np.array([shift for _, shift in element.energy_shifts], float),
        "radial_mesh": mesh,
    }


def _element_from(name: str, record: Record) -> Element:
    return Element(
        symbol=record.get("symbol", name),
        label=name if "symbol" in record else "",
        energy_shifts=tuple(zip(record["shifted_channels"].tolist(), record["energy_shifts"].tolist())),
        **_fields_from(record, Element, _ELEMENT),
    )


def _settings_from(record: Record) -> Settings:
    elements = sorted(record["elements"].items(), key=lambda item: item[1]["index"])
    return Settings(
        elements=tuple(_element_from(*item) for item in elements),
        lmax_lapw=record["lmax_lapw" if "lmax_lapw" in record else "lmax_apw"],
        **_fields_from(record, Settings, _SETTINGS),
    )


def basis_record(basis: Basis) -> Record:
    """`basis` is on the host."""
    settings = basis.settings
    waves = field_wave_rows(basis)
    elements = enumerate(zip(settings.by_name.items(), basis.tables.extended_mesh.r))
    return _fields_record(settings, _SETTINGS) | {
        **({"lmax_lapw": settings.lmax_lapw} if settings.lmax_lapw < settings.lmax_apw else {}),
        "elements": {name: _element_record(each, index, mesh) for index, ((name, each), mesh) in elements},
        "radial_elements": basis.radial_elements,
        "points_per_element": POINTS,
        "reference": crystal_record(basis.reference),
        "origin": basis.origin,
        "arithmetic": basis.arithmetic,
        "operations": {name: table for name, table in zip(_OPERATIONS, basis.group) if table is not None},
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
    settings = _settings_from(record)
    field = record["field_waves"]
    kpoints = record["kpoints"]
    grid = tuple(field["grid"].tolist())
    sets = np.split(states["miller"], np.cumsum(states["counts"])[:-1])
    require_room(8 * math.prod(grid))
    operations = record["operations"]
    fields = tabulate(
        crystal_from(record["reference"]),
        settings,
        Group(operations["rotations"], operations["translations"], operations.get("signs")),
        record["origin"],
        record["arithmetic"],
        pack_waves(field["miller"], field["step_filter"], field["coupled"], grid, settings.gmax_potential),
        pack_kpoints(kpoints["points"], kpoints["weights"], sets),
        record["radial_elements"],
    )
    basis = Basis(**fields)
    for name, mesh in zip(settings.by_name, basis.tables.extended_mesh.r):
        stored = record["elements"][name]["radial_mesh"]
        if stored.shape != mesh.shape or not np.allclose(stored, mesh, rtol=1e-10, atol=0):
            raise Refused(
                f"has a radial mesh for {name} that its radius does not give: restore the file, "
                "or load it with the jlapw that wrote it."
            )
    return basis
