"""Terms of the model from eV and angstrom, for the calculator and the commands."""

from typing import Any

from ase.units import Bohr, Hartree

from jlapw.io.occupation_matrices import matrices_from
from jlapw.runtime.arguments import number
from jlapw.system.core_hole import CoreHole
from jlapw.system.hubbard import Hubbard

_VOLT_PER_ANGSTROM = Bohr / Hartree
_LARGEST_FIELD = 5.0  # V/angstrom


def field_from(volts_per_angstrom: Any, name: str) -> float | None:
    """In hartree/bohr. A field of zero is none, and so keeps the symmetry."""
    if volts_per_angstrom is None:
        return None
    given = number(f"{name} (V/angstrom)", volts_per_angstrom, -_LARGEST_FIELD, _LARGEST_FIELD)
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
    """From {"shell": "d", "u": eV, "j": eV, "occupations": matrices}, of which the last two are optional."""
    if isinstance(given, Hubbard):
        return given
    required = {"shell", "u"}
    optional = {"j", "occupations"}
    if not isinstance(given, dict) or not required <= given.keys() <= required | optional:
        raise ValueError(
            f'hubbard[{symbol!r}] is {given!r}: give {{"shell": "d", "u": 6.0, "j": 1.0}} in eV, or a Hubbard.'
        )
    u, j = (number(f"{name.upper()} of {symbol} (eV)", given.get(name, 0.0), -27, 27) for name in "uj")
    start = given.get("occupations")
    matrices = None if start is None else matrices_from(start, symbol)
    return Hubbard(given["shell"], u / Hartree, j / Hartree, matrices)
