"""An electric field F across the widest vacuum, and the correction for the dipoles of the periodic images.

    E = 2 pi D . L D / Omega - F . D

D is the dipole of electrons and nuclei, with the cell cut in the middle of each vacuum. A height is harmonic in each
sphere, so the pseudodensity has the same dipole. For a slab L projects onto the normal: Bengtsson, Phys. Rev. B 59,
12301 (1999). For a molecule in a cube L = 1/3: Makov and Payne, Phys. Rev. B 51, 4014 (1995).
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlapw.basis.basis import Basis
from jlapw.basis.symmetry import TOLERANCE
from jlapw.numerics.advice import warn
from jlapw.numerics.arguments import is_concrete
from jlapw.numerics.spin import unit
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry, inverse_and_determinant
from jlapw.potential.term import CycleTerm, Terms
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status, flag
from jlapw.system.vacuum import EQUAL_GAPS, OPEN_GAP, Vacua, gaps_between, vacua

_LAYER = 0.5  # bohr: the width of the Gaussian that rounds the sawtooth off
_PROBE = 1.0  # bohr: of the Gaussian dipole that measures L; far below OPEN_GAP, and far above 1 / G_max
_COMPARABLE = 2 / 3  # of the widest vacuum: with less between them, molecules or wires form a layer


def vacua_of(basis: Basis) -> Vacua:
    """Those of the crystal that the basis was built for, so that they stay while its atoms move."""
    return vacua(*jax.lax.stop_gradient((basis.reference, basis.reduction)), jnp)


def corrected(found: Vacua) -> Bool[Any, "3"]:
    """The vacua across which the correction removes the images."""
    wide = (found.widths >= OPEN_GAP) & (found.widths > _COMPARABLE * found.widths[0])
    return wide | (np.arange(3) == 0)


def _along_normals(
    geometry: Geometry, charge: Float[Array, "2 g"], families: Float[Array, "3 3"]
) -> Float[Array, "3"]:
    """D along each family's normal. Electrons count as positive; the sawtooth has the coefficients i e^{-iGz0} / G."""
    cuts = gaps_between(geometry.crystal, families, jnp)[1] - families @ geometry.basis.origin
    miller = geometry.basis.waves.miller.astype(float)
    products, squares = families @ miller.T, jnp.sum(families**2, axis=1, keepdims=True)
    along = (products**2 == squares * jnp.sum(miller**2, axis=1)) & (products != 0)  # G = order h
    order = jnp.where(along, products / squares, 1)
    g = order * jnp.linalg.norm(families @ geometry.reciprocal, axis=1, keepdims=True)
    angle = 2 * np.pi * order * cuts[:, None]
    overlaps = jnp.sin(angle) * charge[0] + jnp.cos(angle) * charge[1]
    return (
        -geometry.volume * (along * jnp.exp(-((_LAYER * g) ** 2) / 2) / g * overlaps) @ geometry.multiplicity
    )


def _open_axes(
    geometry: Geometry, families: Float[Array, "3 3"], opened: Bool[Array, "3"]
) -> tuple[Float[Array, "3 3"], Float[Array, "3 3"]]:
    """The unit normals of the open vacua, and their duals in the space that they span. The other rows are zero."""
    normals = families @ geometry.reciprocal
    normals *= opened[:, None] / jnp.linalg.norm(normals, axis=1, keepdims=True)
    return normals, inverse_and_determinant(normals @ normals.T + jnp.diag(1.0 - opened))[0] @ normals


def dipole(
    geometry: Geometry, charge: Float[Array, "2 g"], families: Float[Array, "3 3"], opened: Bool[Array, "3"]
) -> Float[Array, "3"]:
    """Of a pseudodensity, in the space of the open vacua's normals."""
    return _along_normals(geometry, charge, families) @ _open_axes(geometry, families, opened)[1]


def depolarisation(
    geometry: Geometry, families: Float[Array, "3 3"], opened: Bool[Array, "3"]
) -> Float[Array, "3 3"]:
    """L, from what a Gaussian dipole's energy lacks as a sum over G, against the integral over the d open directions.

    With the weights w = e^{-(G s)^2}, and the projector P onto those directions, Poisson's formula gives
    L = P / d sum_G w - sum_{G != 0} w G G^T / G^2, over the G that P keeps. Its trace is 1.
    """
    normals, duals = _open_axes(geometry, families, opened)
    indices = geometry.basis.waves.miller @ inverse_and_determinant(families)[0]
    squares = jnp.sum(geometry.g**2, axis=1)
    kept = ((abs(indices) < 1e-6) | opened).all(axis=1)
    weights = kept * geometry.multiplicity * jnp.exp(-(_PROBE**2) * squares)
    directions = (geometry.g.T * weights * geometry.coulomb / (4 * np.pi)) @ geometry.g
    return normals.T @ duals * weights.sum() / opened.sum() - directions


def require_vacuum(crystal: Crystal, basis: Basis, has_field: bool) -> None:
    """Before a run: refuses a cell or a basis that cannot hold this term, and names a direction that is in doubt."""
    families, widths = vacua(basis.reference)
    if (width := gaps_between(crystal, families)[0][0]) < OPEN_GAP:
        raise ValueError(f"The widest vacuum is {width:.1f} bohr. {Status.NO_VACUUM.explain()}")
    if not has_field:
        return
    if (families[0] @ np.asarray(basis.group.rotations) != families[0]).any():
        raise ValueError(
            "The electric field breaks the symmetry of the basis: build it with "
            "Basis.build(crystal, model=model), or with symmetry=False."
        )
    if widths[1] >= OPEN_GAP and widths[1] > widths[0] - 2 * EQUAL_GAPS:
        normal = np.linalg.solve(np.asarray(crystal.cell), families[0])
        warn(
            f"Several vacua are about equally wide, and the electric field points across one of them, along "
            f"{((normal / np.linalg.norm(normal)).round(3) + 0.0).tolist()}. To choose its direction, make the vacuum "
            f"there wider than the others by {2 * EQUAL_GAPS:g} bohr or more."
        )


class SlabField(CycleTerm):
    correction: bool = eqx.field(static=True)
    field: Float[Array, ""] | None
    groups: ClassVar = {"electric_field": ("strength",), "dipole_correction": ()}

    @classmethod
    def of(cls, model: Model) -> Terms:
        return (cls(model.dipole_correction, model.electric_field),) if model._needs_slab else ()

    def field_energy(self, geometry: Geometry, charge: Float[Array, "2 g"]) -> Float[Array, ""]:
        found = vacua_of(geometry.basis)
        families, opened = found.families, corrected(found)
        moment, energy = dipole(geometry, charge, families, opened), jnp.zeros(())
        if self.correction:
            energy += (
                2 * np.pi * moment @ depolarisation(geometry, families, opened) @ moment / geometry.volume
            )
        if self.field is not None:
            energy -= self.field * moment @ unit(families[0] @ geometry.reciprocal)
        return energy

    def status(self, geometry: Geometry, density: Field) -> Any:
        families = vacua_of(geometry.basis).families
        width, normal = (
            gaps_between(geometry.crystal, families, jnp)[0][0],
            unit(families[0] @ geometry.reciprocal),
        )
        turned = abs(geometry.basis.symmetry.rotations @ normal - normal).max() > 5 * TOLERANCE
        no_vacuum = flag(Status.NO_VACUUM, width < OPEN_GAP)
        return no_vacuum | flag(Status.BROKEN_SYMMETRY, turned & (self.field is not None))

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        if crystal._charge is not None and is_concrete(crystal.charge) and float(crystal.charge):
            raise ValueError(
                "A charged cell has no dipole: leave out the charge, or the dipole correction and the field."
            )
        if is_concrete((crystal, basis.group)):
            require_vacuum(crystal, basis, model.electric_field is not None)

    @classmethod
    def record(cls, model: Model) -> dict[str, Any]:
        field = model.electric_field
        record: dict[str, Any] = {} if field is None else {"electric_field": {"strength": float(field)}}
        return record | ({"dipole_correction": {}} if model.dipole_correction else {})

    @classmethod
    def keywords(cls, record: dict[str, Any]) -> dict[str, Any]:
        field = record["electric_field"]["strength"] if "electric_field" in record else None
        return {"electric_field": field, "dipole_correction": "dipole_correction" in record}
