"""Symmetry operations from their x,y,z form or from the name of a space group."""

import re
import warnings
from typing import Any

import numpy as np
import spglib

from .fields import parse_coordinate

Operations = tuple[np.ndarray, np.ndarray]  # rotations (n, 3, 3) and translations (n, 3), fractional

_HALL_NUMBERS = range(1, 531)
_STANDARD_CHOICES = ("", "1", "2", "b", "b1", "H", "R")
_RENAMED = {"abm2": "aem2", "aba2": "aea2", "cmca": "cmce", "cmma": "cmme", "ccca": "ccce"}
_TERM = r"(?:[xyz]|[\d./]+)"
_COMPONENT = re.compile(rf"[+-]?{_TERM}(?:[+-]{_TERM})*")


def parse_operations(formulas: list[str]) -> Operations:
    """From formulas such as '-y, x-y, z+1/2'."""
    rotations, translations = np.zeros((len(formulas), 3, 3)), np.zeros((len(formulas), 3))
    for index, formula in enumerate(formulas):
        components = "".join(formula.lower().split()).split(",")
        if len(components) != 3 or not all(map(_COMPONENT.fullmatch, components)):
            raise ValueError(f"bad symmetry operation {formula[:40]!r}; write it like '-y, x-y, z+1/2'")
        for row, component in enumerate(components):
            for term in re.findall(rf"[+-]?{_TERM}", component):
                if term[-1] in "xyz":
                    rotations[index, row, "xyz".index(term[-1])] += -1 if term[0] == "-" else 1
                else:
                    translations[index, row] += parse_coordinate(term)
    return rotations, translations


def fits_cell(operations: Operations, cell: np.ndarray) -> bool:
    """Whether all operations keep lengths and angles, within the rounding of a measured cell."""
    rotations, metric = operations[0], cell @ cell.T
    change = rotations.transpose(0, 2, 1) @ metric @ rotations - metric
    return bool(np.all(np.abs(change) < 5e-3 * np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))))


def look_up_operations(name: str, cell: np.ndarray) -> Operations:
    """From a Hermann-Mauguin symbol, a number or 'Hall: symbol'. The cell decides between choices of axes."""
    settings = [setting for setting in _database("get_spacegroup_type") if _is_named(setting, name)]
    if not settings:
        raise ValueError(f"unknown space group {name[:40]!r}; correct it or list the symmetry operations")
    fitting: dict[str, tuple[str, Operations]] = {}
    for setting in settings:
        (table,) = _database("get_symmetry_from_database", [setting.hall_number])
        operations = table["rotations"], table["translations"]
        if fits_cell(operations, cell):
            fitting.setdefault(setting.hall_symbol, (setting.choice, operations))
    if not fitting:
        raise ValueError(f"space group {name!r} does not fit the cell; correct one of them")
    choices = dict(fitting.values())
    # A symbol that several orientations share means the standard one; for monoclinic groups, unique axis b.
    choices = {key: choices[key] for key in choices if key in (*_STANDARD_CHOICES, "b2", "b3")} or choices
    if len(choices) > 1:
        options = " or ".join(f"'{name}:{choice}'" for choice in choices)
        raise ValueError(
            f"space group {name!r} has several settings; write {options}, or list its operations"
        )
    return next(iter(choices.values()))


def _database(function: str, hall_numbers: Any = _HALL_NUMBERS) -> list[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # spglib announces a change to its error handling
        return [getattr(spglib, function)(number) for number in hall_numbers]


def _is_named(setting: Any, name: str) -> bool:
    if name.startswith("Hall:"):
        return name.lower().split()[1:] == setting.hall_symbol.lower().split()
    symbol, _, choice = _compact(name).partition(":")
    if choice and choice != setting.choice.lower() and choice != setting.choice[:1]:
        return False
    if symbol.isdigit():
        return int(symbol) == setting.number and setting.choice in _STANDARD_CHOICES
    spellings = [setting.international_full, setting.international.split("=")[-1]]
    if 3 <= setting.number <= 15:
        spellings.append(setting.international_full.replace(" 1", ""))
    if setting.number >= 200:
        spellings += [spelling.replace("-3", "3") for spelling in spellings]
    return _RENAMED.get(symbol, symbol) in map(_compact, spellings)


def _compact(symbol: str) -> str:
    """Lower case without spacing; the trailing S, Z, H or R of the ICSD becomes a setting."""
    settings = {"s": ":1", "z": ":2", "h": ":h", "r": ":r"}
    symbol = re.sub(r" ([szhr])$", lambda suffix: settings[suffix[1]], re.sub(r": *", ":", symbol.lower()))
    return re.sub(r"[\s_]", "", symbol)
