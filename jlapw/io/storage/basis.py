"""A basis and its settings, to a record and back."""

import math

import numpy as np

from jlapw.atom.elements import Shell
from jlapw.basis.assembly import tabulate
from jlapw.basis.basis import Basis
from jlapw.basis.choices import PENALTY, Element
from jlapw.basis.plane_waves import pack_kpoints, pack_waves
from jlapw.basis.settings import Settings
from jlapw.basis.symmetry import Group
from jlapw.io.storage.inputs import crystal_from, crystal_record
from jlapw.io.storage.limits import require_room
from jlapw.io.storage.record import Record, Refused
from jlapw.io.storage.rows import field_wave_rows
from jlapw.numerics.radial_mesh import POINTS

_SETTINGS = "precision augmentation symmetry rkmax lmax_apw lmax_potential gmax_potential bands"
_SHELLS = "core", "valence", "semicore"
_OPERATIONS = "rotations", "translations", "signs"


def _element_record(element: Element, index: int) -> Record:
    shells = _SHELLS + ("p_half",) * bool(element.p_half)
    return {name: np.array(getattr(element, name), int).reshape(-1, 2) for name in shells} | {
        **({"symbol": element.symbol} if element.label else {}),
        **({"contracted": np.array(element.contracted, int)} if element.contracted else {}),
        "index": index,
        "radius": float(element.radius),
        "semicore_functions": element.semicore_functions,
        "lmax_apw_lo": element.lmax_apw_lo,
        "second_derivatives": np.array(element.second_derivatives, int),
        "shifted_channels": np.array([l for l, _ in element.energy_shifts], int),
        "energy_shifts": np.array([shift for _, shift in element.energy_shifts], float),
        "leak": float(element.leak),
    }


def _element_from(name: str, record: Record) -> Element:
    def shells(part: str) -> tuple[Shell, ...]:
        return tuple(Shell(*row) for row in record[part].tolist())

    return Element(
        symbol=record.get("symbol", name),
        label=name if "symbol" in record else "",
        radius=record["radius"],
        core=shells("core"),
        valence=shells("valence"),
        semicore=shells("semicore"),
        semicore_functions=record["semicore_functions"],
        lmax_apw_lo=record["lmax_apw_lo"],
        second_derivatives=tuple(record["second_derivatives"].tolist()),
        energy_shifts=tuple(zip(record["shifted_channels"].tolist(), record["energy_shifts"].tolist())),
        leak=record["leak"],
        contracted=tuple(record["contracted"].tolist()) if "contracted" in record else (),
        p_half=shells("p_half") if "p_half" in record else (),
    )


def _settings_record(settings: Settings) -> Record:
    record = {name: getattr(settings, name) for name in _SETTINGS.split()}
    record |= {
        name: np.array(vector, float)
        for name in ("axis", "polar", "directions")
        if (vector := getattr(settings, name))
    }
    if settings.lmax_lapw < settings.lmax_apw:
        record["lmax_lapw"] = settings.lmax_lapw
    if settings.penalty != PENALTY:
        record["penalty"] = settings.penalty
    if settings.qpts:
        record["qpts"] = np.array(settings.qpts, int)
    if settings.hole_atom is not None:
        record["hole_atom"] = settings.hole_atom
    if settings.spinors != "none":
        record["spinors"] = settings.spinors
    return record | {
        "kpts": np.array(settings.kpts, int),
        "kshift": np.array(settings.kshift, float),
        "elements": {name: _element_record(e, i) for i, (name, e) in enumerate(settings.by_name.items())},
    }


def _settings_from(record: Record) -> Settings:
    elements = sorted(record["elements"].items(), key=lambda item: item[1]["index"])
    return Settings(
        kpts=tuple(record["kpts"].tolist()),
        kshift=tuple(record["kshift"].tolist()),
        elements=tuple(_element_from(*item) for item in elements),
        lmax_lapw=record["lmax_lapw" if "lmax_lapw" in record else "lmax_apw"],
        qpts=tuple(record["qpts"].tolist()) if "qpts" in record else (),
        spinors=record.get("spinors", "none"),
        axis=tuple(record["axis"].tolist()) if "axis" in record else (),
        polar=tuple(record["polar"].tolist()) if "polar" in record else (),
        directions=tuple(record["directions"].tolist()) if "directions" in record else (),
        hole_atom=record.get("hole_atom"),
        penalty=record.get("penalty", PENALTY),
        **{name: record[name] for name in _SETTINGS.split()},
    )


def basis_record(basis: Basis) -> Record:
    """`basis` is on the host."""
    record = _settings_record(basis.settings)
    waves = field_wave_rows(basis)
    for name, mesh in zip(basis.choices.by_name, basis.tables.extended_mesh.r):
        record["elements"][name]["radial_mesh"] = mesh
    return record | {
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
