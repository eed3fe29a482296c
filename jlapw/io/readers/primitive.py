"""The smallest cell of a structure."""

import numpy as np
from ase import Atoms

from .lattices import call_spglib

_TOLERANCE = 1e-5  # angstrom


def primitive_cell(atoms: Atoms) -> Atoms:
    """Keeps the orientation, the origin and the first of each set of atoms that translations relate."""
    structure = atoms.cell.array, atoms.get_scaled_positions(), _kinds(atoms)
    found = call_spglib("get_symmetry_dataset", structure, symprec=_TOLERANCE)
    standard = call_spglib(
        "standardize_cell", structure, to_primitive=True, no_idealize=True, symprec=_TOLERANCE
    )
    if found is None or standard is None:
        raise ValueError("no primitive cell was found; read the cell as it is given")
    first = np.sort(np.unique(found.mapping_to_primitive, return_index=True)[1])
    if len(first) == len(atoms):
        return atoms
    for constraint in atoms.constraints:
        if (name := type(constraint).__name__) not in ("FixAtoms", "FixCartesian"):
            raise ValueError(f"the constraint {name} depends on the cell; remove it, or keep the given cell")
    primitive = atoms[first]
    primitive.cell = standard[0]
    primitive.wrap()
    return primitive


def _kinds(atoms: Atoms) -> list[int]:
    """Atoms that differ in moment, charge, mass or constraint are not copies of each other."""
    columns = [atoms.numbers, atoms.get_initial_magnetic_moments(), atoms.get_initial_charges()]
    fixed = np.zeros((len(atoms), 3), bool)
    for constraint in atoms.constraints:
        fixed[getattr(constraint, "index", [])] |= getattr(constraint, "mask", True)
    table = np.column_stack([*columns, atoms.get_masses(), fixed]).round(6) + 0.0
    return np.unique(table, axis=0, return_inverse=True)[1].ravel().tolist()
