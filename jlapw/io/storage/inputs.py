"""The crystal, the model, the solver and the settings, to a record and back."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jlapw.atom.elements import Shell
from jlapw.basis.choices import Element
from jlapw.basis.settings import Settings
from jlapw.cycle.solver import Anderson, Solver
from jlapw.eigen.davidson import Davidson
from jlapw.eigen.dense import Dense
from jlapw.eigen.lanczos import Lanczos
from jlapw.io.storage.record import Record, Refused, in_order, numbered, require_known
from jlapw.system.crystal import Crystal
from jlapw.system.model import FermiDirac, Gaussian, Model, with_static_code
from jlapw.xc.functionals import LDA, PBE, VWN

# Stored by their public keywords.
_KINDS: dict[str, dict[str, Any]] = {
    "xc": {"lda": LDA, "vwn": VWN, "pbe": PBE},
    "smearing": {"fermi-dirac": FermiDirac, "gaussian": Gaussian},
    "eigensolver": {"davidson": Davidson, "lanczos": Lanczos, "dense": Dense},
    "mixer": {"anderson": Anderson},
}
_SETTINGS = "precision augmentation symmetry rkmax lmax_apw lmax_potential gmax_potential bands"
_SHELLS = "core", "valence", "semicore"


def crystal_record(crystal: Crystal) -> Record:
    return {
        "cell": np.asarray(crystal.cell),
        "positions": np.asarray(crystal.positions),
        "symbols": " ".join(crystal.symbols),
        "moments": np.array(crystal.moments, float),
    }


def crystal_from(record: Record) -> Crystal:
    """Unchecked, since a failed state may hold the very geometry that made it fail."""
    symbols = record["symbols"].split()
    blank = Crystal(np.eye(3), np.zeros_like(record["positions"]), symbols, record["moments"])
    geometry = jax.device_put((record["cell"].reshape(3, 3), record["positions"]))
    return eqx.tree_at(lambda crystal: (crystal.cell, crystal.positions), blank, geometry)


def _keywords(module: Any) -> Record:
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return {
        name: _named(name, value) if name in _KINDS else np.asarray(value).item()
        for name, value in values.items()
        if name != "devices" and value is not None
    }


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
    return np.array([xc(jnp.array([n, n / 2]), jnp.array([2.0, 0.5, 1.0]) * n**3) for n in (0.01, 0.3, 20.0)])


def _functional_record(xc: Any) -> Record:
    if type(xc) in _KINDS["xc"].values():
        return _named("xc", xc)
    return {  # a user's functional: its arrays are data, its code is not
        "name": "custom",
        "label": getattr(xc, "__name__", type(xc).__name__),
        "probe": _probe(xc),
        "arrays": numbered(jax.tree.leaves(eqx.filter(xc, eqx.is_array))),
    }


def _functional_from(record: Record, xc: Any) -> Any:
    if record["name"] != "custom":
        return _chosen("xc", record)
    stored = jax.device_put(in_order(record["arrays"]))
    arrays, rest = eqx.partition(with_static_code(xc), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if callable(xc) and [leaf.shape for leaf in leaves] == [leaf.shape for leaf in stored]:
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
        "terms": {},
    }


def model_from(record: Record, xc: Any) -> Model:
    require_known("relativity", record["relativity"], ("scalar", "none"))
    smearing = _chosen("smearing", record["smearing"])
    model = Model("lda", record["relativity"], smearing, record["spin"] == "collinear")
    # Past the constructor, which would wrap a plain function a second time.
    return eqx.tree_at(lambda m: m.xc, model, _functional_from(record["xc"], xc))


def _element_record(element: Element, index: int) -> Record:
    return {name: np.array(getattr(element, name), int).reshape(-1, 2) for name in _SHELLS} | {
        "index": index,
        "radius": float(element.radius),
        "semicore_functions": element.semicore_functions,
        "lmax_apw_lo": element.lmax_apw_lo,
        "second_derivatives": np.array(element.second_derivatives, int),
        "shifted_channels": np.array([l for l, _ in element.energy_shifts], int),
        "energy_shifts": np.array([shift for _, shift in element.energy_shifts], float),
        "leak": float(element.leak),
    }


def _element_from(symbol: str, record: Record) -> Element:
    core, valence, semicore = (tuple(Shell(*row) for row in record[name].tolist()) for name in _SHELLS)
    return Element(
        symbol=symbol,
        radius=record["radius"],
        core=core,
        valence=valence,
        semicore=semicore,
        semicore_functions=record["semicore_functions"],
        lmax_apw_lo=record["lmax_apw_lo"],
        second_derivatives=tuple(record["second_derivatives"].tolist()),
        energy_shifts=tuple(zip(record["shifted_channels"].tolist(), record["energy_shifts"].tolist())),
        leak=record["leak"],
    )


def settings_record(settings: Settings) -> Record:
    return {name: getattr(settings, name) for name in _SETTINGS.split()} | {
        "kpts": np.array(settings.kpts, int),
        "kshift": np.array(settings.kshift, float),
        "elements": {e.symbol: _element_record(e, index) for index, e in enumerate(settings.elements)},
    }


def settings_from(record: Record) -> Settings:
    elements = sorted(record["elements"].items(), key=lambda item: item[1]["index"])
    return Settings(
        kpts=tuple(record["kpts"].tolist()),
        kshift=tuple(record["kshift"].tolist()),
        elements=tuple(_element_from(*item) for item in elements),
        **{name: record[name] for name in _SETTINGS.split()},
    )
