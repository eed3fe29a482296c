"""A small change of a crystal, as displacements, a deformation and a charge."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.potential.geometry import inverse_and_determinant
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal


class Move(NamedTuple):
    """In a tangent, a part that is held is None."""

    displacements: Float[Any, "atom 3"]  # Cartesian, at a fixed cell
    deformation: Float[Any, "3 3"]  # of cell and positions together
    charge: Float[Array, ""] | None = None


def no_move(crystal: Crystal) -> Move:
    return Move(
        jnp.zeros_like(crystal.positions), jnp.zeros((3, 3)), jax.tree.map(jnp.zeros_like, crystal._charge)
    )


def displaced(crystal: Crystal, move: Move) -> Crystal:
    """positions -> positions (1 + deformation) + displacements, and cell -> cell (1 + deformation), in bohr."""
    changed = crystal.positions + move[0] + crystal.positions @ move[1], crystal.cell + crystal.cell @ move[1]
    moved = eqx.tree_at(lambda c: (c.positions, c.cell), crystal, changed)
    if move.charge is None:
        return moved
    return eqx.tree_at(lambda c: c._charge, moved, crystal.charge + move.charge)


@Program
def as_move(cell: Array, positions: Array, d_cell: Array, d_positions: Array | None, d_charge: Any) -> Move:
    """The inverse of `displaced`. What is held is None."""
    deformation = inverse_and_determinant(cell)[0] @ d_cell
    carried = positions @ deformation
    return Move(-carried if d_positions is None else d_positions - carried, deformation, d_charge)
