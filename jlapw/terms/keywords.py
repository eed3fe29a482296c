"""A model from plain data in eV and angstrom, for the calculator and the commands, and its terms as such data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from ase.units import Bohr, Hartree

from jlapw.runtime.arguments import number
from jlapw.runtime.modules import changed
from jlapw.system.core_hole import CoreHole
from jlapw.system.crystal import Crystal
from jlapw.system.hubbard import Hubbard
from jlapw.system.model import FermiDirac, Gaussian, Model

SMEARINGS: dict[str, Any] = {"fermi-dirac": FermiDirac, "gaussian": Gaussian}
_VOLT_PER_ANGSTROM = Bohr / Hartree
_LARGEST_FIELD = 5.0  # V/angstrom


def field_from(volts_per_angstrom: Any) -> float | None:
    """In hartree/bohr. A field of zero is none, and so keeps the symmetry."""
    if volts_per_angstrom is None:
        return None
    given = number("the electric field (V/angstrom)", volts_per_angstrom, -_LARGEST_FIELD, _LARGEST_FIELD)
    return given * _VOLT_PER_ANGSTROM or None


def core_hole_from(given: Any) -> CoreHole | None:
    """From a dict of the keywords of `CoreHole`. An empty one is no hole."""
    if isinstance(given, CoreHole | None):
        return given
    if not isinstance(given, dict) or not given.keys() <= {"atom", "level", "electrons", "spin"}:
        raise ValueError(
            f'core_hole is {given!r}: give {{"atom": 0, "level": "1s", "electrons": 1.0}}, or a CoreHole.'
        )
    return CoreHole(**given) if given else None


def hubbard_from(symbol: str, given: Any) -> Hubbard:
    """From {"shell": "d", "u": eV, "j": eV, "occupations": an array}, of which the last two are optional."""
    if isinstance(given, Hubbard):
        return given
    required = {"shell", "u"}
    optional = {"j", "occupations"}
    if not isinstance(given, dict) or not required <= given.keys() <= required | optional:
        raise ValueError(
            f'hubbard[{symbol!r}] is {given!r}: give {{"shell": "d", "u": 6.0, "j": 1.0}} in eV, or a Hubbard.'
        )
    u, j = (number(f"{name.upper()} of {symbol} (eV)", given.get(name, 0.0), -27, 27) for name in "uj")
    return Hubbard(given["shell"], u / Hartree, j / Hartree, given.get("occupations"))


def as_keywords(value: Any) -> Any:
    """The inverse of `core_hole_from` and `hubbard_from`. Any other value stays as it is."""
    if isinstance(value, CoreHole):
        return dataclasses.asdict(value) | {"electrons": float(value.electrons)}
    if isinstance(value, Hubbard):
        start = {} if value.occupations is None else {"occupations": value.occupations}
        return {"shell": value.shell, "u": float(value.u) * Hartree, "j": float(value.j) * Hartree} | start
    return value


def build_model(given: dict[str, Any], crystal: Crystal, stored: Model | None = None, *, cure: str) -> Model:
    """The keywords of `Model` over a stored model, or over the defaults. `cure` says how a user adds moments.

    `hubbard`, `core_hole` and `electric_field` are in the forms above. None removes a stored term, or one element's
    U. Unless `spin` is given, moments, a constraint or a hole in one spin turn it on. Other keys are ignored.
    """
    base = stored or Model(spin=any(crystal.moments))
    spin = given.get("spin")
    if spin is False:
        given = {"total_moment": None, "directions": None} | given
    fields = {field.name: getattr(base, field.name) for field in dataclasses.fields(base)}
    fields |= {name: value for name, value in given.items() if name in fields}
    shells = base.hubbard | given.get("hubbard", {})
    fields["hubbard"] = {key: hubbard_from(key, each) for key, each in shells.items() if each is not None}
    fields["core_hole"] = core_hole_from(fields["core_hole"])
    if "electric_field" in given:
        fields["electric_field"] = field_from(given["electric_field"])
    if spin is None:
        is_constrained = fields["total_moment"] is not None or fields["directions"] is not None
        spin = base.spin or is_constrained
        if "core_hole" in given and not any(crystal.moments) and not is_constrained:
            spin = fields["core_hole"] is not None and fields["core_hole"].spin != "both"
    if given.get("axis") is not None and not spin:
        raise ValueError(f"axis is the direction of a magnetisation: {cure}, or leave it out.")
    if "axis" not in given and (not spin or crystal.noncollinear or fields["directions"] is not None):
        fields["axis"] = None  # a stored one has no meaning now
    fields["spin"] = spin
    return Model(**fields)


def starting_from(model: Model, matrices: Mapping[str, Any]) -> Model:
    """The model with these starting matrices for DFT+U, by element or label, and with no others."""
    hubbard = {key: changed(each, occupations=matrices.get(key)) for key, each in model.hubbard.items()}
    return changed(model, hubbard=hubbard)


def same_physics(a: Model, b: Model) -> bool:
    """Starting matrices aside."""
    return bool(eqx.tree_equal(starting_from(a, {}), starting_from(b, {})))


def with_order_of(model: Model, ordered: Model, converged: Mapping[str, Any]) -> Model:
    """A shell that had starting matrices in `ordered`, and has none in `model`, starts from the `converged` ones."""
    if model.hubbard.keys() != ordered.hubbard.keys():
        return model
    starts = {key: each.occupations for key, each in model.hubbard.items()}
    for key, matrices in converged.items():
        old = ordered.hubbard[key]
        if old.occupations is not None and starts[key] is None and model.hubbard[key].shell == old.shell:
            starts[key] = matrices
    return starting_from(model, starts)
