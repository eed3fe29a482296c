"""The structure in ABINIT's input."""

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr
from jaxtyping import Float

from .checks import check_atom_count, check_cell, checked_cell
from .fields import parse_coordinate, parse_count, parse_element, parse_number
from .labels import label_species
from .lattices import Matrix, rhombohedron
from .moments import with_total
from .reading import Reading
from .rounding import rounding_of_values

_UNITS = {r"bohrs?|au": Bohr, r"ang(s|str\w*)?": 1.0, "nm": 10.0}  # in angstrom
_READ = "acell|rprim|angdeg|scalecart|natom|ntypat|typat|znucl|xred|xcart|xangst|spinat|nsppol|nspden"
_BUILDERS = "structure", "xyzfile", "include", "nobj", "vacnum", "supercell_latt", "mixalch"
_IGNORED = "charge", "cellcharge", "natfix", "natfixx", "natfixy", "natfixz"
_FREE_MOMENT = -99.99


class _Variables(dict[str, list[str]]):
    """The words after each name. Lines mean nothing, and a unit ends the values."""

    def __init__(self, text: str) -> None:
        self.units: dict[str, float] = {}
        name = ""
        text = re.sub(r'"[^"\n]*"|[#!].*|=', " ", text.lower())
        # A comma between two whole numbers is a decimal one, and is left to be refused.
        for word in re.findall(r"(?<!\S)[+-]?\d+,\d+(?![^\s])|[^\s,]+", text):
            if units := [size for pattern, size in _UNITS.items() if re.fullmatch(pattern, word)]:
                self.units[name] = units[0]
            elif word[0].isalpha() and not word.startswith("sqrt("):
                if word in self and re.fullmatch(_READ, word):
                    raise ValueError(f"{word} is given twice; remove one")
                name = word
                self[name] = []
            else:
                self.setdefault(name, []).append(word)

    def words(self, name: str, count: int, default: str = "") -> list[str]:
        """3*0.5 repeats a value, and *0.5 fills the rest."""
        words: list[str] = []
        for word in self.get(name, default.split()):
            times, star, value = word.rpartition("*")
            words += [value] * min(parse_count(times) if times else count if star else 1, count - len(words))
        if len(words) < count:
            raise ValueError(f"{name} needs {count} values and has {len(words)}; complete it")
        return words

    def numbers(self, name: str, count: int, default: str = "") -> Float[np.ndarray, " value"]:
        return np.array([_number(word, name == "xred") for word in self.words(name, count, default)])

    def whole(self, name: str, default: int) -> int:
        return parse_count(self.words(name, 1, str(default))[0])


def _number(word: str, fractional: bool) -> float:
    if root := re.fullmatch(r"([+-]?)sqrt\(([^-].*)\)", word):
        return float(root[1] + "1") * _number(root[2], False) ** 0.5
    top, slash, bottom = word.partition("/")
    if slash and parse_number(bottom):
        return parse_number(top) / parse_number(bottom)
    return parse_coordinate(word) if fractional else parse_number(word)


def _cell(given: _Variables) -> Matrix:
    angles = given.numbers("angdeg", 3, "3*90")
    axes = checked_cell([1.0] * 3, angles.tolist())
    if "rprim" in given:
        axes = given.numbers("rprim", 9).reshape(3, 3)
    elif np.ptp(angles) == 0 and angles[0] != 90:  # the threefold axis is along z
        axes = rhombohedron(np.cos(np.radians(angles[0])), azimuth=0)
    lengths = given.numbers("acell", 3, "3*1") * given.units.get("acell", Bohr)
    return lengths[:, None] * axes * given.numbers("scalecart", 3, "3*1")


def parse_abinit(text: str) -> Reading:
    given = _Variables(text)
    count = given.whole("natom", 1)
    check_atom_count(count)
    for name in given:
        if given.whole("ndtset", 0) and re.fullmatch(rf"({_READ})[\d:+*?]+", name):
            raise ValueError(f"{name} gives a dataset a structure of its own; save one without datasets")
        if name in _BUILDERS or (name == "natrd" and given.whole(name, count) != count):
            raise ValueError(
                f"ABINIT builds this structure by {name}; give its cell and all its atoms instead"
            )
    cell = _cell(given)
    check_cell(cell)
    kinds = [parse_count(word) - 1 for word in given.words("typat", count, "1" * (count == 1))]
    if not 0 <= min(kinds) <= max(kinds) < min(given.whole("ntypat", 1), 1000):
        raise ValueError("typat names a type that is absent; correct it or ntypat")
    symbols = [parse_element(f"{z:g}") for z in given.numbers("znucl", max(kinds) + 1)]
    name, *others = [name for name in ("xred", "xcart", "xangst") if name in given] or ["xred"]
    if others:
        raise ValueError(f"both {name} and {others[0]} give the positions; remove one")
    axes = cell if name == "xred" else given.units.get(name, Bohr if name == "xcart" else 1.0) * np.eye(3)
    positions = given.numbers(name, 3 * count, "3*0" * (count == 1)).reshape(-1, 3) @ axes
    atoms = Atoms([symbols[kind] for kind in kinds], positions, cell=cell, pbc=True)
    label_species(atoms, kinds, symbols)

    notes = [f"{name} is ignored" for name in _IGNORED if given.numbers(name, 1, "0")[0]]
    components = given.whole("nspden", 4 if given.whole("nspinor", 1) == 2 else given.whole("nsppol", 1))
    moments = given.numbers("spinat", 3 * count, "*0").reshape(-1, 3) * [components == 4, components == 4, 1]
    target = given.numbers("spinmagntarget", 1, str(_FREE_MOMENT))[0]
    total = np.array([0, 0, target]) if target != _FREE_MOMENT and given.whole("nsppol", 1) == 2 else None
    if total is not None:
        moments = with_total(atoms, moments, total)
    if moments.any() and components == 1:
        notes.append("spinat is ignored, since the run has no spin; set nsppol or nspden to 2")
    elif moments.any():
        atoms.set_initial_magnetic_moments(moments)
    return Reading(atoms, rounding_of_values(atoms), notes, total_moment=total)
