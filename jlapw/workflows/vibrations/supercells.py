"""Supercells and primitive cells: phonopy's picture of them, and the bases of their displaced copies."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from ase.units import Bohr
from jaxtyping import Int

from jlapw.basis.basis import Basis
from jlapw.basis.radii import closest_distances
from jlapw.basis.symmetry import TOLERANCE, space_group
from jlapw.io.readers.labels import kinds_of
from jlapw.io.readers.lattices import call_spglib
from jlapw.runtime.arguments import number
from jlapw.runtime.modules import changed
from jlapw.system.crystal import Crystal, charges_of, given_nuclear_charges
from jlapw.system.limits import MAX_ATOMS
from jlapw.system.model import Model
from jlapw.terms.catalogue import in_other_cell, terms_of
from jlapw.workflows.geometry.tracking import misfit

if TYPE_CHECKING:
    from phonopy import Phonopy

Keywords = dict[str, Any]  # of `Basis.build`
_LEAST_CLEARANCE = 0.04  # that of any other run
_MOST_CONSTANTS = 10_000  # atoms in the supercell of a mesh, which phonopy holds but no run does


def _three_counts(name: str, given: Any, meaning: str) -> tuple[int, ...]:
    if np.shape(given) != (3,):
        raise ValueError(f"{name} is {given!r}: give three whole numbers, {meaning}.")
    return tuple(number(name, n, 1, MAX_ATOMS, whole=True) for n in given)


def checked_supercell(crystal: Crystal, supercell: Any) -> tuple[int, ...]:
    repeats = _three_counts("supercell", supercell, "the repeats along each axis")
    if math.prod(repeats) * len(crystal.symbols) > MAX_ATOMS:
        raise ValueError(f"The supercell {repeats} has more than {MAX_ATOMS} atoms: use a smaller one.")
    return repeats


def checked_qpts(crystal: Crystal, qpts: Any) -> tuple[int, ...]:
    mesh = _three_counts("qpts", qpts, "the mesh of wave vectors")
    atoms = len(crystal.symbols)
    if math.lcm(*mesh) * atoms > MAX_ATOMS or math.prod(mesh) * atoms > _MOST_CONSTANTS:
        raise ValueError(
            f"The mesh {mesh} needs cells of {math.lcm(*mesh) * atoms} atoms, and force constants of "
            f"{math.prod(mesh) * atoms}; the limits are {MAX_ATOMS} and {_MOST_CONSTANTS}. Use a smaller one."
        )
    return mesh


def supercell_mesh(kpts: Sequence[int], repeats: Sequence[int]) -> tuple[int, ...]:
    """At least as dense as the mesh `kpts` of the cell."""
    return tuple(math.ceil(k / n) for k, n in zip(kpts, repeats))


def other_cell(crystal: Crystal, source: Sequence[int], cell: np.ndarray, positions: np.ndarray) -> Crystal:
    """Another cell of the same crystal, whose atoms repeat those of `source`."""
    charge = float(crystal.charge) * (len(source) / len(crystal.symbols))
    per_atom = "symbols", "moments", "labels", "masses", "fixed"
    carried = {name: [getattr(crystal, name)[atom] for atom in source] for name in per_atom}
    if (nuclear_charges := given_nuclear_charges(crystal)) is not None:
        carried["nuclear_charges"] = np.asarray(nuclear_charges)[list(source)].tolist()
    return changed(crystal, cell=cell, positions=positions, charge=charge or None, **carried)


def cell_basis(crystal: Crystal, model: Model, displacement: float, keywords: Keywords) -> Basis:
    """Of the given cell, with spheres that leave room for the displacement. It fixes the settings of every run."""
    bond = closest_distances(np.asarray(crystal.cell), np.asarray(crystal.positions)).min()
    clearance = np.clip(1.5 * displacement / max(bond, displacement), _LEAST_CLEARANCE, 0.5)
    return Basis.build(crystal, model=model, **{"clearance": clearance} | keywords)


def supercell_keywords(basis: Basis, repeats: tuple[int, ...], given: Keywords) -> Keywords:
    """The settings of the cell's basis, on a mesh that is at least as dense."""
    return basis.settings.keywords() | {
        "kpts": supercell_mesh(basis.settings.kpts, repeats),
        "bands": None if given.get("bands") is None else basis.bands * math.prod(repeats),
    }


def keeps_all_symmetry(crystal: Crystal, model: Model, basis: Basis) -> bool:
    """False with symmetry=False, or for a model with a direction of its own, which phonopy cannot see."""
    any_rotation = basis.settings.keywords() | {"kpts": (1, 1, 1), "kshift": (0, 0, 0)}
    return Basis.build(crystal, model=model, **any_rotation).operations >= len(space_group(crystal).rotations)


def _species(crystal: Crystal) -> list[str]:
    """phonopy's symbols. An element whose atoms differ in label, mass or nuclear charge is numbered: Li1, Li2."""
    atoms = list(zip(crystal.symbols, crystal.labels, crystal.masses, charges_of(crystal)[1:]))
    names: dict[tuple[str, str, float, float], str] = {}
    for symbol in set(crystal.symbols):
        kinds = [kind for kind in dict.fromkeys(atoms) if kind[0] == symbol]
        names |= {kind: f"{symbol}{n}" if len(kinds) > 1 else symbol for n, kind in enumerate(kinds, 1)}
    return [names[atom] for atom in atoms]


def _handedness(crystal: Crystal) -> float:
    return float(np.sign(np.linalg.det(np.asarray(crystal.cell))))


def phonopy_of(crystal: Crystal, model: Model, lattice: Int[np.ndarray, "3 3"], symmetric: bool) -> "Phonopy":
    """In eV and angstrom, for the supercell whose rows in units of the cell are `lattice`.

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
    numbered = tuple(atoms.symbols) != crystal.symbols
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Point group symmetries")  # a supercell may have fewer
        return Phonopy(atoms, lattice.T, "P", is_symmetry=symmetric, distinguish_symbol_index=numbered)


def _sources(phonons: "Phonopy") -> list[int]:
    """For each atom of the supercell, the atom of the cell that it repeats."""
    return [phonons.supercell.u2u_map[index] for index in phonons.supercell.s2u_map]


def perfect_supercell(crystal: Crystal, phonons: "Phonopy") -> Crystal:
    """With the atoms in phonopy's order."""
    atoms = phonons.supercell
    cell = atoms.cell / Bohr * _handedness(crystal)
    return other_cell(crystal, _sources(phonons), cell, atoms.positions / Bohr)


def supercell_model(crystal: Crystal, model: Model, phonons: "Phonopy") -> Model:
    """The model of `perfect_supercell`."""
    return in_other_cell(model, crystal, perfect_supercell(crystal, phonons), np.array(_sources(phonons)))


class Unit(NamedTuple):
    """The cell whose branches are reported."""

    crystal: Crystal
    model: Model
    given: Int[np.ndarray, "3 3"]  # the rows of the given cell, in units of this one
    atoms: Int[np.ndarray, " atom"]  # those of the given cell that it keeps


def _kinds(crystal: Crystal, model: Model) -> Int[np.ndarray, " atom"]:
    """Equal for atoms that a translation may exchange."""
    columns = [np.unique(crystal.labels, return_inverse=True)[1], crystal.moments, crystal.masses]
    columns.append(crystal.nuclear_charges)
    columns += [values for term in terms_of(model) for values in term.atom_values(crystal)]
    return kinds_of(*map(np.asarray, columns))


def unit_cell(crystal: Crystal, model: Model, primitive: bool) -> Unit:
    """The primitive cell, in the orientation and with the handedness of the given one; or that one itself."""
    cell = np.asarray(crystal.cell)
    positions = np.asarray(crystal.positions)
    structure = cell, positions @ np.linalg.inv(cell), _kinds(crystal, model)
    found = call_spglib("get_symmetry_dataset", structure, symprec=TOLERANCE) if primitive else None
    if found is None or len(set(found.mapping_to_primitive)) == len(positions):
        return Unit(crystal, model, np.eye(3, dtype=int), np.arange(len(positions)))
    atoms = np.sort(np.unique(found.mapping_to_primitive, return_index=True)[1])
    small = call_spglib("standardize_cell", structure, True, True, symprec=TOLERANCE)[0]
    given = np.round(cell @ np.linalg.inv(small)).astype(int)
    given *= round(np.sign(np.linalg.det(given)))
    unit = other_cell(crystal, atoms.tolist(), np.linalg.solve(given, cell), positions[atoms])
    return Unit(unit, in_other_cell(model, crystal, unit, atoms), given, atoms)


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
