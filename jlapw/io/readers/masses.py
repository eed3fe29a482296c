"""Isotopes: hydrogen that is named D or T, and masses that a file states."""

import re
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers

from .fields import is_number, parse_number, printed_decimals

HYDROGEN_ISOTOPES = {"D": 2.01410178, "T": 3.01604928}  # amu
_MASS_EXCESS = -0.11, 0.08  # amu; how far the mass of a long-lived nuclide lies from its mass number


def set_masses(atoms: Atoms, masses: Sequence[float | None]) -> None:
    """None leaves an atom's mass as it is. With no isotope at all, the atoms get no array of masses."""
    if any(masses):
        atoms.set_masses([mass or known for mass, known in zip(masses, atoms.get_masses())])


def named_mass(name: str, symbol: str) -> float | None:
    named = symbol == "H" and re.match(r"(?:d[a-z]?|t|deuterium|tritium)(?![a-z])", name, re.I)
    return HYDROGEN_ISOTOPES[name[0].upper()] if named else None


def set_named_isotopes(atoms: Atoms, names: Sequence[str]) -> None:
    set_masses(atoms, [named_mass(name, symbol) for name, symbol in zip(names, atoms.symbols)])


def is_standard_mass(word: str, symbol: str) -> bool:
    """Whether it is the element's atomic weight: rounded, cut off, or from another year's table."""
    if not is_number(word):
        return False
    standard = atomic_masses[atomic_numbers[symbol]]
    unit = 10.0 ** -max(printed_decimals(word, padding=False), 0)
    shortfall = standard - parse_number(word)
    cut_off = 0 < shortfall < unit and (unit < 1 or symbol not in ("Li", "B"))  # 6 and 10 mean isotopes
    return bool(cut_off or abs(shortfall) <= max(unit / 2, 1e-3 * standard))


def stated_mass(word: str, symbol: str, notes: list[str]) -> float | None:
    """For a code that ignores masses in most runs, so that many are dummies: only that of an isotope counts."""
    if not is_number(word) or (mass := parse_number(word)) < 1.1 or is_standard_mass(word, symbol):
        return None
    standard = atomic_masses[atomic_numbers[symbol]]
    if symbol == "H":
        mass = next((exact for exact in HYDROGEN_ISOTOPES.values() if abs(mass - exact) < 0.02), mass)
    of_another_element = not mass.is_integer() and np.abs(atomic_masses - mass).min() < 1e-3
    nearby = abs(mass - standard) < min(2.1 + 0.15 * standard, 9)
    if nearby and _MASS_EXCESS[0] < mass - round(mass) < _MASS_EXCESS[1] and not of_another_element:
        notes.append(f"the mass {word} makes {symbol} the isotope {symbol}-{round(mass)}")
        return mass
    notes.append(f"the mass {word[:40]} is that of no isotope of {symbol}, so {standard:g} is used")
    return None


def check_masses(atoms: Atoms) -> list[str]:
    """For an array of masses that ASE has read."""
    masses = atoms.get_masses()
    if masses.ndim > 1 or masses.dtype.kind not in "iuf" or not np.isfinite(masses).all():
        raise ValueError("a mass is not one finite number; correct or remove the masses")
    if (masses > 0).all():
        return []
    atoms.set_masses(np.where(masses > 0, masses, atomic_masses[atoms.numbers]))
    return ["masses that are not positive are replaced by the standard ones"]
