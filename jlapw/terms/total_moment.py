"""A fixed spin moment M0 of the cell, by a Lagrange multiplier B:

    E = -B (M[n] - M0),        so that dF/dM0 = B.

Its potential is a uniform field. For states of one spin that shifts the bands rigidly, so each step finds the B that
gives M0 exactly, as two Fermi levels would: Schwarz and Mohn, J. Phys. F 14, L129 (1984). With spinors B is mixed with
the density, and stands still only where M = M0.

M is signed along the axis. For non-collinear moments it is a vector if M0 is one, and else that vector's length.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.basis.basis import Basis, BasisArrays
from jlapw.basis.symmetry import TOLERANCE
from jlapw.density.atomic import Moments
from jlapw.density.occupations import band_charge, band_electrons, level_for, state_weights
from jlapw.numerics.spin import magnetisation, unit
from jlapw.numerics.types import Scalar
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import MomentTerm, Multipliers, Terms, Variables
from jlapw.runtime.arguments import is_concrete
from jlapw.runtime.modules import changed
from jlapw.system.constraints import unit_or_zero
from jlapw.system.core_hole import CoreHole, core_moment
from jlapw.system.crystal import Crystal, added_protons
from jlapw.system.model import Model, Smearing, spin_axis
from jlapw.system.status import Status, flag
from jlapw.terms.directions import TRANSVERSE_SUSCEPTIBILITY

_NAME = "total_moment"
_LEAST_SUSCEPTIBILITY = 10.0  # Bohr magnetons per hartree, beside the density of states, which a gap lacks
_METRIC = 100.0  # for each atom: the squared norm of the magnetisation that a unit field induces in iron


class UniformField(Multipliers):
    """B in hartree per Bohr magneton: a number, or a vector."""

    def symmetrised(self, basis: BasisArrays) -> "UniformField":
        return UniformField(basis.symmetry.axis(self.values)) if self.values.ndim else self

    def metric(self, geometry: Geometry) -> "UniformField":
        return UniformField(jnp.full_like(self.values, _METRIC * len(geometry.fractional)))


class FixedMoment(MomentTerm):
    axis: Float[Any, "3"]
    hole: CoreHole | None  # its moment is part of M
    groups: ClassVar = {_NAME: ("moment",)}
    directed: ClassVar = {"total_moment": "axis"}

    @classmethod
    def of(cls, model: Model) -> Terms:
        moment = model.total_moment
        return () if moment is None else (cls(moment, spin_axis(model), model.core_hole),)

    def demands(self) -> dict[str, Any]:
        return {"moment": self.moment}

    def repeated(self, model: Model, old: Crystal, new: Crystal, source: Int[np.ndarray, " atom"]) -> Model:
        return changed(model, total_moment=np.asarray(self.moment) * (len(source) / len(old.symbols)))

    @property
    def _of_bands(self) -> Float[Array, "*vector"]:
        """The part of M0 that the bands hold."""
        return self.moment if self.hole is None else self.moment - core_moment(self.hole)

    def _electrons(self, geometry: Geometry) -> Scalar:
        """In the bands."""
        promoted = None if self.hole is None else self.hole.electrons
        return band_electrons(
            geometry.basis, band_charge(geometry.basis.lacking_electrons(geometry.crystal), promoted)
        )

    def _excess(self, geometry: Geometry, density: Field) -> Float[Array, "*vector"]:
        """M[n] - M0."""
        inside, between = geometry.charges(density)
        electrons = inside.sum(axis=1) + between
        if len(electrons) == 2:
            return electrons[0] - electrons[1] - self.moment
        vector = magnetisation(electrons)
        return (vector if self.moment.ndim else vector @ unit_or_zero(vector)) - self.moment

    def energy(self, geometry: Geometry, density: Field) -> Scalar:
        return -jnp.vdot(density.terms[_NAME].values, self._excess(geometry, density))

    def level_shifts(
        self, geometry: Geometry, smearing: Smearing, energies: Float[Array, "spin k band"]
    ) -> Float[Array, " spin"] | None:
        """Each spin has the Fermi level of its own (N +- M0) / 2 electrons. The shifts bring the two together."""
        if geometry.basis.nspinor == 2:
            return None
        signs = np.array([1.0, -1.0])
        electrons = (self._electrons(geometry) + signs * self._of_bands) / 2

        def level(energies: Array, electrons: Array) -> Array:
            weights = state_weights(geometry.basis, 2)
            return level_for(smearing, energies[None], weights, electrons, geometry.schedule.batched)

        up, down = jax.vmap(level)(energies, electrons)
        return -signs * (up - down) / 2

    def shifted(self, density: Field, shifts: Float[Array, " spin"]) -> Variables:
        return {_NAME: UniformField(density.terms[_NAME].values + shifts[1])}

    def multipliers(self, geometry: Geometry, given: Field, output: Field, dos: Scalar) -> Variables:
        """Newton's step, with an estimate of the bands' dM/dB."""
        if geometry.basis.nspinor == 1:
            return {_NAME: given.terms[_NAME]}
        slope = dos + _LEAST_SUSCEPTIBILITY
        if self.moment.ndim:
            slope += TRANSVERSE_SUSCEPTIBILITY * jnp.linalg.norm(jax.lax.stop_gradient(self.moment)) / 2
        field = given.terms[_NAME].values - self._excess(geometry, output) / slope
        return {_NAME: UniformField(field).symmetrised(geometry.basis)}

    def constraining_fields(
        self, density: Field, cell_electrons: Float[Array, "*n component"]
    ) -> Float[Array, "*n 1 3"]:
        field = density.terms[_NAME].values
        if cell_electrons.shape[-1] == 2:
            field = field[..., None] * unit(self.axis)
        elif field.ndim < cell_electrons.ndim:
            vector = jnp.moveaxis(magnetisation(jnp.moveaxis(cell_electrons, -1, 0)), 0, -1)
            field = field[..., None] * unit_or_zero(vector)
        return field[..., None, :]

    def starting_moments(self, moments: Any) -> Moments:
        """What the crystal's moments lack is shared out by their sizes. Only a length scales them, and so
        keeps their directions; the factor is bounded, since they may nearly cancel.
        """
        if moments.ndim - 1 > self.moment.ndim:
            return moments * jnp.clip(self.moment / (jnp.linalg.norm(moments.sum(axis=0)) + 1e-12), 0.5, 1.5)
        sizes = jnp.linalg.norm(moments.reshape(len(moments), -1), axis=1) + 1e-12
        return moments + jnp.tensordot(sizes / sizes.sum(), self._of_bands - moments.sum(axis=0), 0)

    def blank_variables(self, basis: BasisArrays, components: int) -> Variables:
        return {_NAME: UniformField(np.zeros(self.moment.shape))}  # type: ignore[arg-type]

    def status(self, geometry: Geometry, density: Field) -> Any:
        size = jnp.linalg.norm(jnp.ravel(self._of_bands))
        impossible = size > self._electrons(geometry) + 1e-9
        if not self.moment.ndim:
            impossible |= (self.moment <= 0) & (geometry.basis.spinors == "free")
            return flag(Status.IMPOSSIBLE_MOMENT, impossible)
        turned = abs(geometry.basis.symmetry.axis(self.moment) - self.moment).max() > 5 * TOLERANCE * size
        return flag(Status.IMPOSSIBLE_MOMENT, impossible) | flag(Status.BROKEN_SYMMETRY, turned)

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        if self.moment.ndim and (basis.spinors != "free" or model.directions is not None):
            raise ValueError(
                "A vector for total_moment needs vector moments on the atoms, and no `directions`: "
                "give one number instead."
            )
        if not is_concrete(
            (self.moment, self.hole, crystal.charge, crystal.nuclear_charges, basis.group, basis.reference)
        ):
            return
        moment = np.asarray(self.moment)
        electrons = basis.valence_electrons + added_protons(crystal) - float(crystal.charge)
        of_core = 0.0
        if self.hole is not None:
            electrons = electrons + float(self.hole.electrons)
            of_core = float(core_moment(self.hole))
        size = np.linalg.norm(moment)
        if np.linalg.norm(moment - of_core) > electrons + 1e-9:
            raise ValueError(
                f"total_moment is {size:g}, and the cell has only {electrons:g} valence electrons: lower it."
            )
        if basis.spinors == "free" and not moment.ndim and moment <= 0:
            raise ValueError(
                f"total_moment is {moment:g}, but for non-collinear moments a number is the moment's length: "
                "give a positive one, or a vector such as [0, 0, 0]."
            )
        if moment.ndim:
            group, cell = jax.device_get((basis.group, basis.reference.cell))
            if abs(group.spin_rotations(cell) @ moment - moment).max() > 5 * TOLERANCE * size:
                raise ValueError(
                    "total_moment breaks the symmetry of the starting moments: turn them so that their sum lies "
                    "along it, or build the basis with symmetry=False."
                )
