"""Fixed coordinates as ASE's constraints."""

import numpy as np
from ase import Atoms
from jaxtyping import Bool


def fix_coordinates(atoms: Atoms, fixed: Bool[np.ndarray, "atom 3"], fractional: bool = False) -> None:
    if not fixed.any():
        return
    from ase.constraints import FixAtoms, FixCartesian, FixScaled  # slow: this imports most of SciPy

    whole = fixed.all(axis=1)
    partial = FixScaled if fractional else FixCartesian
    constraints: list = [
        partial(int(atom), fixed[atom]) for atom in np.flatnonzero(fixed.any(axis=1) & ~whole)
    ]
    atoms.set_constraint(constraints + ([FixAtoms(mask=whole)] if whole.any() else []))
