"""Which elements the sites of a CIF hold, and whether they are the compound that it states."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from ase.units import _amu

from jlapw.atom.elements import HEAVIEST

from .cif_symmetry import magnetic_operations
from .cif_syntax import Block, column, first_value
from .fields import ELEMENTS, is_number, parse_element, parse_number
from .lattices import short_distances
from .masses import set_named_isotopes

Formula = dict[str, float]

_TERM = r"([A-Z][a-z]?)(\d+\.?\d*|\.\d+)?"
_WATER_OR_HYDROXYL = re.compile(r"(O-?[HD]|O[Ww]|W[Aa][Tt]|N[HD][234])(?![A-Za-z])")
_LIGHT_BONDS = 0.7, 1.7  # angstrom; the range of those of H, C, N and O
_CURE = "correct the sites or the space group, or remove the line that is wrong"

# Type symbols that stand for a group of atoms, such as OH or CO3, whose positions the file may lack.
_CHARGE = r"(?:\d?[+-]+|[+-]\d)?"
_HYDRIDES = (
    re.compile(rf"(?P<atom>[BCNOPS]|Al|Si)-?[HD](?P<count>\d?){_CHARGE}", re.I),
    re.compile(rf"[HD](?P<count>[2-4])(?P<atom>[CNOS])\d*{_CHARGE}", re.I),
)
_POLYATOMIC = re.compile(
    rf"(?:CN|NC|NO|SCN|NCS|OCN|NCO|CNO|[A-Z][a-z]?(?:O[2-4]|F[346])|(?:[A-Z][a-z]?\d*){{3,}}|(?:[A-Z][a-z]?\d+){{2}})"
    rf"{_CHARGE}"
)
_BOND = 0.85  # angstrom; how far beyond an atom's covalent radius its hydrogen may lie


class Site(NamedTuple):
    label: str
    symbol: str  # empty if the file has none
    coordinates: list[str]


def set_elements(atoms: Atoms, sites: Sequence[Site], block: Block, has_symmetry: bool) -> list[str]:
    """Also the isotopes. A type symbol outranks the formula, which only tells what a label means."""
    formula = _stated_formula(block)
    groups = [_group_centre(site.symbol, formula) for site in sites]
    options = [[group[0]] if group else _site_elements(site, formula) for site, group in zip(sites, groups)]
    names = [site.symbol or site.label for site in sites]
    labels = [site.label for site in sites]
    atoms.set_chemical_symbols([elements[0] for elements in options])
    notes = _settle_elements(atoms, labels, options)
    notes += _check_overruled_labels(atoms, names, formula)
    _check_groups(atoms, names, [group[1] if group else 0 for group in groups])
    set_named_isotopes(atoms, _isotope_names(block, names, labels))
    if any(re.match(r"T(?![A-Za-z])", name) for name in names):  # zeolites name their Si and Al sites so
        notes.append("the type symbol T is read as tritium")
    notes += _check_hydrogen(atoms, block, formula)
    if formula:
        notes += _check_formula(atoms, block, formula, has_symmetry)
    return notes


def _stated_formula(block: Block) -> Formula:
    """Empty if there is none, or if it is not a plain list of elements and amounts."""
    text = first_value(block, "_chemical_formula_sum")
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


def _isotope_names(block: Block, names: list[str], labels: list[str]) -> list[str]:
    """Refinements often give deuterium the type symbol H. The formula then shows it, with the labels if it has both."""
    elements = re.findall(r"[A-Z][a-z]?", first_value(block, "_chemical_formula_sum"))
    if "D" not in elements:
        return names
    only_deuterium = "H" not in elements
    return ["D" if only_deuterium or label.startswith("D") else name for name, label in zip(names, labels)]


def _site_elements(site: Site, formula: Formula) -> list[str]:
    """What a site may hold. Of type symbols, only one such as CA or HO, which force fields use, is in doubt."""
    letters = re.split(r"[^A-Za-z]", site.symbol)[0]
    is_clear = letters.capitalize() in ELEMENTS and not re.fullmatch("[CHNO][A-Z]", letters)
    if is_clear or letters.upper() == "T":
        return [parse_element(letters)]
    return _possible_elements(site.symbol or site.label, formula)


def _possible_elements(label: str, formula: Formula) -> list[str]:
    """The likelier first. HO1 may be holmium or the hydrogen of O1, unless the formula has only one."""
    if label.upper().startswith("WAT"):
        return ["O"]
    if re.match(r"T(?![a-z])", label, re.I):
        raise ValueError(f"the label {label[:40]} names no element; add the column _atom_site_type_symbol")
    letters = re.split(r"[^A-Za-z]", label)[0]
    spellings = dict.fromkeys([letters[:2].capitalize(), letters[:1].upper()])
    both = [ELEMENTS[spelling] for spelling in spellings if spelling in ELEMENTS]
    if stated := [symbol for symbol in both if symbol in formula]:
        both = stated
    elif not (both and re.fullmatch(r"[CDHNO][A-Z]{1,2}|[DHO]w", letters)):
        first = parse_element(letters or label)
        both = [first, *(symbol for symbol in both if symbol != first)]
    light = ("H", "C", "N", "O") if letters[:2].isupper() else ("H",)
    return both if both[-1] in light else both[:1]


def _settle_elements(atoms: Atoms, labels: list[str], options: list[list[str]]) -> list[str]:
    """A label means its one-letter element if the other could not have so short a bond."""
    if all(len(elements) == 1 for elements in options):
        return []
    distances = short_distances(atoms)
    radii = covalent_radii[atoms.numbers]
    smallest = covalent_radii[[atomic_numbers[elements[-1]] for elements in options]]
    too_close = distances < np.minimum(0.75 * (radii[:, None] + smallest), _LIGHT_BONDS[1])
    notes = {}
    for atom in np.flatnonzero(too_close.any(axis=1) & (distances.min(axis=1) > _LIGHT_BONDS[0])):
        if len(options[atom]) > 1:
            atoms.symbols[atom] = symbol = options[atom][-1]
            notes[labels[atom]] = f"site {labels[atom]} is read as {symbol}, judged by its bond length"
    return list(notes.values())


def _check_overruled_labels(atoms: Atoms, names: list[str], formula: Formula) -> list[str]:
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


def _check_hydrogen(atoms: Atoms, block: Block, formula: Formula) -> list[str]:
    """X-rays hardly see hydrogen, so many files mention it without giving it a site."""
    if "H" in atoms.symbols:
        return []
    attached = any(_number(word) > 0 for word in column(block, "_atom_site_attached_hydrogens"))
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


def _formula_units(atoms: Atoms, formula: Formula) -> float:
    """How often the cell holds the formula. Refuses sites that give another compound."""
    # The formulas of minerals often leave out hydrogen that has a site.
    counts = Counter(symbol for symbol in atoms.symbols if symbol != "H" or "H" in formula)
    units = counts.total() / sum(formula.values())
    same_elements = counts.keys() == formula.keys()
    if not same_elements or any(abs(units * formula[x] / counts[x] - 1) > 0.015 for x in counts):
        stated = " ".join(f"{symbol}{amount:g}" for symbol, amount in formula.items())
        found = " ".join(f"{symbol}{count}" for symbol, count in sorted(counts.items()))
        raise ValueError(f"the formula is {stated}, but the sites give {found}; {_CURE}")
    return units


def _check_formula(atoms: Atoms, block: Block, formula: Formula, has_symmetry: bool) -> list[str]:
    """The sites must give the formula Z times, unless something shows that Z is wrong and the sites are right."""
    units = _formula_units(atoms, formula)
    stated = _number(first_value(block, "_cell_formula_units_z"))
    # In a magnetic CIF, Z often refers to the parent cell.
    if not stated or np.isclose(units, stated, rtol=0.015) or magnetic_operations(block):
        return []
    if np.isclose(units, 1) and all((amount / stated).is_integer() for amount in formula.values()):
        return []  # some programs give the whole cell as the formula, and Z of the reduced one
    fault = f"Z is {stated:g}, but the sites give {units:g} times the formula"
    density = atoms.get_masses().sum() * _amu * 1e27 / atoms.get_volume()  # g/cm^3
    lengths = atoms.cell.lengths()
    angles = atoms.cell.angles()
    rhombohedral = has_symmetry and np.ptp(lengths) + np.ptp(angles) < 1e-3 and abs(angles[0] - 90) > 1e-3
    stated_density = _number(first_value(block, "_exptl_crystal_density_diffrn"))
    z_is_hexagonal = rhombohedral and np.isclose(3 * units, stated)
    is_supercell = not has_symmetry and units > stated  # with every atom listed
    if np.isclose(density, stated_density, rtol=0.03) or z_is_hexagonal or is_supercell:
        return [f"{fault}; the sites are used"]
    raise ValueError(f"{fault}; {_CURE}")


def _number(word: str) -> float:
    return parse_number(word) if is_number(word) else 0


def _group_centre(symbol: str, formula: Formula) -> tuple[str, int] | None:
    """For a type symbol such as NH4: the element on the site, and its hydrogens. Refuses other groups.

    The formula tells cobalt, written CO3, from carbonate.
    """
    text = re.sub(r"[\s()\[\]]", "", symbol)[:40]
    if re.match(r"wat", text, re.I):
        return "O", 2
    if single := re.fullmatch(rf"([A-Za-z]{{1,2}})\d*{_CHARGE}", text):
        element = ELEMENTS.get(single[1].capitalize())
        is_group = re.match(r"(CO3|PO4|[CN]D3)(?!\+)|ND4", text) and element not in formula
        if element and atomic_numbers[element] <= HEAVIEST and not is_group:
            return None
    for pattern in _HYDRIDES:
        if match := pattern.fullmatch(text):
            numbered = text[:2].upper() in ("OH", "OD") and match["count"] != "2"  # OH3 is the third hydroxyl
            return match["atom"].capitalize(), 1 if numbered else int(match["count"] or 1)
    if _POLYATOMIC.fullmatch(text) and set(re.findall(r"[A-Z][a-z]?", text)) <= ELEMENTS.keys():
        has_hydrogen = re.search(r"[HD](?![a-z])", text)
        lacking = "hydrogen too" if has_hydrogen else "with its element as the type symbol"
        raise ValueError(f"the type symbol {text} is a group of atoms; give each atom a site, {lacking}")
    return None


def _check_groups(atoms: Atoms, names: list[str], hydrogens: Sequence[int]) -> None:
    """A group's site may be just its central atom, if the hydrogens have sites of their own.

    The label H2O is water if it is bonded to nothing, and else the hydrogen of O2.
    """
    waters = [bool(re.match(r"[HD][23]O", name)) for name in names] & (atoms.numbers == 1)
    if not (any(hydrogens) or waters.any()):
        return
    distances = short_distances(atoms)
    bonded = distances < covalent_radii[atoms.numbers][:, None] + _BOND
    found = (bonded & (atoms.numbers == 1)).sum(axis=1)
    for atom in np.flatnonzero((found < hydrogens) | (waters & ~bonded.any(axis=0))):
        raise ValueError(
            f"{names[atom][:40]} implies hydrogen atoms that have no site; add the positions of the H atoms"
        )
