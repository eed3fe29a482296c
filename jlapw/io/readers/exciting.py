"""The structure in exciting's input.xml."""

from xml.etree import ElementTree

import numpy as np
from ase import Atoms
from ase.units import Bohr
from jaxtyping import Float

from jlapw.system.sites import constraints_from_fixed

from .checks import check_cell
from .fields import parse_coordinate, parse_element, parse_logical, parse_number, parse_vector
from .fixed_moments import FixedSpin, start_from_fields
from .labels import label_species
from .limits import check_atom_count, check_structure_count
from .masses import set_named_isotopes
from .reading import Reading
from .rounding import Rounding, position_errors, vector_errors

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
    if crystal is None or len(vectors) != 3 or _is_true(structure.get("molecule", "false")):
        raise ValueError("the cell is missing or left to exciting; give <crystal> three of <basevect>")
    scale = parse_number(crystal.get("scale", "1").strip()) * _vector(crystal, "stretch", "1 1 1")
    cell = np.array([parse_vector(words) for words in vectors]) * scale[:, None] * Bohr
    check_cell(cell)

    species = list(structure.iter("species"))
    if any(each.find(".//species") is not None for each in species):
        raise ValueError("one <species> is nested in another; close each before the next")
    sites = [(kind, atom) for kind, each in enumerate(species) for atom in each.iter("atom")]
    check_atom_count(len(sites))
    fractional = not _is_true(structure.get("cartesian", "false"))
    axes = cell if fractional else Bohr * np.eye(3)  # Cartesian coordinates are not scaled
    rows = [atom.get("coord", "").split() for _, atom in sites]
    coordinates = [parse_vector(words, parse_coordinate if fractional else parse_number) for words in rows]
    kinds = [kind for kind, _ in sites]
    names = {kind: _name(species[kind]) for kind in kinds}
    atoms = Atoms([parse_element(names[kind]) for kind in kinds], coordinates @ axes, cell=cell, pbc=True)
    set_named_isotopes(atoms, [names[kind] for kind in kinds])
    label_species(atoms, kinds, names)

    notes: list[str] = []
    total = None
    fields = np.array([_vector(atom, "bfcmt") for _, atom in sites])
    if (spin := root.find("groundstate/spin")) is not None:
        fixed = _fixed_spin(spin, [atom for _, atom in sites])
        total = start_from_fields(atoms, fields + _vector(spin, "bfieldc"), fixed, notes)
        if _is_true(spin.get("spinsprl", "false")):
            notes.append("the spin spiral is ignored")
    elif fields.any():
        notes.append("bfcmt gives no moments, because <groundstate> has no <spin>")
    if any(parse_number(state.get("chgexs", "0").strip()) for state in root.iter("groundstate")):
        notes.append("the charge chgexs is ignored; give it with --charge or charge=")
    atoms.set_constraint(constraints_from_fixed([_locks(atom) for _, atom in sites], "cartesian"))
    rounding = Rounding(vector_errors(vectors, cell), position_errors(rows, axes, cell, fractional))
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


def _is_true(word: str) -> bool:
    return word.strip() != "0" and (word.strip() == "1" or parse_logical(word.strip()))


def _vector(element: ElementTree.Element, name: str, default: str = "0 0 0") -> Float[np.ndarray, "3"]:
    return np.array(parse_vector(element.get(name, default).split()))


def _name(species: ElementTree.Element) -> str:
    file = species.get("speciesfile", "").rpartition("/")[2]
    return file.removesuffix(".xml") or species.get("chemicalSymbol", "")


def _locks(atom: ElementTree.Element) -> list[bool]:
    words = atom.get("lockxyz", "0 0 0").split()
    if len(words) != 3:
        raise ValueError(f"lockxyz has {len(words)} values; give it three of true or false")
    return [_is_true(word) for word in words]
