"""Which elements the sites of a CIF hold, and whether they are the compound that it states."""

import re
from collections import Counter

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from ase.units import _amu

from jlapw.atom.elements import HEAVIEST

from .cif_syntax import Block, column
from .fields import ELEMENTS, is_number, parse_element, parse_number
from .lattices import short_distances

Formula = dict[str, float]

_TERM = r"([A-Z][a-z]?)(\d+\.?\d*|\.\d+)?"
_WATER_OR_HYDROXYL = re.compile(r"(O-?[HD]|O[Ww]|W[Aa][Tt]|N[HD][234])(?![A-Za-z])")
_LIGHT_BONDS = 0.7, 1.7  # angstrom; the range of those of H, C, N and O
_CURE = "correct the sites or the space group, or remove the line that is wrong"


def stated_formula(block: Block) -> Formula:
    """Empty if there is none, or if it is not a plain list of elements and amounts."""
    text = "".join(column(block, "_chemical_formula_sum")[:1])
    formula: Formula = {}
    for word in re.sub(r"(?<!\S)\d*[+-]\d*(?!\S)", "", text).split():  # without the charge
        if re.fullmatch(r"[A-Za-z]{1,2}[\d.]*", word) and word.rstrip("0123456789.").capitalize() in ELEMENTS:
            word = word if word.isupper() and not text.isupper() else word.capitalize()
        terms = re.findall(_TERM, word)
        if "".join(map("".join, terms)) != word or any(symbol not in ELEMENTS for symbol, _ in terms):
            return {}
        for symbol, amount in terms:
            formula[ELEMENTS[symbol]] = formula.get(ELEMENTS[symbol], 0) + float(amount or 1)
    return {symbol: amount for symbol, amount in formula.items() if amount}


def isotope_names(block: Block, names: list[str], labels: list[str]) -> list[str]:
    """Refinements often give deuterium the type symbol H. The formula then shows it, with the labels if it has both."""
    elements = re.findall(r"[A-Z][a-z]?", "".join(column(block, "_chemical_formula_sum")[:1]))
    if "D" not in elements:
        return names
    return [
        "D" if "H" not in elements or label.startswith("D") else name for name, label in zip(names, labels)
    ]


def typed_elements(symbol: str, formula: Formula) -> list[str]:
    """What a type symbol may mean. Only one such as CA or HO, which force fields use, is in doubt."""
    letters = re.split(r"[^A-Za-z]", symbol)[0]
    if letters.upper() == "T" or (
        letters.capitalize() in ELEMENTS and not re.fullmatch("[CHNO][A-Z]", letters)
    ):
        return [parse_element(letters)]
    return possible_elements(symbol, formula)


def possible_elements(label: str, formula: Formula) -> list[str]:
    """The likelier first. HO1 may be holmium or the hydrogen of O1, unless the formula has only one."""
    if label.upper().startswith("WAT"):
        return ["O"]
    if re.match(r"T(?![a-z])", label, re.I):
        raise ValueError(f"the label {label[:40]} names no element; add the column _atom_site_type_symbol")
    letters = re.split(r"[^A-Za-z]", label)[0]
    both = [
        ELEMENTS[x] for x in dict.fromkeys([letters[:2].capitalize(), letters[:1].upper()]) if x in ELEMENTS
    ]
    if stated := [symbol for symbol in both if symbol in formula]:
        both = stated
    elif not (both and re.fullmatch(r"[CDHNO][A-Z]{1,2}|[DHO]w", letters)):
        first = parse_element(letters or label)
        both = [first, *(symbol for symbol in both if symbol != first)]
    light = ("H", "C", "N", "O") if letters[:2].isupper() else ("H",)
    return both if both[-1] in light else both[:1]


def settle_elements(atoms: Atoms, labels: list[str], options: list[list[str]]) -> list[str]:
    """A label means its one-letter element if the other could not have so short a bond."""
    if all(len(elements) == 1 for elements in options):
        return []
    distances = short_distances(atoms)
    radii = covalent_radii[atoms.numbers]
    smallest = covalent_radii[[atomic_numbers[elements[-1]] for elements in options]]
    too_close = distances < np.minimum(0.75 * (radii[:, None] + smallest), _LIGHT_BONDS[1])
    changed = {}
    for atom in np.flatnonzero(too_close.any(axis=1) & (distances.min(axis=1) > _LIGHT_BONDS[0])):
        if len(options[atom]) > 1:
            atoms.symbols[atom] = changed[labels[atom]] = options[atom][-1]
    return [
        f"site {label} is read as {symbol}, judged by its bond length" for label, symbol in changed.items()
    ]


def check_overruled_labels(atoms: Atoms, names: list[str], formula: Formula) -> list[str]:
    """The formula may make carbon of Ca1, if a bond is too short for calcium. Else it may lack a letter."""
    spelled = [ELEMENTS.get(name[:2].capitalize(), symbol) for name, symbol in zip(names, atoms.symbols)]
    numbers = np.array([atomic_numbers[symbol] for symbol in spelled])
    # Groups such as NH4 look like the heaviest elements.
    overruled = (numbers != atoms.numbers) & (numbers <= HEAVIEST)
    if not formula or not overruled.any():
        return []
    shortest = 0.85 * (covalent_radii[numbers][:, None] + covalent_radii[atoms.numbers])
    notes = {}
    for atom in np.flatnonzero(overruled & (short_distances(atoms) > shortest).all(axis=1)):
        name = names[atom][:40]
        symbol = atoms.symbols[atom]
        if name.startswith(spelled[atom]):
            raise ValueError(f"site {name} looks like {spelled[atom]}, but the formula has {symbol}; {_CURE}")
        notes[name] = f"site {name} is read as {symbol}, not {spelled[atom]}, by the formula"
    return list(notes.values())


def check_hydrogen(atoms: Atoms, block: Block, formula: Formula) -> list[str]:
    """X-rays hardly see hydrogen, so many files mention it without giving it a site."""
    if "H" in atoms.symbols:
        return []
    attached = any(
        is_number(x) and parse_number(x) > 0 for x in column(block, "_atom_site_attached_hydrogens")
    )
    named = [label for label in column(block, "_atom_site_label") if _WATER_OR_HYDROXYL.match(label)]
    if "H" in formula:
        source = "the formula"
    elif attached:
        source = "_atom_site_attached_hydrogens"
    elif named and not formula:
        source = named[0]
    else:
        return [f"the label {label} suggests hydrogen, but no site holds H" for label in named[:1]]
    raise ValueError(f"{source} implies hydrogen, but no site holds H; add the positions of the H atoms")


def check_formula(atoms: Atoms, formula: Formula) -> None:
    counts = _counts(atoms, formula)
    units = _formula_units(atoms, formula)
    if counts.keys() != formula.keys() or any(
        abs(units * formula[x] / counts[x] - 1) > 0.015 for x in counts
    ):
        stated = " ".join(f"{symbol}{amount:g}" for symbol, amount in formula.items())
        found = " ".join(f"{symbol}{count}" for symbol, count in sorted(counts.items()))
        raise ValueError(f"the formula is {stated}, but the sites give {found}; {_CURE}")


def check_formula_units(atoms: Atoms, block: Block, formula: Formula, has_symmetry: bool) -> list[str]:
    """Z is refused unless something shows that it is wrong and the sites are right."""
    stated = _number(block, "_cell_formula_units_z")
    units = _formula_units(atoms, formula)
    if not stated or np.isclose(units, stated, rtol=0.015):
        return []
    if np.isclose(units, 1) and all((amount / stated).is_integer() for amount in formula.values()):
        return []  # some programs give the whole cell as the formula, and Z of the reduced one
    fault = f"Z is {stated:g}, but the sites give {units:g} times the formula"
    density = atoms.get_masses().sum() * _amu * 1e27 / atoms.get_volume()
    lengths = atoms.cell.lengths()
    angles = atoms.cell.angles()
    rhombohedral = has_symmetry and np.ptp(lengths) + np.ptp(angles) < 1e-3 and abs(angles[0] - 90) > 1e-3
    if (
        np.isclose(density, _number(block, "_exptl_crystal_density_diffrn"), rtol=0.03)
        or (rhombohedral and np.isclose(3 * units, stated))  # Z of the hexagonal cell
        or (not has_symmetry and units > stated)  # a supercell, with every atom listed
    ):
        return [f"{fault}; the sites are used"]
    raise ValueError(f"{fault}; {_CURE}")


def _counts(atoms: Atoms, formula: Formula) -> Counter[str]:
    """The formulas of minerals often leave out hydrogen that has a site."""
    return Counter(symbol for symbol in atoms.symbols if symbol != "H" or "H" in formula)


def _formula_units(atoms: Atoms, formula: Formula) -> float:
    return _counts(atoms, formula).total() / sum(formula.values())


def _number(block: Block, tag: str) -> float:
    word = "".join(column(block, tag)[:1])
    return parse_number(word) if is_number(word) else 0
