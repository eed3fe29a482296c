"""The structure in exciting's input.xml."""

from xml.etree import ElementTree

import numpy as np
from ase.units import Bohr

from jlapw.system.sites import constraints_from_fixed

from .checks import check_atom_count, check_structure_count
from .fields import parse_flag, parse_number, parse_vector
from .labels import label_species
from .lattices import Vector
from .moments import FixedSpin, start_from_fields
from .reading import Reading, named_atoms, parse_cell, parse_positions

_MAX_DEPTH = 32  # exciting's own elements nest less than ten deep
_FIXED_SPIN = {"none": 0, "total fsm": 1, "localmt fsm": 2, "both": 3}


def parse_exciting(text: str) -> Reading:
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"the XML is damaged ({error}); correct it there") from error
    _check_depth(root)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # without any namespace
    structures = list(root.iter("structure"))
    check_structure_count(len(structures))
    (structure,) = structures
    crystal = structure.find("crystal")
    vectors = [(vector.text or "").split() for vector in structure.findall("crystal/basevect")]
    if crystal is None or len(vectors) != 3 or _is_true(structure, "molecule"):
        raise ValueError("the cell is missing or left to exciting; give <crystal> three of <basevect>")
    scale = parse_number(crystal.get("scale", "1").strip()) * _vector(crystal, "stretch", "1 1 1")
    cell = parse_cell(vectors, scale[:, None] * Bohr)

    species = list(structure.iter("species"))
    if any(each.find(".//species") is not None for each in species):
        raise ValueError("one <species> is nested in another; close each before the next")
    sites = [atom for each in species for atom in each.iter("atom")]
    kinds = [kind for kind, each in enumerate(species) for _ in each.iter("atom")]
    check_atom_count(len(sites))
    unit = Bohr if _is_true(structure, "cartesian") else None  # Cartesian coordinates are not scaled
    rows = [atom.get("coord", "").split() for atom in sites]
    positions, rounding = parse_positions(rows, unit, cell, vectors)
    names = [_name(each) for each in species]
    atoms = named_atoms([names[kind] for kind in kinds], positions, cell)
    label_species(atoms, kinds, names)

    notes: list[str] = []
    total = None
    fields = np.array([_vector(atom, "bfcmt") for atom in sites])
    if (spin := root.find("groundstate/spin")) is not None:
        fixed = _fixed_spin(spin, sites)
        total = start_from_fields(atoms, fields + _vector(spin, "bfieldc"), fixed, notes)
        if _is_true(spin, "spinsprl"):
            notes.append("the spin spiral is ignored")
    elif fields.any():
        notes.append("bfcmt gives no moments, because <groundstate> has no <spin>")
    if any(parse_number(state.get("chgexs", "0").strip()) for state in root.iter("groundstate")):
        notes.append("the charge chgexs is ignored; give it with --charge or charge=")
    atoms.set_constraint(constraints_from_fixed([_locks(atom) for atom in sites], "cartesian"))
    return Reading(atoms, rounding, notes, total_moment=total)


def _check_depth(root: ElementTree.Element) -> None:
    level = [root]
    for _ in range(_MAX_DEPTH):
        level = [child for element in level for child in element]
    if level:
        raise ValueError(f"the XML is nested more than {_MAX_DEPTH} deep; close each element before the next")


def _fixed_spin(spin: ElementTree.Element, atoms: list[ElementTree.Element]) -> FixedSpin:
    scheme = " ".join(spin.get("fixspin", "none").lower().split())
    if scheme not in _FIXED_SPIN:
        raise ValueError(f'fixspin is {scheme[:40]!r}; write "none", "total FSM", "localmt FSM" or "both"')
    local = [_vector(atom, "mommtfix") if atom.get("mommtfix") else [np.nan] * 3 for atom in atoms]
    return FixedSpin(_FIXED_SPIN[scheme], _vector(spin, "momfix"), np.array(local))


def _is_true(element: ElementTree.Element, name: str) -> bool:
    return parse_flag(element.get(name, "false").strip())


def _vector(element: ElementTree.Element, name: str, default: str = "0 0 0") -> Vector:
    return np.array(parse_vector(element.get(name, default).split()))


def _name(species: ElementTree.Element) -> str:
    file = species.get("speciesfile", "").rpartition("/")[2]
    return file.removesuffix(".xml") or species.get("chemicalSymbol", "")


def _locks(atom: ElementTree.Element) -> list[bool]:
    words = atom.get("lockxyz", "0 0 0").split()
    if len(words) != 3:
        raise ValueError(f"lockxyz has {len(words)} values; give it three of true or false")
    return [parse_flag(word) for word in words]
