"""The elements, masses and starting moments of pw.x's species."""

import re
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers
from jaxtyping import Float

from jlapw.atom.elements import HEAVIEST

from .fields import ELEMENTS, check_real_hydrogen, parse_element
from .masses import is_standard_mass, named_mass, stated_mass
from .moments import open_shells

_NOBLE_GASES = 0, 2, 10, 18, 36, 54, 86
# In a name such as Fe.pbe-nd-rrkjus.UPF, the letters between the hyphens include s and p for semicore states.
_NO_SEMICORE = re.compile(r"-[dfnl]{1,3}-|-(?:vbc|bhs|hgh)\b(?<!sp-hgh)|mt_fhi")


class Species(NamedTuple):
    name: str  # empty if it names another element
    symbol: str
    mass: float | None  # of an isotope
    file: str


def parse_species(row: list[str], notes: list[str]) -> Species:
    name = row[0]
    mass = "".join(row[1:2])
    file = "".join(row[2:3]).strip("'\"").rpartition("/")[2]
    check_real_hydrogen(name)
    check_real_hydrogen(file)
    symbol = _element(name, mass, file)
    if not name.capitalize().startswith(symbol) and _named(name) not in (symbol, None):
        notes.append(f"the species {name[:40]} is read as {symbol}, by its pseudopotential {file[:80]}")
        name = ""
    named = named_mass(name, symbol)
    return Species(name, symbol, named or stated_mass(mass, symbol, notes), file)


def _named(name: str) -> str | None:
    return ELEMENTS.get(name[:2].capitalize(), ELEMENTS.get(name[:1].upper()))


def _element(name: str, mass: str, file: str) -> str:
    """The pseudopotential decides, as in pw.x, so that Cs may be a surface carbon. Only its name is at hand."""
    words = [word.capitalize() for word in re.findall(r"[A-Za-z]+", file)]
    stem = ELEMENTS.get("".join(words[:1]))
    named = _named(name)
    prefixed = len(words) > 1 and words[1] == named and not file[0].isupper()  # as in sr_Fe.upf
    if stem is None or atomic_numbers[stem] > HEAVIEST or prefixed:
        return parse_element(name[:2] if name[:2].capitalize() in ELEMENTS else name)
    if named not in (None, stem, "H") and is_standard_mass(mass, named) and not is_standard_mass(mass, stem):
        raise ValueError(
            f"the species {name[:40]} has the mass of {named}, but the pseudopotential {file[:80]} of {stem}; "
            "correct one of them"
        )
    return stem


def valence_electrons(symbol: str, file: str) -> int:
    """Of a usual pseudopotential: those beyond the noble gas, less buried d and f shells, plus a metal's semicore."""
    z = atomic_numbers[symbol]
    core = max(gas for gas in _NOBLE_GASES if gas < z)
    outer = z - core - 14 * (core >= 54 and z - core > 17)
    if core >= 18 and outer > 12 and not (core >= 54 and z - core <= 17):  # the p block
        return outer - 10
    is_metal = core >= 18 or (core == 10 and outer <= 2)
    return outer + 8 * (is_metal and not _NO_SEMICORE.search(file))


def magnetons(values: list[float], species: list[Species]) -> Float[np.ndarray, " species"]:
    """starting_magnetization is in Bohr magnetons if any value reaches 1, and else a fraction of the valence.

    A fraction polarises the semicore too, which an all-electron start cannot. So an element's moments are scaled
    down together to what its open shell can hold: one more than Hund's rule gives the atom, to allow for ions.
    """
    moments = np.array(values)
    if np.abs(moments).max() >= 1:
        return moments
    moments = moments * [valence_electrons(each.symbol, each.file) for each in species]
    for symbol in {each.symbol for each in species}:
        limit = max((min(n, shell.capacity - n + 1) for shell, n in open_shells(symbol).items()), default=1)
        ours = np.array([each.symbol == symbol for each in species])
        moments[ours] /= max(1, np.abs(moments[ours]).max() / limit)
    return moments
