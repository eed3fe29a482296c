"""A small change of a crystal, as displacements and a deformation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.potential.geometry import inverse_and_determinant
from jlapw.system.crystal import Crystal

# Cartesian displacements at a fixed cell, and the deformation of cell and positions together.
# In a tangent, a part that is held is None.
Move = tuple[Float[Array, "atom 3"], Float[Array, "3 3"]]


def no_move(crystal: Crystal) -> Move:
    return jnp.zeros_like(crystal.positions), jnp.zeros((3, 3))


def displaced(crystal: Crystal, move: Move) -> Crystal:
    """To first order."""
    changed = crystal.positions + move[0] + crystal.positions @ move[1], crystal.cell + crystal.cell @ move[1]
    return eqx.tree_at(lambda c: (c.positions, c.cell), crystal, changed)


def as_move(crystal: Crystal, tangent: Crystal) -> Move:
    """The inverse of `displaced`. What is held is None, in the tangent and in the move."""
    if tangent.cell is None:
        return tangent.positions, None
    deformation = inverse_and_determinant(crystal.cell)[0] @ tangent.cell
    carried = crystal.positions @ deformation
    return -carried if tangent.positions is None else tangent.positions - carried, deformation
