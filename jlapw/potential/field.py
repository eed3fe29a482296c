"""A function of space: harmonics in the spheres, plane waves between them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.numerics.harmonics import Y00


class Field(eqx.Module):
    """A density holds values. A potential holds dE/d(those values), so that it includes the weights of
    the quadrature and the step function, and `dot` of the two is their integral.
    """

    spheres: Float[Array, "*spin atom LM r"]
    waves: Float[Array, "*spin 2 g"]  # real and imaginary parts

    def __add__(self, other: "Field") -> "Field":
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: "Field") -> "Field":
        return jax.tree.map(jnp.subtract, self, other)

    def __mul__(self, factor: Any) -> "Field":
        return jax.tree.map(lambda x: x * factor, self)

    def dot(self, other: "Field") -> Float[Array, ""]:
        return jnp.sum(self.spheres * other.spheres) + jnp.sum(self.waves * other.waves)

    def total(self) -> "Field":
        """The sum over spins."""
        return jax.tree.map(lambda x: x.sum(axis=0), self)

    def repeated(self, spins: int) -> "Field":
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (spins, *x.shape)), self)


def add_spherical(spheres: Float[Array, "*n LM r"], values: Float[Array, "*n r"]) -> Float[Array, "*n LM r"]:
    return spheres + (jnp.arange(spheres.shape[-2]) == 0)[:, None] * values[..., None, :] / Y00


def symmetrise(basis: Basis, field: Field) -> Field:
    """The average over the space group, of a density or of a potential."""
    if basis.operations == 1:
        return field
    waves = basis.symmetry.waves.average(field.waves.transpose(2, 1, 0)).transpose(2, 1, 0)
    return Field(jax.vmap(basis.symmetry.atoms.average)(field.spheres), waves)
