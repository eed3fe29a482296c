"""A function of space: harmonics in the spheres, plane waves between them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import BasisArrays
from jlapw.basis.orbits import Orbits
from jlapw.numerics.harmonics import Y00
from jlapw.numerics.spin import TO_COMPONENTS
from jlapw.runtime.modules import Module


class Field(Module):
    """sum_LM f_LM(r) Y_LM in each sphere, and sum_G f_G e^{iG.r} between them, in atomic units.

    A density holds values. A potential holds dE/d(those values), so that it includes the weights of the quadrature and
    the step function, and `dot` of the two is their integral.

    `terms` holds the further variables of the model's terms. They are mixed with the density, and respond with it. Each
    has the methods `symmetrised` and `metric`. One that is absent counts as zero.
    """

    spheres: Float[Array, "*spin atom LM r"]
    waves: Float[Array, "*spin 2 g"]  # real and imaginary parts
    terms: dict[str, Any] = eqx.field(default_factory=dict)

    def __add__(self, other: "Field") -> "Field":
        both = {name: jax.tree.map(jnp.add, x, other.terms[name]) for name, x in self._shared_terms(other)}
        return Field(self.spheres + other.spheres, self.waves + other.waves, self.terms | other.terms | both)

    def __sub__(self, other: "Field") -> "Field":
        if self.terms.keys() == other.terms.keys():
            return jax.tree.map(jnp.subtract, self, other)
        return self + other * -1

    def __mul__(self, factor: Any) -> "Field":
        return jax.tree.map(lambda x: x * factor, self)

    def _shared_terms(self, other: "Field") -> list[tuple[str, Any]]:
        return [(name, x) for name, x in self.terms.items() if name in other.terms]

    def dot(self, other: "Field") -> Float[Array, ""]:
        total = jnp.sum(self.spheres * other.spheres) + jnp.sum(self.waves * other.waves)
        for name, variable in self._shared_terms(other):
            total += sum(jax.tree.leaves(jax.tree.map(jnp.vdot, variable, other.terms[name])))
        return total

    def with_terms(self, terms: dict[str, Any]) -> "Field":
        return Field(self.spheres, self.waves, terms)

    def mapped(self, function: Callable[[Array], Array]) -> "Field":
        return Field(function(self.spheres), function(self.waves))

    def total(self) -> "Field":
        """The sum over spins."""
        return self.mapped(lambda x: x[:2].sum(axis=0))

    def repeated(self, components: int) -> "Field":
        """A potential that is the same for both spins."""
        both = self.mapped(lambda x: jnp.broadcast_to(x, (min(components, 2), *x.shape)))
        return both if components < 4 else both.mapped(lambda x: jnp.concatenate([x, jnp.zeros_like(x)]))

    def shared(self, components: int) -> "Field":
        """A density that is half up and half down."""
        return (self * (1 / min(components, 2))).repeated(components)

    def symmetrised(self, basis: BasisArrays) -> "Field":
        return symmetrise(basis, self)

    def metric(self, geometry: Any) -> "Field":
        """The weights of its squares as a term's variable. They leave out the large values near the nuclei."""
        r = geometry.basis.tables.mesh.r[geometry.basis.kinds]
        inside = geometry.radial_weights * (r / r[:, -1:]) ** 4
        spheres = jnp.ones_like(self.spheres) * inside[:, None]
        return Field(spheres, jnp.ones_like(self.waves) * geometry.volume) * 0.1


def component_count(moments: Any) -> int:
    """Of a density whose atoms have these moments: None without spin, signed numbers, or vectors."""
    return 1 if moments is None else 2 * moments.ndim


def add_spherical(spheres: Float[Array, "*n LM r"], values: Float[Array, "*n r"]) -> Float[Array, "*n LM r"]:
    """Adds the values of a spherical function, as the coefficient values / Y_00 of L = 0."""
    return spheres + (jnp.arange(spheres.shape[-2]) == 0)[:, None] * values[..., None, :] / Y00


def _symmetrise_scalars(basis: BasisArrays, field: Field) -> Field:
    waves = basis.symmetry.waves.average(field.waves.transpose(2, 1, 0)).transpose(2, 1, 0)
    return Field(jax.vmap(basis.symmetry.atoms.average)(field.spheres), waves)


def _symmetrise_vector(on_atoms: Orbits, on_waves: Orbits, field: Field) -> Field:
    _, atoms, _, points = field.spheres.shape
    spheres = on_atoms.average(field.spheres.swapaxes(0, 1).reshape(atoms, -1, points))
    waves = on_waves.average(field.waves.reshape(6, -1).T[..., None])
    return Field(spheres.reshape(atoms, 3, -1, points).swapaxes(0, 1), waves[..., 0].T.reshape(3, 2, -1))


def symmetrise(basis: BasisArrays, field: Field, potential: bool = False) -> Field:
    """The average over the space group, of a density or of a potential."""
    terms = {name: variable.symmetrised(basis) for name, variable in field.terms.items()}
    if not basis.has_symmetry:
        return field.with_terms(terms)
    if basis.symmetry.magnetisation is None or len(field.waves) < 4:
        return _symmetrise_scalars(basis, field).with_terms(terms)
    back = np.linalg.inv(TO_COMPONENTS).T if potential else TO_COMPONENTS
    cartesian = field.mapped(lambda x: jnp.tensordot(np.linalg.inv(back), x, 1))
    charge = _symmetrise_scalars(basis, cartesian.mapped(lambda x: x[:1]))
    moment = _symmetrise_vector(*basis.symmetry.magnetisation, cartesian.mapped(lambda x: x[1:]))
    both = jax.tree.map(lambda *x: jnp.tensordot(back, jnp.concatenate(x), 1), charge, moment)
    return both.with_terms(terms)
