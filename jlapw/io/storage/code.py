"""A user's functional and terms. No file holds code, so it is recognised by its trace: all that it computes."""

import hashlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jlapw.basis.basis import Basis
from jlapw.io.storage.record import Record, Refused, in_order
from jlapw.numerics.advice import warn
from jlapw.potential.term import CodeTerm
from jlapw.runtime import keys
from jlapw.runtime.jax_internals import computation
from jlapw.system.model import Model
from jlapw.system.term import Term
from jlapw.terms.catalogue import supports, terms_of
from jlapw.xc import catalogue
from jlapw.xc.functionals import uses_tau

_SURVEY_POINTS = 512


class Trace(NamedTuple):
    digest: str
    is_exact: bool  # not if the code calls out of JAX, or has an operation of another library


def _trace(call: Callable[[], Any]) -> Trace:
    try:
        text = computation(lambda _: call(), [], keys.exact)
    except keys.Unkeyable:
        closed = jax.make_jaxpr(call)()
        text = re.sub("0x[0-9a-f]+", "", str(closed)) + keys.exact(list(map(np.asarray, closed.consts)))
        return Trace(hashlib.sha256(text.encode()).hexdigest(), False)
    return Trace(hashlib.sha256(text.encode()).hexdigest(), True)


def traces(model: Model, basis: Basis) -> dict[str, Trace]:
    """Under "functional" and "terms", if the model has a user's. They hold for one version of JAX."""
    found = {}
    # A NumPy array has another trace than the same numbers on the device.
    model = jax.tree.map(lambda x: jax.device_put(x) if keys.is_array(x) else x, model)
    if type(model.xc) not in catalogue.KINDS.values() and supports(model, "energy"):
        found["functional"] = _trace(lambda: keys.CALLS["xc"](model.xc))
    if terms_of(model, CodeTerm):
        found["terms"] = _trace(lambda: [term.calls(model, basis) for term in terms_of(model, CodeTerm)])
    return found


def survey(xc: Any) -> Float[np.ndarray, " point"]:
    """The energy density from 1e-5 to 1e4 electrons/bohr^3, at any polarisation, with s and alpha from 0.01 to 30.

    Stored files rely on these very points.
    """
    uniform = np.outer(np.sqrt([2, 3, 5, 7, 11, 13]), np.arange(1, _SURVEY_POINTS + 1)) % 1
    share = 0.01 + 0.98 * uniform[1]
    density = 10 ** (9 * uniform[0] - 5) * np.array([share, 1 - share])
    fermi = (6 * np.pi**2 * density) ** (1 / 3)
    up, down = 2 * fermi * density * 10 ** (3.5 * uniform[2:4] - 2)
    sigma = np.array([up**2, (2 * uniform[4] - 1) * up * down, down**2])
    tau = sigma[::2] / (8 * density) + 0.3 * fermi**2 * density * 10 ** (3.5 * uniform[5] - 2)
    arguments = (density.T, sigma.T, tau.T)[: 2 + uses_tau(xc)]
    return np.asarray(jax.lax.map(lambda point: xc(*point), arguments))


_surveys: dict[str, np.ndarray] = {}  # of the latest trace: a run is saved many times


def _survey_of(xc: Any, trace: Trace) -> np.ndarray:
    if not trace.is_exact or trace.digest not in _surveys:
        _surveys.clear()
        _surveys[trace.digest] = survey(xc)
    return _surveys[trace.digest]


def user_terms(model: Model) -> tuple[Term, ...]:
    """The instances of `Term` that the user gave."""
    nodes = jax.tree.leaves(terms_of(model, CodeTerm), is_leaf=lambda node: isinstance(node, Term))
    return tuple(node for node in nodes if isinstance(node, Term))


def _refusal(stored: list[Record]) -> Refused:
    labels = ", ".join(each["label"] for each in stored)
    return Refused(
        f"uses the terms {labels}: pass instances with the same code and shapes, as load(path, terms=(...))."
    )


def with_stored_arrays(stored: list[Record], given: Any) -> tuple[Term, ...]:
    """The `given` instances of a user's terms, with the arrays of a file."""
    if not stored:
        return ()
    arrays, rest = eqx.partition(user_terms(Model(terms=() if given is None else given)), eqx.is_array)
    values = [[np.asarray(x) for x in in_order(each.get("arrays", {}))] for each in stored]
    shapes = [[x.shape for x in jax.tree.leaves(term)] for term in arrays]
    if shapes != [[x.shape for x in each] for each in values]:
        raise _refusal(stored)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), jax.device_put(sum(values, []))), rest)


def probes(model: Model, basis: Basis) -> list[float]:
    """The energy of each of a user's terms on sample numbers, by which its code is recognised."""
    return [float(number) for term in terms_of(model, CodeTerm) for number in term.probes(model, basis)]


def with_probes(record: Record, model: Model, basis: Basis) -> Record:
    """The group model/terms, in which each of a user's terms gains its probe."""
    for each, energy in zip(in_order(record.get("custom", {})), probes(model, basis)):
        each["probe"] = energy
    return record


def file_record(model: Model, basis: Basis) -> Record:
    """The group /code; empty without a user's code."""
    found = traces(model, basis)
    record: Record = {name: trace.digest for name, trace in found.items()}
    if "functional" in found:
        record["survey"] = _survey_of(model.xc, found["functional"])
    return record and record | {"jax": jax.__version__}


def require_as_in_file(whole: Record, model: Model, basis: Basis) -> None:
    """Other values are refused. Another trace alone may be the same physics, written in another way."""
    stored = in_order(whole["model"]["terms"].get("custom", {}))
    expected = [each["probe"] for each in stored]
    if not np.allclose(probes(model, basis), expected, rtol=1e-10, atol=0, equal_nan=True):
        raise _refusal(stored)
    record = whole.get("code", {})
    for name, trace in traces(model, basis).items() if record else ():
        if trace.is_exact and record[name] == trace.digest:
            continue
        if name == "functional":
            values = _survey_of(model.xc, trace)
            if not np.allclose(values, record["survey"], rtol=1e-8, atol=0, equal_nan=True):
                raise Refused("uses another functional: pass one with the same code, as load(path, xc=...).")
        if record[name] != trace.digest and record["jax"] == jax.__version__:
            warn(
                f"The code of the {name} differs from that which was saved, though the values that were tried agree. "
                "If it computes something else, run again with this state as `initial`."
            )
