"""What every structure must satisfy, whichever file it came from."""

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import cellpar_to_cell, minkowski_reduce

from jlapw.system.limits import MAX_ATOMS
from jlapw.system.vacuum import widest_gaps

from .lattices import Matrix, short_distances

MIN_DISTANCE = 0.3  # angstrom; the shortest bond, in H2, is 0.74
MAX_LENGTH = 1e4  # angstrom
MIN_VACUUM = 5.0  # angstrom; across less, periodic images are bonded or touch


def check_structure(atoms: Atoms) -> None:
    check_atom_count(len(atoms))
    if not all(0 < number < len(chemical_symbols) for number in atoms.numbers):
        raise ValueError("an atom is a dummy or an unknown element; remove it or give its chemical symbol")
    check_cell(atoms.cell.array)
    if not np.all(np.abs(atoms.positions) < MAX_LENGTH):
        raise ValueError("a position is not a finite number of sensible size; correct the coordinates")
    if not np.isfinite(atoms.get_initial_magnetic_moments()).all():
        raise ValueError("a magnetic moment is not a finite number; correct or remove it")
    for site in atoms.info.get("occupancy", {}).values():
        for symbol, occupancy in site.items():
            check_occupancy(symbol, occupancy)
    for column in ("occupancy", "occupancies"):
        for symbol, occupancy in zip(atoms.symbols, atoms.arrays.get(column, ())):
            check_occupancy(symbol, occupancy)
    _check_distances(atoms)


def check_atom_count(count: int) -> None:
    if count < 1:
        raise ValueError("there are no atoms; list at least one")
    if count > MAX_ATOMS:
        raise ValueError(f"the cell exceeds the limit of {MAX_ATOMS} atoms; use a smaller or primitive cell")


def check_structure_count(count: int) -> None:
    if count < 1:
        raise ValueError("there is no structure with atomic positions; check that the file is complete")
    if count > 1:
        raise ValueError("there are several structures; save the one you want in a file of its own")


def missing_vacuum(atoms: Atoms) -> str | None:
    """The fault, if the structure is not periodic along a vector that leaves it no room."""
    for axis in np.flatnonzero(~atoms.pbc):
        gap = widest_gaps(atoms)[0][axis]
        if gap < MIN_VACUUM - 1e-6:
            return (
                f"the structure is not periodic along vector {axis + 1}, but has only {gap:.2f} angstrom of "
                f"vacuum there; lengthen that vector to leave at least {MIN_VACUUM:g}"
            )
    return None


def check_vacuum(atoms: Atoms) -> list[str]:
    """A slab or wire is refused. No periodicity at all is often just the default of the program that wrote it."""
    fault = missing_vacuum(atoms)
    if fault and atoms.pbc.any():
        raise ValueError(f"{fault}, or mark it as periodic")
    return [f"{fault}, unless it is a crystal, as which it is read"] if fault else []


def check_occupancy(label: str, occupancy: float) -> None:
    if not abs(occupancy - 1) < 1e-3:
        raise ValueError(
            f"site {label} has the partial occupancy {occupancy:g}; "
            "build an ordered supercell in which every site holds one whole atom"
        )


def check_cell(cell: Matrix) -> None:
    if not np.all(np.abs(cell) < MAX_LENGTH):
        raise ValueError("a lattice vector is not a finite number of sensible size; correct the cell")
    if not cell.any():
        raise ValueError('the cell is missing; give three lattice vectors (in XYZ, as Lattice="...")')
    if abs(np.linalg.det(cell)) <= 1e-6 * np.linalg.norm(cell, axis=1).prod():
        raise ValueError(
            "the cell is singular; give three independent lattice vectors, with vacuum if need be"
        )


def checked_cell(lengths: list[float], angles: list[float]) -> Matrix:
    """Lattice vectors from their lengths and their angles in degrees.

    (V / abc)^2 = 1 - cos^2(alpha) - cos^2(beta) - cos^2(gamma) + 2 cos(alpha) cos(beta) cos(gamma) must be positive.
    """
    cosines = np.cos(np.radians(angles))
    volume_factor = 1 - cosines @ cosines + 2 * cosines.prod()
    if min(lengths) <= 0 or not all(0 < angle < 180 for angle in angles) or volume_factor < 1e-12:
        raise ValueError(f"the cell is singular; correct its lengths {lengths} or its angles {angles}")
    cell = cellpar_to_cell([*lengths, *angles])
    check_cell(cell)
    return cell


def _check_distances(atoms: Atoms) -> None:
    cell = np.array(minkowski_reduce(atoms.cell.array)[0])
    if np.linalg.norm(cell, axis=1).min() < MIN_DISTANCE:
        raise ValueError(f"the cell repeats within {MIN_DISTANCE} angstrom; check its vectors and their unit")
    distances = short_distances(atoms)
    first, second = sorted(divmod(int(distances.argmin()), len(atoms)))
    if distances.min() < MIN_DISTANCE:
        raise ValueError(
            f"atoms {first + 1} ({atoms.symbols[first]}) and {second + 1} ({atoms.symbols[second]}) are "
            f"doubled, {distances.min():.3f} angstrom apart; remove one, or check the unit of length"
        )
