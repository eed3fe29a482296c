"""A small change of a crystal, as displacements, a deformation and charges."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.numerics.products import inverse_and_determinant
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import Program
from jlapw.system.crystal import CrystalArrays, given_charge, given_nuclear_charges

AnyCrystal = TypeVar("AnyCrystal", bound=CrystalArrays)


class Move(NamedTuple):
    """In a tangent, a part that is fixed is None."""

    displacements: Float[Any, "atom 3"]  # Cartesian, at a fixed cell
    deformation: Float[Any, "3 3"]  # of cell and positions together
    charge: Float[Array, ""] | None = None
    nuclear_charges: Float[Array, " atom"] | None = None


def charges_in(crystal: CrystalArrays) -> tuple[Array | None, Array | None]:
    """Those of a `Move`."""
    return given_charge(crystal), given_nuclear_charges(crystal)


def no_move(crystal: CrystalArrays) -> Move:
    no_charges = jax.tree.map(jnp.zeros_like, charges_in(crystal))
    return Move(jnp.zeros_like(crystal.positions), jnp.zeros((3, 3)), *no_charges)


def displaced(crystal: AnyCrystal, move: Move) -> AnyCrystal:
    """positions -> positions (1 + deformation) + displacements, and cell -> cell (1 + deformation), in bohr."""
    positions = crystal.positions + move.displacements + crystal.positions @ move.deformation
    cell = crystal.cell + crystal.cell @ move.deformation
    moved = replaced(crystal, positions=positions, cell=cell)
    change: Any
    for part, change in zip((given_charge, given_nuclear_charges), move[2:]):
        if change is not None:
            moved = eqx.tree_at(part, moved, change + part(crystal))
    return moved


@Program
def as_move(cell: Array, positions: Array, d_cell: Array, d_positions: Array | None, *d_charges: Any) -> Move:
    """The inverse of `displaced`. What is fixed is None."""
    deformation = inverse_and_determinant(cell)[0] @ d_cell
    carried = positions @ deformation
    return Move(-carried if d_positions is None else d_positions - carried, deformation, *d_charges)
