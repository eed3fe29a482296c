"""Born charges and the dielectric tensor, for the splitting of longitudinal and transverse optical modes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from ase.units import Bohr, Hartree
from jaxtyping import Float

from jlapw.basis.symmetry import cartesian
from jlapw.cycle.state import State
from jlapw.io.phonopy_files import would_be_averaged
from jlapw.numerics.advice import warn
from jlapw.properties.bands.metal import is_metal
from jlapw.properties.lattice.dielectric import born_charges, dielectric_tensor
from jlapw.system.crystal import Crystal
from jlapw.system.vacuum import WIDE_GAP, vacua

if TYPE_CHECKING:
    from phonopy import Phonopy

# The dielectric tensor and then each atom's Z[i, j] = volume dP_i/du_j, as in a BORN file. Empty for a metal.
Tensors = Float[np.ndarray, "tensor 3 3"]
NO_TENSORS = np.zeros((0, 3, 3))


def given_tensors(crystal: Crystal, charges: Any, dielectric: Any) -> Tensors:
    if charges is None and dielectric is None:
        return NO_TENSORS
    tensors = _checked(crystal, charges, dielectric)
    if (excess := abs(tensors[1:].mean(axis=0)).max()) > 0.1:
        warn(
            f"The born_charges do not sum to zero: up to {excess:.2f} is taken from each. Check their signs."
        )
    return tensors


def _checked(crystal: Crystal, charges: Any, dielectric: Any) -> Tensors:
    shape = len(crystal.symbols), 3, 3
    if np.shape(charges) != shape or np.shape(dielectric) != (3, 3):
        raise ValueError(f"Give both born_charges, of shape {shape}, and dielectric_tensor, of shape (3, 3).")
    tensors = np.array([dielectric, *charges], dtype=float)
    if not np.isfinite(tensors).all() or np.linalg.eigvalsh(tensors[0] + tensors[0].T).min() <= 0:
        raise ValueError("Give finite born_charges, and a dielectric_tensor that is positive definite.")
    return tensors


def _symmetrised(phonons: "Phonopy", tensors: Tensors) -> tuple[Tensors, Float[np.ndarray, "3 3"]]:
    """The Born charges and the dielectric tensor, each as the mean of R^T T R over the operations.

    The charges are also made to sum to zero: else the acoustic modes would not vanish at Gamma. phonopy's own function
    for this would join atoms of different labels.
    """
    symmetry = phonons.primitive_symmetry
    turns = cartesian(np.asarray(symmetry.symmetry_operations["rotations"]), phonons.primitive.cell)[:, None]
    at_images = (tensors[1:] - tensors[1:].mean(axis=0))[symmetry.atomic_permutations]
    charges, dielectric = ((turns.mT @ each @ turns).mean(axis=0) for each in (at_images, tensors[0]))
    return charges, dielectric[0]


def may_be_polar(crystal: Crystal, phonons: "Phonopy") -> bool:
    """A neutral solid whose symmetry allows Born charges that sum to zero. Diamond's does not; tellurium's does.

    The long-range field of a slab or a molecule has another form.
    """
    if vacua(crystal).widths.max() > WIDE_GAP or float(crystal.charge):
        return False
    trial = np.random.default_rng(0).uniform(0, 0.01, (1 + len(crystal.symbols), 3, 3))
    return bool(abs(_symmetrised(phonons, trial)[0]).max() > 1e-8)


def computed_tensors(state: State, required: bool) -> Tensors:
    """Unless they are `required`, a metal gets none in place of an error."""
    if not required and is_metal(state):
        return NO_TENSORS
    try:
        return _checked(state.crystal, born_charges(state), dielectric_tensor(state))
    except ValueError as error:
        if required:
            raise
        warn(f"The phonons have no LO-TO splitting. {error}")
        return NO_TENSORS


def with_splitting(phonons: "Phonopy", tensors: Tensors) -> "Phonopy":
    """`phonons` itself, or a copy without symmetry where that alone keeps the charges of labelled atoms apart."""
    from phonopy import Phonopy

    charges, dielectric = _symmetrised(phonons, tensors)
    if would_be_averaged(phonons, charges, dielectric):
        plain = Phonopy(phonons.unitcell, phonons.supercell_matrix, "P", is_symmetry=False)
        plain.dataset = phonons.dataset
        plain.force_constants = phonons.force_constants
        phonons = plain
    phonons.nac_params = {"born": charges, "dielectric": dielectric, "factor": Hartree * Bohr}
    return phonons
