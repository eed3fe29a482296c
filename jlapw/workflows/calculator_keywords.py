"""The keywords of the ASE calculator: their checks, ASE's forms of `kpts`, and plain data for trajectories."""

import dataclasses
from typing import Any

import ase
import numpy as np
from ase.calculators.calculator import kpts2kpts, kpts2sizeandoffsets
from ase.units import Hartree

from jlapw.basis.settings import BASIS_KEYWORDS
from jlapw.cycle.solver import Solver
from jlapw.io.occupation_matrices import matrices_from, split_complex
from jlapw.io.readers.moments import fixed_total_moment
from jlapw.io.storage.inputs import model_from, model_record, solver_from, solver_record
from jlapw.io.storage.record import Refused
from jlapw.numerics.advice import suggestion
from jlapw.runtime.arguments import number
from jlapw.system.crystal import Crystal
from jlapw.system.hubbard import Hubbard
from jlapw.system.model import FermiDirac, Model, Smearing
from jlapw.terms.keywords import SMEARINGS, as_keywords, build_model, core_hole_from, field_from, hubbard_from

Keywords = dict[str, Any]
_TERMS = "axis", "hubbard", "dipole_correction", "electric_field", "total_moment", "directions", "terms"
_TERMS_AND_HOLE = *_TERMS, "core_hole"
_OWN = (
    "xc",
    "relativity",
    "spin",
    "smearing",
    *_TERMS_AND_HOLE,
    "model",
    "solver",
    "charge",
    "nuclear_charges",
)
_IN_EVERY_TRAJECTORY = {"xc", "relativity", "spin", "smearing"}


def check(keywords: Keywords) -> None:
    for name in keywords.keys() - {*_OWN, *BASIS_KEYWORDS}:
        hint = suggestion(name, _OWN + BASIS_KEYWORDS, f"It takes {', '.join(_OWN + BASIS_KEYWORDS)}.")
        raise TypeError(f"JLAPW has no keyword {name!r}. {hint}")
    _hubbard(keywords.get("hubbard"))
    core_hole_from(keywords.get("core_hole"))
    field_from(keywords.get("electric_field"))
    if keywords.get("charge") is not None:
        number("charge", keywords["charge"], -1e4, 1e4)
    if isinstance(keywords.get("solver"), dict):
        _require_solver_names(keywords["solver"])
    if isinstance(model := keywords.get("model"), dict) and not model_record(Model()).keys() <= model.keys():
        raise ValueError(f"model is {model!r}: give a Model, or give its parts as keywords, as in xc=.")


def _require_solver_names(given: Keywords) -> None:
    """The whole record of a solver, from a trajectory, may hold options of another release."""
    names = [field.name for field in dataclasses.fields(Solver)]
    if not {"eigensolver", "mixer", "batch"} <= given.keys():
        for name in given.keys() - set(names):
            hint = suggestion(name, names, f"It takes {', '.join(names)}.")
            raise ValueError(f"solver has no option {name!r}. {hint}")


def _smearing_from(keywords: Keywords) -> Smearing:
    """{"name": ..., "width": ...} is in eV, but older trajectories hold the same two keys in hartree.

    Those have the width first, and come with xc, relativity and spin. With one of these two marks alone, the unit
    cannot be known.
    """
    given = keywords["smearing"]
    widths = given.keys() - {"name"}
    known = len(widths) == 1 and widths <= {"width", "width_ev", "width_hartree"}
    if not known or str(given.get("name")) not in SMEARINGS:
        raise ValueError(
            f'smearing is {given!r}: give {{"name": "fermi-dirac", "width": 0.1}} in eV, or the name "gaussian".'
        )
    key = widths.pop()
    marks = [next(iter(given)) == "width", keywords.keys() >= _IN_EVERY_TRAJECTORY]
    if key == "width" and any(marks) and not all(marks):
        raise ValueError(
            f"smearing is {given!r}, which may be in eV or, from an older trajectory, in hartree: "
            'write "width_ev" or "width_hartree" for "width".'
        )
    unit = 1.0 if key == "width_hartree" or (key == "width" and all(marks)) else Hartree
    return SMEARINGS[given["name"]](number(f"the smearing's {key}", given[key], 1e-12, 1e3) / unit)


def unambiguous(keywords: Keywords) -> Keywords:
    """A smearing dictionary becomes an object, since its unit follows from the keywords that come with it."""
    is_dictionary = isinstance(keywords.get("smearing"), dict)
    return keywords | ({"smearing": _smearing_from(keywords)} if is_dictionary else {})


def comparable(value: Any) -> Any:
    """A copy that `==` can compare, and that stays as it is when the user's dictionary or array changes."""
    if isinstance(value, dict):
        return {name: comparable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [comparable(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "shape") else value


def _hubbard(given: Any) -> dict[str, Hubbard]:
    if not isinstance(given, dict | None):
        raise ValueError(f'hubbard is {given!r}: give a dict such as {{"Ni": {{"shell": "d", "u": 6.0}}}}.')
    hubbard = {}
    for symbol, each in (given or {}).items():
        if isinstance(each, dict) and each.get("occupations") is not None:
            each = each | {"occupations": matrices_from(each["occupations"], symbol)}
        hubbard[symbol] = hubbard_from(symbol, each)
    return hubbard


def is_path(kpts: Any) -> bool:
    """Whether `kpts` names single points, for bands in the potential of a mesh."""
    if isinstance(kpts, dict):
        return bool({"path", "kpts"} & kpts.keys())
    return hasattr(kpts, "kpts") or np.ndim(kpts) == 2


def path_points(kpts: Any, atoms: ase.Atoms) -> np.ndarray:
    return np.array(kpts2kpts(kpts, atoms).kpts, float)


def basis_keywords(given: Keywords, atoms: ase.Atoms) -> Keywords:
    """A dictionary or a density in `kpts` has ASE's meaning: a Monkhorst-Pack mesh, unless it says gamma=True."""
    keywords = {name: value for name, value in given.items() if name not in _OWN}
    kpts = keywords.get("kpts")
    if not isinstance(kpts, dict | float):
        return keywords
    if "kshift" in keywords:
        raise ValueError("kpts as a dictionary or a density sets the shift itself: leave kshift out.")
    size, offsets = kpts2sizeandoffsets(atoms=atoms, **kpts if isinstance(kpts, dict) else {"density": kpts})
    size = np.array(size, int)
    return keywords | {"kpts": tuple(size), "kshift": tuple(np.round((1 - size) / 2 + size * offsets, 9) % 1)}


def _model_from(record: Keywords) -> Model:
    try:
        return model_from(record, None)
    except Refused as error:
        raise ValueError(
            f"These parameters hold no code, and the model {error} Here, give it as model=."
        ) from None


def _functional(xc: Any) -> Any:
    return _model_from(model_record(Model()) | {"xc": xc}).xc if isinstance(xc, dict) else xc


def _total_moment(given: Keywords, atoms: ase.Atoms | None) -> Any:
    """That of the atoms' file, unless a keyword gives one or turns the spin off."""
    if (moment := given.get("total_moment")) is not None:
        return None if isinstance(moment, str) and moment == "free" else moment
    if atoms is None:
        return None
    is_magnetic = atoms.get_initial_magnetic_moments().any() if given["spin"] is None else given["spin"]
    return fixed_total_moment(atoms) if is_magnetic else None


def _is_given(name: str, value: Any) -> bool:
    if name == "total_moment":
        return value is not None and not isinstance(value, str)
    return bool(value if name in ("terms", "core_hole") else np.any(value))


def _terms(given: Any) -> Any:
    if isinstance(given, list | tuple) and any(isinstance(term, str) for term in given):
        raise ValueError(
            f"These parameters hold no code, but name the terms {given}: give instances, as terms=."
        )
    return given or ()


def model_for(given: Keywords, crystal: Crystal, atoms: ase.Atoms | None = None) -> Model:
    if (model := given.get("model")) is not None:
        if ignored := [name for name in _TERMS_AND_HOLE if _is_given(name, given.get(name))]:
            raise ValueError(f"model replaces {ignored[0]}: give it to the Model, or leave model out.")
        return _model_from(model) if isinstance(model, dict) else model
    smearing = unambiguous(given)["smearing"]
    keywords = given | {
        "xc": _functional(given["xc"]),
        "smearing": smearing if isinstance(smearing, Smearing) else FermiDirac(smearing / Hartree),
        "hubbard": _hubbard(given.get("hubbard")),
        "total_moment": _total_moment(given, atoms),
        "terms": _terms(given.get("terms")),
    }
    return build_model(keywords, crystal, cure="set initial magnetic moments")


def solver_for(given: Keywords) -> Solver | None:
    solver = given.get("solver")
    return solver_from(solver) if isinstance(solver, dict) else solver


def _plain(value: Any) -> Any:
    value = as_keywords(value)
    if (isinstance(value, list) or hasattr(value, "shape")) and np.iscomplexobj(value):
        value = split_complex(value)
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    return np.asarray(value).tolist() if hasattr(value, "shape") else value


def as_plain_data(name: str, value: Any) -> Any:
    """What JSON can hold, and the calculator takes back. An object of the user's own becomes its text."""
    if name == "terms":
        return [term if isinstance(term, str) else type(term).__name__ for term in value or ()]
    try:
        if isinstance(value, Model):
            return _plain(model_record(value))
        if isinstance(value, Solver):
            return solver_record(value)
        if isinstance(value, Smearing):
            record = model_record(Model(smearing=value))["smearing"]
            return {"name": record["name"], "width_hartree": record["width"]}
        if callable(value):
            return _plain(model_record(Model(**{name: value}))[name])
    except TypeError:
        return repr(value)
    return {"kpts": value.kpts.tolist()} if hasattr(value, "kpts") else _plain(value)
