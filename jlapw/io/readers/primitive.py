"""The smallest cell of a structure."""

from typing import Any

import numpy as np
from ase import Atoms
from jaxtyping import Float

from jlapw.system.sites import NUCLEAR_KEY, constraints_from_fixed, fixed_from_constraints, free_projectors

from .labels import kinds_of, labelled_kinds
from .lattices import SAME_POSITION, call_spglib
from .moments import COUNT_KEY, TOTAL_KEY


def primitive_cell(atoms: Atoms) -> Atoms:
    """Keeps the orientation, the origin and the first of each set of atoms that translations relate.

    Atoms that differ in label, moment, charge, mass or fixed coordinates are not copies of each other.
    """
    fixed, axes, others = fixed_from_constraints(atoms)
    columns = atoms.get_initial_magnetic_moments(), atoms.get_initial_charges(), atoms.get_masses(), fixed
    kinds = kinds_of(labelled_kinds(atoms), atoms.arrays.get(NUCLEAR_KEY, atoms.numbers), *columns)
    structure = atoms.cell.array, atoms.get_scaled_positions(), kinds
    found = call_spglib("get_symmetry_dataset", structure, symprec=SAME_POSITION)
    options: dict[str, Any] = {"to_primitive": True, "no_idealize": True, "symprec": SAME_POSITION}
    standard = call_spglib("standardize_cell", structure, **options)
    if found is None or standard is None:
        raise ValueError("no primitive cell was found; read the cell as it is given")
    first = np.sort(np.unique(found.mapping_to_primitive, return_index=True)[1])
    if len(first) == len(atoms):
        return atoms
    free = atoms.copy()
    free.set_constraint()
    primitive = free[first]
    primitive.cell = standard[0]
    primitive.wrap()
    fixed = fixed[first]
    if axes == "cell" and not others:
        _allow_only(primitive, free_projectors(fixed, atoms.cell.array))
        fixed, axes, lost = fixed_from_constraints(primitive)
        others = ["FixScaled (partial selective dynamics)"] if lost else []
    if others:
        raise ValueError(f"the constraint {others[0]} depends on the cell; remove it, or keep the given cell")
    primitive.set_constraint(constraints_from_fixed(fixed, axes))
    if isinstance(total := atoms.info.get(TOTAL_KEY), float | int | np.number | np.ndarray):
        primitive.info[TOTAL_KEY] = total * len(first) / len(atoms)
        primitive.info[COUNT_KEY] = len(first)
    return primitive


def _allow_only(atoms: Atoms, projectors: Float[np.ndarray, "atom 3 3"]) -> None:
    """Constrains each atom to the range of its projector, in a way that does not refer to the cell."""
    from ase.constraints import FixedPlane

    forbidden, directions = np.linalg.eigh(np.eye(3) - projectors)
    planes = [FixedPlane(int(atom), directions[atom, :, n]) for atom, n in np.argwhere(forbidden > 0.5)]
    atoms.set_constraint(planes)
