"""The crystal, the model and the solver, to a record and back.

Fingerprints and ASE trajectories hold these records as JSON. So they are real, and omit whatever is not in use.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jlapw.cycle.solver import Anderson, Solver
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.eigen.lanczos import Lanczos
from jlapw.io.storage.record import SPINS, Record, Refused, in_order, numbered, require_known
from jlapw.io.storage.terms import terms_from, terms_record
from jlapw.system.crystal import Crystal, given_charge, given_nuclear_charges
from jlapw.system.model import RELATIVITIES, FermiDirac, Gaussian, Model, with_static_code
from jlapw.system.sites import standard_masses
from jlapw.xc import catalogue
from jlapw.xc.functionals import uses_tau

# Stored by their public keywords.
_KINDS: dict[str, dict[str, Any]] = {
    "xc": catalogue.KINDS,
    "smearing": {"fermi-dirac": FermiDirac, "gaussian": Gaussian},
    "eigensolver": {"davidson": Davidson, "lanczos": Lanczos, "dense": Dense},
    "mixer": {"anderson": Anderson},
}


def crystal_record(crystal: Crystal) -> Record:
    record: Record = {
        "cell": np.asarray(crystal.cell),
        "positions": np.asarray(crystal.positions),
        "symbols": " ".join(crystal.symbols),
        "moments": np.array(crystal.moments, float),
    }
    if given_charge(crystal) is not None:
        record["charge"] = float(crystal.charge)
    if given_nuclear_charges(crystal) is not None:
        record["nuclear_charges"] = np.asarray(crystal.nuclear_charges)
    if crystal.labels != crystal.symbols:
        record["labels"] = " ".join(crystal.labels)
    if crystal.masses != standard_masses(crystal.symbols):
        record["masses"] = np.array(crystal.masses)
    if np.any(crystal.fixed):
        record |= {"fixed": np.array(crystal.fixed, int), "fixed_axes": crystal.fixed_axes}
    return record


def crystal_from(record: Record) -> Crystal:
    """Its geometry is unchecked, since a failed state may hold the very one that made it fail."""
    symbols = record["symbols"].split()
    origins = np.zeros_like(record["positions"])
    names = "charge", "nuclear_charges", "masses", "fixed", "fixed_axes"
    optional = {name: record[name] for name in names if name in record}
    labels = record.get("labels", "").split() or None
    blank = Crystal(np.eye(3), origins, symbols, record["moments"], labels=labels, **optional)
    geometry = jax.device_put((record["cell"].reshape(3, 3), record["positions"]))
    return eqx.tree_at(lambda crystal: (crystal.cell, crystal.positions), blank, geometry)


def _keywords(module: Any) -> Record:
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    given = {name: value for name, value in values.items() if name != "devices" and value is not None}
    return {name: _named(name, x) if name in _KINDS else np.asarray(x).item() for name, x in given.items()}


def _named(role: str, module: Any) -> Record:
    for name, kind in _KINDS[role].items():
        if type(module) is kind:
            return _keywords(module) | {"name": name}
    raise TypeError(
        f"The {role} of type {type(module).__name__} cannot be stored: use one that jlapw provides."
    )


def _built(kind: Any, record: Record) -> Any:
    """A keyword that the file lacks takes its default."""
    names = [field.name for field in dataclasses.fields(kind) if field.name in record]
    return kind(**{name: _chosen(name, record[name]) if name in _KINDS else record[name] for name in names})


def _chosen(role: str, record: Record) -> Any:
    require_known(role, record["name"], _KINDS[role])
    kind = _KINDS[role][record["name"]]
    if role in ("xc", "smearing"):  # an option of the solver may be dropped, a parameter of the physics not
        for name in record.keys() - {"name"}:
            require_known("parameter", name, [field.name for field in dataclasses.fields(kind)])
    return _built(kind, record)


def solver_record(solver: Solver) -> Record:
    return _keywords(solver)


def solver_from(record: Record) -> Solver:
    return _built(Solver, record)


def _probe(xc: Any) -> Float[np.ndarray, "3"]:
    """A few values of a functional, by which it is recognised."""

    def at(n: float) -> Any:
        # This tau lies above Weizsaecker's bound.
        tau = [jnp.array([6.0, 2.0]) * n ** (5 / 3) + n**2 / 4] if uses_tau(xc) else []
        return xc(jnp.array([n, n / 2]), jnp.array([2.0, 0.5, 1.0]) * n**3, *tau)

    return np.array([at(n) for n in (0.01, 0.3, 20.0)])


def _functional_record(xc: Any) -> Record:
    if type(xc) in _KINDS["xc"].values():
        return _named("xc", xc)
    return {  # a user's functional: its arrays are data, its code is not
        "name": "custom",
        "label": getattr(xc, "__name__", type(xc).__name__),
        "probe": _probe(xc),
        "arrays": numbered(jax.tree.leaves(eqx.filter(xc, eqx.is_array))),
    } | ({"uses_tau": True} if uses_tau(xc) else {})


def _functional_from(record: Record, xc: Any) -> Any:
    if record["name"] != "custom":
        return _chosen("xc", record)
    stored = jax.device_put([np.asarray(array) for array in in_order(record["arrays"])])
    arrays, rest = eqx.partition(with_static_code(xc), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    alike = callable(xc) and uses_tau(xc) == record.get("uses_tau", False)
    if alike and [leaf.shape for leaf in leaves] == [leaf.shape for leaf in stored]:
        xc = eqx.combine(jax.tree.unflatten(structure, stored), rest)
        if np.allclose(_probe(xc), record["probe"], rtol=1e-10, atol=0):
            return xc
    raise Refused(
        f"uses the functional {record['label']}: pass one with the same code and shapes, as load(path, xc=...)."
    )


def model_record(model: Model) -> Record:
    return {
        "xc": _functional_record(model.xc),
        "smearing": _named("smearing", model.smearing),
        "relativity": model.relativity,
        "spin": "collinear" if model.spin else "none",
        "terms": terms_record(model),
    }


def model_from(record: Record, xc: Any, terms: Any = None) -> Model:
    require_known("relativity", record["relativity"], RELATIVITIES)
    require_known("kind of spin", record["spin"], SPINS)
    smearing = _chosen("smearing", record["smearing"])
    spin = SPINS[record["spin"]].components > 1
    model = Model("lda", record["relativity"], smearing, spin, **terms_from(record["terms"], terms))
    # Past the constructor, which would wrap a plain function a second time.
    return eqx.tree_at(lambda m: m.xc, model, _functional_from(record["xc"], xc))
