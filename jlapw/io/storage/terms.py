"""The group model/terms. A release refuses a file that has a member here which it does not know."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jlapw.basis.basis import Basis
from jlapw.io.storage.record import Record, Refused, in_order, require_known
from jlapw.potential.term import CodeTerm, joined
from jlapw.system.crystal import Crystal, given_charge
from jlapw.system.model import Model
from jlapw.system.sites import standard_masses
from jlapw.system.term import Term
from jlapw.terms.catalogue import KINDS, terms_of

MARKERS = {"background", "sites", "plain_apw", "contracted"} | {kind.marker for kind in KINDS if kind.marker}
_PARAMETERS = {"axis": ("direction",)} | dict.fromkeys(MARKERS, ()) | joined(kind.groups for kind in KINDS)
_NESTED = "hubbard", "custom"  # these hold a group for each element or label, and for each of a user's terms


def require_known_terms(record: Record) -> None:
    for term, group in record.items():
        require_known("term", term, _PARAMETERS)
        for parameters in group.values() if term in _NESTED else [group]:
            for name in parameters:
                require_known("parameter", name, _PARAMETERS[term])


def _carries_more(crystal: Crystal) -> bool:
    plain = crystal.symbols, standard_masses(crystal.symbols), False
    return (crystal.labels, crystal.masses, np.any(crystal.fixed)) != plain


def markers(model: Model, crystal: Crystal, basis: Basis) -> Record:
    """Empty groups, in files alone, for physics that lies where an earlier release would overlook it."""
    crystals = crystal, basis.reference
    used = {
        "background": any(given_charge(crystal) is not None for crystal in crystals),
        "sites": any(map(_carries_more, crystals)),
        "plain_apw": basis.choices.lmax_lapw < basis.choices.lmax_apw,
        "contracted": any(element.contracted for element in basis.choices.elements),
    } | {term.marker: True for term in terms_of(model) if term.marker}
    return {name: {} for name in used if used[name]}


def terms_record(model: Model) -> Record:
    axis = {} if model.axis is None else {"axis": {"direction": np.asarray(model.axis)}}
    return joined(kind.record(model) for kind in KINDS) | axis


def terms_from(record: Record, given: Any) -> dict[str, Any]:
    """Keywords of `Model`. `given` are instances of a user's terms, which receive their stored arrays."""
    require_known_terms(record)
    axis = record["axis"]["direction"] if "axis" in record else None
    own = _user_terms(in_order(record.get("custom", {})), given)
    return joined(kind.keywords(record) for kind in KINDS) | {"axis": axis, "terms": own}


def _refusal(stored: list[Record]) -> Refused:
    labels = ", ".join(each["label"] for each in stored)
    return Refused(
        f"uses the terms {labels}: pass instances with the same code and shapes, as load(path, terms=(...))."
    )


def _user_terms(stored: list[Record], given: Any) -> tuple[Term, ...]:
    if not stored:
        return ()
    terms = Model(terms=() if given is None else given).terms
    arrays, rest = eqx.partition(terms, eqx.is_array)
    values = [[np.asarray(x) for x in in_order(each.get("arrays", {}))] for each in stored]
    if [[x.shape for x in jax.tree.leaves(term)] for term in arrays] != [
        [x.shape for x in v] for v in values
    ]:
        raise _refusal(stored)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), jax.device_put(sum(values, []))), rest)


def _probes(model: Model, basis: Basis) -> list[float]:
    return [number for term in terms_of(model, CodeTerm) for number in term.probes(model, basis)]


def with_probes(record: Record, model: Model, basis: Basis) -> Record:
    """Each of a user's terms gains its energy on sample numbers, by which its code is recognised."""
    for each, energy in zip(in_order(record.get("custom", {})), _probes(model, basis)):
        each["probe"] = float(energy)
    return record


def require_same_code(record: Record, model: Model, basis: Basis) -> None:
    stored = in_order(record.get("custom", {}))
    probes = [each["probe"] for each in stored]
    if not np.allclose(_probes(model, basis), probes, rtol=1e-10, atol=0, equal_nan=True):
        raise _refusal(stored)
