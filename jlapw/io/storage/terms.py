"""The group model/terms. A release refuses a file that has a member here which it does not know."""

from typing import Any

import numpy as np

from jlapw.basis.basis import Basis
from jlapw.io.storage.record import Record, require_known
from jlapw.system.crystal import Crystal
from jlapw.system.hubbard import Hubbard
from jlapw.system.model import Model
from jlapw.system.sites import standard_masses
from jlapw.xc.functionals import has_energy, uses_tau

# The parameters of each term. Hubbard's are in a group for each element or label.
_PARAMETERS = {
    "hubbard": ("shell", "u", "j", "occupations", "imaginary_occupations"),
    "axis": ("direction",),
    "electric_field": ("strength",),
    "dipole_correction": (),
    "background": (),
    "sites": (),
    "plain_apw": (),
    "tau": (),
    "bare_exchange": (),
}
MARKERS = {"background", "sites", "plain_apw", "tau", "bare_exchange"}


def require_known_terms(record: Record) -> None:
    for term, group in record.items():
        require_known("term", term, _PARAMETERS)
        for parameters in group.values() if term == "hubbard" else [group]:
            for name in parameters:
                require_known("parameter", name, _PARAMETERS[term])


def _carries_more(crystal: Crystal) -> bool:
    plain = crystal.symbols, standard_masses(crystal.symbols), False
    return (crystal.labels, crystal.masses, np.any(crystal.fixed)) != plain


def markers(model: Model, crystal: Crystal, basis: Basis) -> Record:
    """Empty groups, in files alone, for physics that lies where an earlier release would overlook it."""
    crystals = crystal, basis.reference
    used = {
        "background": any(crystal._charge is not None for crystal in crystals),
        "sites": any(map(_carries_more, crystals)),
        "plain_apw": basis.choices.lmax_lapw < basis.choices.lmax_apw,
        "tau": uses_tau(model.xc),
        "bare_exchange": not has_energy(model.xc),
    }
    return {name: {} for name in used if used[name]}


def _hubbard_record(hubbard: Hubbard) -> Record:
    record: Record = {"shell": hubbard.shell, "u": float(hubbard.u), "j": float(hubbard.j)}
    if hubbard.occupations is not None:
        matrices = np.asarray(hubbard.occupations)
        record["occupations"] = matrices.real
        if np.iscomplexobj(matrices):
            record["imaginary_occupations"] = matrices.imag
    return record


def _hubbard_from(record: Record) -> Hubbard:
    matrices = record.get("occupations")
    if "imaginary_occupations" in record:
        matrices = np.stack([record["occupations"], record["imaginary_occupations"]], axis=-1)
        matrices = np.ascontiguousarray(matrices, float).view(complex)[..., 0]
    return Hubbard(record["shell"], record["u"], record["j"], matrices)


def terms_record(model: Model) -> Record:
    record: Record = {}
    if model.hubbard:
        record["hubbard"] = {symbol: _hubbard_record(each) for symbol, each in model.hubbard.items()}
    if model.axis is not None:
        record["axis"] = {"direction": np.asarray(model.axis)}
    if model.electric_field is not None:
        record["electric_field"] = {"strength": float(model.electric_field)}
    if model.dipole_correction:
        record["dipole_correction"] = {}
    return record


def terms_from(record: Record) -> dict[str, Any]:
    """Keywords of `Model`."""
    require_known_terms(record)
    return {
        "hubbard": {symbol: _hubbard_from(each) for symbol, each in record.get("hubbard", {}).items()},
        "axis": record["axis"]["direction"] if "axis" in record else None,
        "electric_field": record["electric_field"]["strength"] if "electric_field" in record else None,
        "dipole_correction": "dipole_correction" in record,
    }
