"""The supercell of a phonon calculation: phonopy's picture of it, and the bases of its displaced copies."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.units import Bohr

from jlapw.basis.basis import Basis
from jlapw.basis.radii import closest_distances
from jlapw.basis.symmetry import space_group
from jlapw.numerics.arguments import number
from jlapw.system.crystal import Crystal
from jlapw.system.hubbard import Hubbard
from jlapw.system.limits import MAX_ATOMS
from jlapw.system.model import Model
from jlapw.workflows.tracking import misfit

if TYPE_CHECKING:
    from phonopy import Phonopy

Keywords = dict[str, Any]
_LEAST_CLEARANCE = 0.04  # that of any other run


def checked_supercell(crystal: Crystal, supercell: Any) -> tuple[int, ...]:
    if np.shape(supercell) != (3,):
        raise ValueError(
            f"supercell is {supercell!r}: give three whole numbers, the repeats along each axis."
        )
    repeats = tuple(number("supercell", n, 1, MAX_ATOMS, whole=True) for n in supercell)
    if math.prod(repeats) * len(crystal.symbols) > MAX_ATOMS:
        raise ValueError(f"The supercell {repeats} has more than {MAX_ATOMS} atoms: use a smaller one.")
    return repeats


def cell_basis(crystal: Crystal, model: Model, displacement: float, keywords: Keywords) -> Basis:
    """Of the given cell, with spheres that leave room for the displacement. It fixes the settings of every run."""
    bond = closest_distances(np.asarray(crystal.cell), np.asarray(crystal.positions)).min()
    clearance = np.clip(1.5 * displacement / max(bond, displacement), _LEAST_CLEARANCE, 0.5)
    return Basis.build(crystal, model=model, **{"clearance": clearance} | keywords)


def supercell_keywords(basis: Basis, repeats: tuple[int, ...], given: Keywords) -> Keywords:
    """The settings of the cell's basis, on a mesh that is at least as dense."""
    return basis.settings.keywords() | {
        "kpts": tuple(math.ceil(k / n) for k, n in zip(basis.settings.kpts, repeats)),
        "bands": None if given.get("bands") is None else basis.bands * math.prod(repeats),
    }


def _keeps_all_symmetry(crystal: Crystal, model: Model, basis: Basis) -> bool:
    """False with symmetry=False, or for a model with a direction of its own, which phonopy cannot see."""
    any_rotation = basis.settings.keywords() | {"kpts": (1, 1, 1), "kshift": (0, 0, 0)}
    return Basis.build(crystal, model=model, **any_rotation).operations >= len(space_group(crystal).rotations)


def _species(crystal: Crystal) -> list[str]:
    """phonopy's symbols. An element whose atoms differ in label or mass is numbered: Li1, Li2."""
    atoms = list(zip(crystal.symbols, crystal.labels, crystal.masses))
    names: dict[tuple[str, str, float], str] = {}
    for symbol in set(crystal.symbols):
        kinds = [kind for kind in dict.fromkeys(atoms) if kind[0] == symbol]
        names |= {kind: f"{symbol}{n}" if len(kinds) > 1 else symbol for n, kind in enumerate(kinds, 1)}
    return [names[atom] for atom in atoms]


def _handedness(crystal: Crystal) -> float:
    return float(np.sign(np.linalg.det(np.asarray(crystal.cell))))


def as_phonopy(crystal: Crystal, model: Model, basis: Basis, repeats: tuple[int, ...]) -> "Phonopy":
    """In eV and angstrom. The cell counts as primitive, as it does for bands.

    phonopy's volume has a sign, so it gets a left-handed cell with all three vectors reversed. A fractional wave
    vector then stands for -q, which has the frequencies of q.
    """
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    moments = np.array(crystal.moments)
    atoms = PhonopyAtoms(
        symbols=_species(crystal),
        masses=crystal.masses,
        magnetic_moments=moments if model.spin and moments.any() else None,
        positions=np.asarray(crystal.positions) * Bohr,
        cell=np.asarray(crystal.cell) * Bohr * _handedness(crystal),
    )
    symmetric = _keeps_all_symmetry(crystal, model, basis)
    numbered = tuple(atoms.symbols) != crystal.symbols
    return Phonopy(atoms, np.diag(repeats), "P", is_symmetry=symmetric, distinguish_symbol_index=numbered)


def _sources(phonons: "Phonopy") -> list[int]:
    """For each atom of the supercell, the atom of the cell that it repeats."""
    return [phonons.supercell.u2u_map[index] for index in phonons.supercell.s2u_map]


def perfect_supercell(crystal: Crystal, phonons: "Phonopy") -> Crystal:
    """With the atoms in phonopy's order."""
    atoms, source = phonons.supercell, _sources(phonons)
    charge = float(crystal.charge) * (len(source) // len(crystal.symbols))
    per_atom = "symbols", "moments", "labels", "masses", "fixed"
    return crystal._with(
        cell=atoms.cell / Bohr * _handedness(crystal),
        positions=atoms.positions / Bohr,
        charge=charge or None,
        **{name: [getattr(crystal, name)[atom] for atom in source] for name in per_atom},
    )


def supercell_model(crystal: Crystal, model: Model, phonons: "Phonopy") -> Model:
    """Starting occupation matrices and directions are repeated with their atoms, and a fixed moment with the cell."""
    keys = np.array(crystal._keys(model.hubbard))
    source, repeated = np.array(_sources(phonons)), {}
    for key, given in model.hubbard.items():
        if given.occupations is not None:
            rows = (np.cumsum(keys == key) - 1)[source[keys[source] == key]]
            repeated[key] = Hubbard(given.shell, given.u, given.j, np.asarray(given.occupations)[rows])
    cells, changes = len(source) // len(crystal.symbols), {}
    if model.total_moment is not None:
        changes["total_moment"] = np.asarray(model.total_moment) * cells
    if model.directions is not None:
        changes["directions"] = np.asarray(model.directions)[source]
    return model._with(hubbard=model.hubbard | repeated, **changes) if repeated or changes else model


def displaced_supercells(perfect: Crystal, phonons: "Phonopy") -> list[Crystal]:
    """Each is shifted back to the mean position of `perfect`, which then has its axes and centres of symmetry."""
    crystals = []
    for atom, *step in phonons.displacements:  # type: ignore[union-attr]
        moves = np.outer(np.arange(len(perfect.symbols)) == atom, step) / Bohr
        crystals.append(perfect.moved(np.asarray(perfect.positions) + moves - moves.mean(axis=0)))
    return crystals


def _saves_work(basis: Basis, plain: Basis) -> bool:
    fewer_points = len(basis.kpoints.weights) < len(plain.kpoints.weights)
    return fewer_points or basis.dtype != plain.dtype


def shared_bases(
    perfect: Crystal, displaced: Sequence[Crystal], model: Model, keywords: Keywords
) -> list[tuple[Basis, list[int]]]:
    """Each basis, with the indices of the crystals that it serves besides `perfect`.

    A crystal keeps its symmetry if that spares k-points or complex arithmetic. The others share a basis without
    any, and so one compiled program.
    """
    plain = Basis.build(displaced[0], model=model, **keywords | {"symmetry": False})
    groups: dict[bytes, tuple[Basis, list[int]]] = {}
    for index, crystal in enumerate(displaced):
        own = Basis.build(crystal, model=model, **keywords)  # this also refuses spheres that overlap
        basis = own if _saves_work(own, plain) and not misfit(perfect, own)[0] else plain
        parts = basis.group.rotations, basis.group.translations, basis.group.time_signs, basis.origin
        operations = np.concatenate([np.ravel(np.asarray(part)) for part in parts])
        groups.setdefault((operations.round(8) + 0.0).tobytes(), (basis, []))[1].append(index)
    return list(groups.values())
