"""An electric field F across the widest vacuum, and the correction for the dipoles of the periodic images.

    E = 2 pi D . L D / Omega - F . D

D is the dipole of electrons and nuclei, with the cell cut in the middle of each vacuum. A height is harmonic in each
sphere, so the pseudodensity has the same dipole. For a slab L projects onto the normal: Bengtsson, Phys. Rev. B 59,
12301 (1999). For a molecule in a cube L = 1/3: Makov and Payne, Phys. Rev. B 51, 4014 (1995).
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.basis.basis import Basis
from jlapw.basis.symmetry import TOLERANCE
from jlapw.numerics.advice import warn
from jlapw.numerics.spin import unit
from jlapw.potential.dipole import corrected, depolarisation, dipole, vacua_of
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import REBUILD, ElectrostaticTerm, Terms
from jlapw.runtime.arguments import is_concrete
from jlapw.runtime.modules import changed
from jlapw.system.crystal import Crystal, given_charge
from jlapw.system.model import Model
from jlapw.system.status import Status, flag
from jlapw.system.vacuum import EQUAL_GAPS, OPEN_GAP, gaps_between, vacua


def require_vacuum(crystal: Crystal, basis: Basis, has_field: bool) -> None:
    """Before a run: refuses a cell or a basis that cannot hold this term, and names a direction that is in doubt."""
    families, widths = vacua(basis.reference)
    if (width := gaps_between(crystal, families)[0][0]) < OPEN_GAP:
        raise ValueError(f"The widest vacuum is {width:.1f} bohr. {Status.NO_VACUUM.explain()}")
    if not has_field:
        return
    if (families[0] @ np.asarray(basis.group.rotations) != families[0]).any():
        raise ValueError(
            f"The electric field breaks the symmetry of the basis: {REBUILD}, or with symmetry=False."
        )
    if widths[1] >= OPEN_GAP and widths[1] > widths[0] - 2 * EQUAL_GAPS:
        normal = np.linalg.solve(np.asarray(crystal.cell), families[0])
        warn(
            f"Several vacua are about equally wide, and the electric field points across one of them, along "
            f"{((normal / np.linalg.norm(normal)).round(3) + 0.0).tolist()}. To choose its direction, make the vacuum "
            f"there wider than the others by {2 * EQUAL_GAPS:g} bohr or more."
        )


class SlabField(ElectrostaticTerm):
    field: Float[Array, ""] | None
    groups: ClassVar = {"electric_field": ("strength",), "dipole_correction": ()}

    @classmethod
    def of(cls, model: Model) -> Terms:
        is_used = model.dipole_correction or model.electric_field is not None
        return (cls(model.dipole_correction, model.electric_field),) if is_used else ()

    def demands(self) -> dict[str, Any]:
        return {"slab_normal": self.field is not None}

    def repeated(self, model: Model, old: Crystal, new: Crystal, source: Int[np.ndarray, " atom"]) -> Model:
        """The field points along the normal, which other lattice vectors may reverse."""
        if self.field is None:
            return model
        before, after = (np.linalg.solve(np.asarray(c.cell), vacua(c).families[0]) for c in (old, new))
        return changed(model, electric_field=np.sign(before @ after) * float(self.field))

    def field_energy(self, geometry: Geometry, charge: Float[Array, "2 g"]) -> Float[Array, ""]:
        """The module's E, in hartree, from the plane waves of the pseudodensity."""
        found = vacua_of(geometry.basis)
        families = found.families
        opened = corrected(found)
        moment = dipole(geometry, charge, families, opened)
        energy = jnp.zeros(())
        if self.cancels_images:
            tensor = depolarisation(geometry, families, opened)
            energy += 2 * np.pi * moment @ tensor @ moment / geometry.volume
        if self.field is not None:
            energy -= self.field * moment @ unit(families[0] @ geometry.reciprocal)
        return energy

    def status(self, geometry: Geometry, density: Field) -> Any:
        families = vacua_of(geometry.basis).families
        width = gaps_between(geometry.crystal, families, jnp)[0][0]
        normal = unit(families[0] @ geometry.reciprocal)
        turned = abs(geometry.basis.symmetry.rotations @ normal - normal).max() > 5 * TOLERANCE
        no_vacuum = flag(Status.NO_VACUUM, width < OPEN_GAP)
        return no_vacuum | flag(Status.BROKEN_SYMMETRY, turned & (self.field is not None))

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        if given_charge(crystal) is not None and is_concrete(crystal.charge) and float(crystal.charge):
            raise ValueError(
                "A charged cell has no dipole: leave out the charge, or the dipole correction and the field."
            )
        if is_concrete((crystal, basis.group)):
            require_vacuum(crystal, basis, self.field is not None)
