"""The names of sites, as labels. A label makes a kind of its own for symmetry, so not every name becomes one."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import count

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from jaxtyping import Int

from jlapw.system.sites import LABELS_KEY, is_label

from .lattices import SAME_POSITION, call_spglib


def set_labels(atoms: Atoms, names: Sequence[str]) -> None:
    """Mends names that cannot be labels, and keeps different ones different. An empty name is the symbol."""
    pairs = [(str(name) or symbol, symbol) for name, symbol in zip(names, atoms.symbols)]
    distinct = dict.fromkeys(pairs)
    elements = Counter(name for name, _ in distinct)
    valid = {(name, symbol) for name, symbol in distinct if _fits(name, symbol, shared=elements[name] > 1)}
    taken = {name for name, _ in valid}
    labels = {}
    for name, symbol in distinct:
        label = name
        if (name, symbol) not in valid:
            word = re.sub(r"[^A-Za-z0-9+'*()#.-]", "_", name)[:24]
            label = _unused(word if _fits(word, symbol, elements[name] > 1) else f"{symbol}_{word}", taken)
        labels[name, symbol] = label
    atoms.set_array(LABELS_KEY, None)
    if any(label != symbol for (_, symbol), label in labels.items()):
        atoms.set_array(LABELS_KEY, np.array([labels[pair] for pair in pairs]))


def spelt(name: str, symbol: str) -> str:
    """Fe1 for FE1 or "Fe 1". The bare symbol of an isotope says no more than its mass."""
    name = "".join(name.split())
    if symbol == "H" and name.upper() in ("D", "T"):
        return symbol
    return symbol + name[len(symbol) :] if name.lower().startswith(symbol.lower()) else name or symbol


def label_species(
    atoms: Atoms, species: Sequence[int], names: Sequence[str] | dict[int, str], lone: bool = False
) -> None:
    """Tells apart the species that a file declares: by their `names`, else as Fe1, Fe2 and so on.

    `species` indexes `names` for each atom. The name of an element's only species is kept if `lone`.
    """
    symbols = dict(sorted(zip(species, atoms.symbols)))
    words = {kind: spelt(names[kind], symbol) for kind, symbol in symbols.items()}
    per_element = Counter(symbols.values())
    taken = set(words.values())
    per_name = Counter((symbol, names[kind].lower(), words[kind]) for kind, symbol in symbols.items())
    for kind, symbol in symbols.items():
        if per_element[symbol] == 1 and not lone:
            words[kind] = symbol
        elif per_name[symbol, names[kind].lower(), words[kind]] > 1:
            words[kind] = _unused(words[kind], taken)
    set_labels(atoms, [words[kind] for kind in species])


def site_names(words: Sequence[str], atoms: Atoms) -> list[str]:
    """From a column of elements. Atomic numbers, and a charge that all of an element share, name no site."""
    spellings = Counter(symbol for _, symbol in set(zip(words, atoms.symbols)))
    return [
        "" if word.isdigit() or (word[-1] in "+-" and spellings[symbol] == 1) else word
        for word, symbol in zip(words, atoms.symbols)
    ]


def label_sites(atoms: Atoms, names: Sequence[str]) -> None:
    """For formats whose programs number every site. Atoms that symmetry relates lose names that differ."""
    labels = np.array([spelt(name, symbol) for name, symbol in zip(names, atoms.symbols)], object)
    if len(set(zip(labels, atoms.numbers))) > len(set(atoms.numbers)):
        moments = atoms.get_initial_magnetic_moments()  # symmetry may turn a vector, but never changes a sign
        sizes = moments if moments.ndim == 1 else np.linalg.norm(moments, axis=1)
        structure = atoms.cell.array, atoms.get_scaled_positions(), kinds_of(atoms.numbers, sizes.round(2))
        found = call_spglib("get_symmetry_dataset", structure, symprec=SAME_POSITION)
        orbits = atoms.numbers if found is None else found.crystallographic_orbits
        for orbit in set(orbits):
            if len(set(labels[orbits == orbit])) > 1:
                labels[orbits == orbit] = ""
    set_labels(atoms, labels.tolist())


def labelled_kinds(atoms: Atoms) -> Int[np.ndarray, " atom"]:
    """Equal for atoms of one element and one label."""
    labels = atoms.arrays.get(LABELS_KEY, atoms.numbers)
    return kinds_of(atoms.numbers, np.unique(labels, return_inverse=True)[1])


def kinds_of(*columns: np.ndarray) -> Int[np.ndarray, " atom"]:
    """Equal for atoms that agree in all columns."""
    return np.unique(np.column_stack(columns).round(6) + 0.0, axis=0, return_inverse=True)[1].ravel()


def check_labels(atoms: Atoms) -> list[str]:
    """For an array of labels that ASE has read."""
    if (labels := atoms.arrays.get(LABELS_KEY)) is None:
        return []
    if labels.ndim == 1 and labels.dtype.kind in "OU":
        set_labels(atoms, labels.tolist())
        return []
    atoms.set_array(LABELS_KEY, None)
    return ["the labels are ignored, because they are not one word for each atom"]


def _fits(name: str, symbol: str, shared: bool) -> bool:
    """Options take an element in either case, so carbon cannot be labelled CA."""
    return name == symbol or (is_label(name) and not shared and name.capitalize() not in atomic_numbers)


def _unused(word: str, taken: set[str]) -> str:
    stem = word if word[-1].isalpha() else f"{word}_"
    label = word if word not in taken else next(x for n in count(1) if (x := f"{stem}{n}") not in taken)
    taken.add(label)
    return label
