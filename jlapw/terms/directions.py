"""Fixed directions e of the spheres' spin moments m, by Lagrange multipliers:

    E = -sum_atoms B . m,        B = (1 - e e) b + mu e,        mu >= 0

The field is uniform in each sphere: Dederichs, Bluegel, Zeller and Akai, Phys. Rev. Lett. 53, 2512 (1984). b is mixed
with the density, and converges only when m has no part across e. So the constraint is exact, and dF/de = |m| B.

mu keeps m from pointing against e. It is zero unless the moment would reverse, and then keeps it at zero
(the conditions of Karush, Kuhn and Tucker).
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.basis.basis import Basis, BasisArrays
from jlapw.basis.symmetry import TOLERANCE, keeps_directions
from jlapw.density.atomic import Moments
from jlapw.numerics.spin import magnetisation
from jlapw.numerics.types import Scalar
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import REBUILD, Constraint, Multipliers, Terms, Variables
from jlapw.runtime.arguments import is_concrete
from jlapw.runtime.modules import changed
from jlapw.system.constraints import along_directions, unit_or_zero
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status, flag

_NAME = "directions"
# A field turns a moment by its ratio to the exchange field, about 0.04 hartree in a 3d metal. This is the inverse.
TRANSVERSE_SUSCEPTIBILITY = 25.0
_LEAST_SUSCEPTIBILITY = 5.0  # Bohr magnetons per hartree, of a sphere with no moment
_METRIC = 500.0  # the squared norm of the magnetisation that a unit field induces in iron's sphere
_COS_SMALL_TURN = np.cos(0.3)  # beyond it free atoms are a better start than an earlier density


class SphereFields(Multipliers):
    """[atom, 4]: b and mu, in hartree per Bohr magneton."""

    def symmetrised(self, basis: BasisArrays) -> "SphereFields":
        if not basis.has_symmetry:
            return self
        b = basis.symmetry.moments(self.values[:, :3])
        mu = basis.symmetry.scalars(self.values[:, 3])
        return SphereFields(jnp.column_stack([b, mu]))

    def metric(self, geometry: Geometry) -> "SphereFields":
        return SphereFields(jnp.full_like(self.values, _METRIC))


def _sphere_moments(geometry: Geometry, density: Field) -> Float[Array, "atom 3"]:
    return magnetisation(geometry.charges(density)[0]).T


class FixedDirections(Constraint):
    directions: Float[Array, "atom 3"]  # zero for an atom that is free
    groups: ClassVar = {_NAME: ("vectors",)}
    directed: ClassVar = {"directions": "moments"}

    @classmethod
    def of(cls, model: Model) -> Terms:
        return () if model.directions is None else (cls(model.directions),)

    def demands(self) -> dict[str, Any]:
        return {"spin_directions": self.directions}

    def repeated(self, model: Model, old: Crystal, new: Crystal, source: Int[np.ndarray, " atom"]) -> Model:
        return changed(model, directions=np.asarray(self.directions)[source])

    def atom_values(self, crystal: Crystal) -> list[Any]:
        return [self.directions]

    def _across(self, vectors: Float[Array, "*n atom 3"]) -> Float[Array, "*n atom 3"]:
        """(1 - e e) times the vectors; zero on a free atom."""
        e = unit_or_zero(self.directions)
        return jnp.cross(e, jnp.cross(vectors, e))

    def constraining_fields(self, density: Field, cell_electrons: Any = None) -> Float[Array, "*n atom 3"]:
        values = density.terms[_NAME].values
        return self._across(values[..., :3]) + values[..., 3:] * unit_or_zero(self.directions)

    def energy(self, geometry: Geometry, density: Field) -> Scalar:
        return -jnp.vdot(self.constraining_fields(density), _sphere_moments(geometry, density))

    def multipliers(self, geometry: Geometry, given: Field, output: Field, dos: Scalar) -> Variables:
        """Newton's step (b, mu) -> (b, mu) - m / chi, across and along e, with an estimate chi of the bands' dm/dB."""
        values = given.terms[_NAME].values
        moments = _sphere_moments(geometry, output)
        sizes = jnp.linalg.norm(jax.lax.stop_gradient(moments), axis=1, keepdims=True)
        step = moments / (TRANSVERSE_SUSCEPTIBILITY * sizes + _LEAST_SUSCEPTIBILITY)
        e = unit_or_zero(self.directions)
        mu = jax.nn.relu(values[:, 3] - jnp.sum(step * e, axis=1)) * e.any(axis=1)
        fields = SphereFields(jnp.column_stack([self._across(values[:, :3] - step), mu]))
        return {_NAME: fields.symmetrised(geometry.basis)}

    def starting_moments(self, moments: Any) -> Moments:
        return along_directions(moments, self.directions)

    def can_follow(self, moments: Any) -> Any:
        """Whether an earlier state's moments lie near enough to the directions to start from its density."""
        along = jnp.sum(moments * unit_or_zero(self.directions), axis=1)
        is_near = along >= _COS_SMALL_TURN * jnp.linalg.norm(moments, axis=1) - 1e-3
        return jnp.all(is_near | ~self.directions.any(axis=1))

    def blank_variables(self, basis: BasisArrays, components: int) -> Variables:
        return {_NAME: SphereFields(np.zeros((len(basis.kinds), 4)))}  # type: ignore[arg-type]

    def status(self, geometry: Geometry, density: Field) -> Any:
        if not geometry.basis.has_symmetry:
            return 0
        e = unit_or_zero(self.directions)
        return flag(Status.BROKEN_SYMMETRY, abs(geometry.basis.symmetry.moments(e) - e).max() > 5 * TOLERANCE)

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        if not basis.has_symmetry or not is_concrete((self.directions, basis.group, basis.reference)):
            return
        group, origin, directions = jax.device_get((basis.group, basis.origin, self.directions))
        if not keeps_directions(group.about(-origin), basis.reference, directions).all():
            raise ValueError(
                f"The directions break the symmetry of the basis: {REBUILD}, or with symmetry=False."
            )
