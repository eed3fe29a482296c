"""What an atom carries besides its element and position: a label, a mass and fixed coordinates.

File readers use this too, so it imports no JAX.
"""

import re
from collections.abc import Container, Sequence
from typing import Any

import ase
import numpy as np
from ase.data import atomic_masses, atomic_numbers
from jaxtyping import Bool, Float, UInt8

NUCLEAR_KEY = "nuclear_charges"  # in `Atoms.arrays`
LABELS_KEY = "labels"  # in `Atoms.arrays`
FIXED_AXES = "cartesian", "cell"
_LONGEST_LABEL = 32
# Safe as a key in options, TOML, JSON and HDF5.
_LABEL = re.compile(rf"(?!\.+$)[A-Za-z0-9_.+'*()#-]{{1,{_LONGEST_LABEL}}}")
_PARALLEL = 1e-6


def is_label(text: Any) -> bool:
    return isinstance(text, str) and bool(_LABEL.fullmatch(text))


def checked_labels(labels: Any, symbols: Sequence[str]) -> tuple[str, ...]:
    """An atom with no label has its symbol."""
    if labels is None:
        return tuple(symbols)
    if isinstance(labels, str) or np.shape(labels) != (len(symbols),):
        raise ValueError(f"labels is {labels!r}: give one for each of the {len(symbols)} atoms.")
    elements: dict[str, str] = {}
    for label, symbol in zip(labels, symbols):
        if label and not is_label(label):
            raise ValueError(f'The label {label!r} is not a short word: use letters and digits, as in "Fe2".')
        owner = label if label in atomic_numbers else elements.setdefault(label or symbol, symbol)
        if owner != symbol:
            raise ValueError(f"The label '{label}' stands for both {owner} and {symbol}: give each its own.")
    return tuple(str(label or symbol) for label, symbol in zip(labels, symbols))


def site_keys(symbols: Sequence[str], labels: Sequence[str], table: Container[str]) -> tuple[str, ...]:
    """The key of each atom in a table of elements and labels: its label if that is there, or else its symbol."""
    return tuple(label if label in table else symbol for symbol, label in zip(symbols, labels))


def label_codes(labels: Sequence[str]) -> UInt8[np.ndarray, "label character"]:
    """Labels as data, for compiled code, which knows no names."""
    return np.array(labels, f"S{_LONGEST_LABEL}").view(np.uint8).reshape(-1, _LONGEST_LABEL)


def standard_masses(symbols: Sequence[str]) -> tuple[float, ...]:
    return tuple(float(atomic_masses[atomic_numbers.get(symbol, 0)]) for symbol in symbols)


def checked_masses(masses: Any, symbols: Sequence[str]) -> tuple[float, ...]:
    if masses is None:
        return standard_masses(symbols)
    values = np.asarray(masses)
    if values.shape != (len(symbols),) or values.dtype.kind not in "iuf" or not (values > 0).all():
        raise ValueError(f"masses is {masses!r}: give one positive number per atom, in atomic mass units.")
    if not np.isfinite(values).all():
        raise ValueError(f"masses is {masses!r}: give finite numbers. To hold an atom still, use fixed.")
    return tuple(values.astype(float).tolist())


def checked_fixed(fixed: Any, atoms: int) -> tuple[tuple[bool, ...], ...]:
    flags = np.zeros((atoms, 3), bool) if fixed is None else np.asarray(fixed)
    if flags.shape == (atoms,) and flags.dtype == bool:
        flags = np.repeat(flags[:, None], 3, axis=1)
    if flags.shape != (atoms, 3) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"fixed is {fixed!r}: give True or False for each atom, or for each of its coordinates."
        )
    return tuple(map(tuple, flags.astype(bool).tolist()))


def free_projectors(fixed: Any, axes: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "atom 3 3"]:
    """For each atom, the orthogonal projector onto the rows of `axes` along which it may move."""
    free = ~np.asarray(fixed, bool)[:, :, None] * axes
    return np.linalg.pinv(free) @ free


def _as_flags(
    projector: Float[np.ndarray, "3 3"], axes: Float[np.ndarray, "3 3"]
) -> Bool[np.ndarray, "3"] | None:
    """The coordinates along `axes` that leave just these moves free, if there are such."""
    units = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    free = abs(units @ projector - units).max(axis=1) < _PARALLEL
    return ~free if free.sum() == round(np.trace(projector)) else None


def _blocked_directions(constraint: Any, cell: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "_ 3"] | None:
    """Vectors along which an ASE constraint allows its atoms no move; None for one of another kind."""
    from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled

    kind = type(constraint)
    if kind is FixAtoms:
        return np.eye(3)
    if kind in (FixCartesian, FixScaled):
        return (np.eye(3) if kind is FixCartesian else np.linalg.inv(cell).T)[constraint.mask]
    if kind is FixedPlane:
        return constraint.dir[None]
    if kind is FixedLine:
        return np.eye(3) - np.outer(constraint.dir, constraint.dir)
    return None


def fixed_from_constraints(atoms: ase.Atoms) -> tuple[Bool[np.ndarray, "atom 3"], str, list[str]]:
    """The fixed coordinates, their axes, and the names of the constraints that these cannot express."""
    cell = atoms.cell.array
    blocked = np.zeros((len(atoms), 3, 3))
    names: list[set[str]] = [set() for _ in atoms]
    dropped = set()
    for constraint in atoms.constraints:
        if (directions := _blocked_directions(constraint, cell)) is None:
            dropped.add(type(constraint).__name__)
            continue
        for atom in constraint.index:
            blocked[atom] += directions.T @ directions
            names[atom].add(type(constraint).__name__)
    projectors = np.eye(3) - np.linalg.pinv(blocked, 1e-9, hermitian=True) @ blocked
    frames = {"cartesian": np.eye(3), "cell": cell}
    found = {name: [_as_flags(p, axes) for p in projectors] for name, axes in frames.items()}
    best = min(found, key=lambda name: sum(flags is None for flags in found[name]))
    dropped = dropped.union(*(name for name, flags in zip(names, found[best]) if flags is None))
    fixed = np.array([np.zeros(3, bool) if flags is None else flags for flags in found[best]])
    return fixed, best, sorted(dropped)


def constraints_from_fixed(fixed: Any, axes: str) -> list[Any]:
    """The inverse of `fixed_from_constraints`."""
    if not np.any(fixed):
        return []
    from ase.constraints import FixAtoms, FixCartesian, FixScaled  # slow: this imports most of SciPy

    flags = np.asarray(fixed, bool)
    partly = FixCartesian if axes == "cartesian" else FixScaled
    constraints = []
    for mask in np.unique(flags[flags.any(axis=1)], axis=0):
        atoms = np.flatnonzero((flags == mask).all(axis=1))
        constraints.append(FixAtoms(atoms) if mask.all() else partly(atoms, mask))
    return constraints
