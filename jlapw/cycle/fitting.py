"""Whether a crystal, a model and a basis belong together. Under jit, `checks.py` covers what needs values."""

import jax
import numpy as np
from jaxtyping import Bool

from jlapw.basis.basis import Basis
from jlapw.basis.spinors import DESCRIPTIONS, spinors_for
from jlapw.basis.symmetry import MOMENT_TOLERANCE
from jlapw.numerics.advice import warn
from jlapw.numerics.arguments import inside_jit, is_concrete, require_double_precision
from jlapw.system.crystal import Crystal
from jlapw.system.hubbard import Hubbard
from jlapw.system.model import Model
from jlapw.terms.hubbard import Occupations
from jlapw.terms.slab_field import require_vacuum
from jlapw.xc.functionals import uses_tau

_REBUILD = "build it with Basis.build(crystal, model=model)"


def require_matching(crystal: Crystal, model: Model, basis: Basis) -> None:
    if not (isinstance(crystal, Crystal) and isinstance(model, Model) and isinstance(basis, Basis)):
        raise TypeError(
            "Pass (crystal, model, basis): Crystal.from_ase(atoms), Model() and Basis.build(crystal)."
        )
    require_double_precision(crystal.cell, crystal.positions)
    if crystal.symbols != basis.reference.symbols:
        raise ValueError(
            f"The basis is for {basis.reference.formula}, in its order of atoms: build one for {crystal.formula}."
        )
    if (needed := spinors_for(crystal, model)) != basis.spinors:
        raise ValueError(
            f"The basis is for {DESCRIPTIONS[basis.spinors]}, and this run needs {DESCRIPTIONS[needed]}: {_REBUILD}."
        )
    if needed == "free" and uses_tau(model.xc):
        raise ValueError(
            "A meta-GGA or mBJ needs collinear spin: give one signed moment per atom, or use a GGA."
        )
    if model.spin and basis.operations > 1 and not _same_order(crystal, basis.reference):
        raise ValueError(
            "The starting moments break the symmetry of the basis: build it from the crystal with these moments."
        )
    _require_labels(crystal, model, basis)
    for key, hubbard in model.hubbard.items():
        mine = np.array(crystal._keys(model.hubbard)) == key
        _require_shell(key, hubbard, mine, basis)
        if hubbard.occupations is not None:
            _require_occupations(key, hubbard, mine, model, basis)
    if model._needs_slab:
        _require_slab(crystal, model, basis)
    if needed == "axial":
        _require_kept_axis(model, basis)


def _same_order(crystal: Crystal, reference: Crystal) -> bool:
    """Whether the moments have the symmetry of the reference's."""
    if crystal.noncollinear:
        ours, theirs = (np.array(c.moments) / np.abs(c.moments).max() for c in (crystal, reference))
        return min(abs(ours - theirs).max(), abs(ours + theirs).max()) < MOMENT_TOLERANCE
    kinds = set(zip(reference.labels, reference.moments))
    return len(set(zip(reference.labels, reference.moments, crystal.moments))) == len(kinds)


def _splits_equivalent_atoms(labels: tuple[str, ...], basis: Basis) -> bool:
    """Under jit the orbits are unknown, and atoms that the reference does not tell apart count as equivalent."""
    if is_concrete(basis.symmetry.site_of):
        orbits = np.asarray(basis.symmetry.site_of).tolist()
    else:
        orbits = list(zip(basis.reference.labels, basis.reference.moments))
    return basis.operations > 1 and len(set(zip(orbits, labels))) > len(set(orbits))


def _require_labels(crystal: Crystal, model: Model, basis: Basis) -> None:
    """Other labels than the reference's are fine as long as nothing depends on the difference."""
    for key in model.hubbard:
        if key not in crystal.symbols + crystal.labels:
            raise crystal._unknown_key("hubbard", key)
    if crystal.labels == basis.reference.labels:
        return
    cure = "build it from the crystal with these labels"
    if _splits_equivalent_atoms(crystal.labels, basis):
        raise ValueError(f"The labels break the symmetry of the basis: {cure}.")
    for table, what in (basis.choices.by_name, "radius and shells"), (model.hubbard, "U"):
        for atom, (ours, theirs) in enumerate(zip(crystal._keys(table), basis.reference._keys(table))):
            if ours != theirs:
                raise ValueError(
                    f"Atom {atom} has the label {crystal.labels[atom]}, but {basis.reference.labels[atom]} in the "
                    f"basis, which decides its {what}: {cure}."
                )


def _require_kept_axis(model: Model, basis: Basis) -> None:
    if not is_concrete((model.axis, basis.group, basis.reference)):
        return
    group, cell = jax.device_get((basis.group, basis.reference.cell))
    axis = np.asarray(model._axis) / np.linalg.norm(np.asarray(model._axis))
    if abs(group.spin_rotations(cell) @ axis - axis).max() > 5e-5:
        raise ValueError(f"The axis breaks the symmetry of the basis: {_REBUILD}, or with symmetry=False.")


def _require_slab(crystal: Crystal, model: Model, basis: Basis) -> None:
    if crystal._charge is not None and is_concrete(crystal.charge) and float(crystal.charge):
        raise ValueError(
            "A charged cell has no dipole: leave out the charge, or the dipole correction and the field."
        )
    if is_concrete((crystal, basis.group)):
        require_vacuum(crystal, basis, model.electric_field is not None)


def _require_shell(key: str, hubbard: Hubbard, mine: Bool[np.ndarray, " atom"], basis: Basis) -> None:
    for kind in np.unique(basis.choices.kinds(basis.reference)[mine]):
        valence = basis.choices.elements[kind].valence
        if len(shells := [str(shell) for shell in valence if shell.l == hubbard.l]) > 1:
            raise ValueError(
                f"U would act on both {' and '.join(shells)} of {key}: leave {shells[0]} out of Basis.build(valence=)."
            )


def _require_occupations(
    key: str, hubbard: Hubbard, mine: Bool[np.ndarray, " atom"], model: Model, basis: Basis
) -> None:
    given, size = hubbard.occupations, 2 * hubbard.l + 1
    if not mine.any():
        raise ValueError(f"Every atom of {key} has a U under its label: give the occupations there.")
    shape = (int(mine.sum()), *((model.spins, size, size) if basis.spinor == 1 else (2 * size, 2 * size)))
    if given.shape != shape:
        raise ValueError(f"The occupations of {key} have the shape {given.shape}: give {shape}.")
    if inside_jit() or not is_concrete((given, basis)):
        return
    start = Occupations.on_atoms(given, mine[:, None, None, None])
    if not abs(start.symmetrised(basis).packed - start.packed).max() < 1e-2:
        raise ValueError(
            f"The occupations of {key} are not Hermitian, or break the symmetry of the basis: "
            "correct them, or build it with symmetry=False."
        )
    if basis.spinors == "axial" and is_concrete(model.axis):
        spin = np.trace(np.asarray(start.packed)[:, 1:], axis1=2, axis2=3)
        axis = np.asarray(model._axis) / np.linalg.norm(np.asarray(model._axis))
        if (np.linalg.norm(np.cross(spin, axis), axis=1) > 0.1 + 0.3 * abs(spin @ axis)).any():
            warn(
                f"The spin of the occupations of {key} does not lie along the axis, so the run may end in a higher "
                "state. Leave them out: those of an `initial` state are turned to a new axis."
            )
