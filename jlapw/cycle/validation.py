"""Whether a crystal, a model and a basis belong together. Under jit, `checks.py` covers what needs values."""

from typing import Any

import jax
import numpy as np

from jlapw.basis.basis import Basis
from jlapw.basis.spinors import DESCRIPTIONS, spinors_for
from jlapw.basis.symmetry import MOMENT_TOLERANCE
from jlapw.potential.term import REBUILD
from jlapw.runtime.arguments import is_concrete, require_working_jax
from jlapw.system.crystal import Crystal, require_same_keys
from jlapw.system.model import Model, spin_axis
from jlapw.terms.catalogue import terms_of


def require_matching(crystal: Crystal, model: Model, basis: Basis) -> None:
    if not (isinstance(crystal, Crystal) and isinstance(model, Model) and isinstance(basis, Basis)):
        raise TypeError(
            "Pass (crystal, model, basis): Crystal.from_ase(atoms), Model() and Basis.build(crystal)."
        )
    require_working_jax(crystal.cell, crystal.positions)
    if crystal.symbols != basis.reference.symbols:
        raise ValueError(
            f"The basis is for {basis.reference.formula}, in its order of atoms: build one for {crystal.formula}."
        )
    if (needed := spinors_for(crystal, model)) != basis.spinors:
        raise ValueError(
            f"The basis is for {DESCRIPTIONS[basis.spinors]}, and this run needs {DESCRIPTIONS[needed]}: {REBUILD}."
        )
    if model.spin and basis.has_symmetry and not _same_order(crystal, basis.reference):
        raise ValueError(
            "The starting moments break the symmetry of the basis: build it from the crystal with these moments."
        )
    if crystal.labels != basis.reference.labels:
        if _splits_equivalent_atoms(crystal.labels, basis):
            raise ValueError(
                "The labels break the symmetry of the basis: build it from the crystal with these labels."
            )
        require_same_keys(crystal, basis.reference, basis.choices.by_name, "radius and shells")
    for term in terms_of(model):
        term.require(crystal, model, basis)
    if needed == "axial":
        _require_kept_axis(model, basis)


def _splits(classes: list[Any], values: tuple[Any, ...]) -> bool:
    """Whether two atoms of one class have different values."""
    return len(set(zip(classes, values))) > len(set(classes))


def _same_order(crystal: Crystal, reference: Crystal) -> bool:
    """Whether the moments have the symmetry of the reference's."""
    if crystal.noncollinear != reference.noncollinear:  # a model's `directions` take either kind
        return False
    if crystal.noncollinear:
        ours, theirs = (np.array(c.moments) / np.abs(c.moments).max() for c in (crystal, reference))
        return min(abs(ours - theirs).max(), abs(ours + theirs).max()) < MOMENT_TOLERANCE
    return not _splits(list(zip(reference.labels, reference.moments)), crystal.moments)


def _splits_equivalent_atoms(labels: tuple[str, ...], basis: Basis) -> bool:
    """Under jit the orbits are unknown, and atoms that the reference does not tell apart count as equivalent."""
    if is_concrete(basis.symmetry.site_of):
        orbits = np.asarray(basis.symmetry.site_of).tolist()
    else:
        orbits = list(zip(basis.reference.labels, basis.reference.moments))
    return basis.has_symmetry and _splits(orbits, labels)


def _require_kept_axis(model: Model, basis: Basis) -> None:
    if not is_concrete((model.axis, basis.group, basis.reference)):
        return
    group, cell = jax.device_get((basis.group, basis.reference.cell))
    axis = np.asarray(spin_axis(model)) / np.linalg.norm(np.asarray(spin_axis(model)))
    if abs(group.spin_rotations(cell) @ axis - axis).max() > 5e-5:
        raise ValueError(f"The axis breaks the symmetry of the basis: {REBUILD}, or with symmetry=False.")
