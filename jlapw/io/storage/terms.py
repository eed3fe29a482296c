"""The group model/terms. A release refuses a file that has a member here which it does not know."""

from typing import Any

import numpy as np

from jlapw.io.storage.code import with_stored_arrays
from jlapw.io.storage.record import Record, in_order, require_known
from jlapw.potential.term import joined
from jlapw.system.model import Model
from jlapw.terms.catalogue import KINDS, terms_of

_MARKERS = {"background", "virtual_crystal", "sites", "plain_apw", "contracted"}
_MARKERS |= {kind.marker for kind in KINDS if kind.marker}
_PARAMETERS = {"axis": ("direction",)} | dict.fromkeys(_MARKERS, ()) | joined(kind.groups for kind in KINDS)
_NESTED = "hubbard", "custom"  # these hold a group for each element or label, and for each of a user's terms


def require_known_terms(record: Record) -> None:
    for term, group in record.items():
        require_known("term", term, _PARAMETERS)
        for parameters in group.values() if term in _NESTED else [group]:
            for name in parameters:
                require_known("parameter", name, _PARAMETERS[term])


def markers(record: Record, model: Model) -> Record:
    """Empty groups, in files alone, for the physics of a whole record that an earlier release would overlook."""
    basis = record["basis"]
    of_crystals = record["crystal"].keys() | basis["reference"].keys()
    used = {
        "background": "charge" in of_crystals,
        "virtual_crystal": "nuclear_charges" in of_crystals,
        "sites": of_crystals & {"labels", "masses", "fixed"},
        "plain_apw": basis.get("lmax_lapw", basis["lmax_apw"]) < basis["lmax_apw"],
        "contracted": any(len(element.get("contracted", ())) for element in basis["elements"].values()),
    } | {term.marker: True for term in terms_of(model) if term.marker}
    return {name: {} for name in used if used[name]}


def require_markers(record: Record, model: Model) -> None:
    if wrong := (record["model"]["terms"].keys() & _MARKERS) ^ markers(record, model).keys():
        raise ValueError(f"model/terms/{min(wrong)} does not fit the crystal, the functional and the basis")


def terms_record(model: Model) -> Record:
    axis = {} if model.axis is None else {"axis": {"direction": np.asarray(model.axis)}}
    return joined(kind.record(model) for kind in KINDS) | axis


def terms_from(record: Record, given: Any) -> dict[str, Any]:
    """Keywords of `Model`. `given` are instances of a user's terms, which receive their stored arrays."""
    require_known_terms(record)
    axis = record["axis"]["direction"] if "axis" in record else None
    own = with_stored_arrays(in_order(record.get("custom", {})), given)
    return joined(kind.keywords(record) for kind in KINDS) | {"axis": axis, "terms": own}
