"""Derivatives on a symmetry-reduced basis exist only along moves that keep the symmetry.

The gradient of an invariant quantity is symmetric, so projecting onto those moves gives all of it. A
*direction* that breaks the symmetry is refused, with NaN.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.derivatives.linear import linear_map, nan_unless
from jlapw.potential.geometry import inverse_and_determinant
from jlapw.system.crystal import Crystal

# Cartesian displacements at a fixed cell, and the deformation of cell and positions together.
Move = tuple[Float[Array, "atom 3"], Float[Array, "3 3"]]


def no_move(crystal: Crystal) -> Move:
    return jnp.zeros_like(crystal.positions), jnp.zeros((3, 3))


def displaced(crystal: Crystal, move: Move) -> Crystal:
    """To first order."""
    changed = crystal.positions + move[0] + crystal.positions @ move[1], crystal.cell + crystal.cell @ move[1]
    return eqx.tree_at(lambda c: (c.positions, c.cell), crystal, changed)


def as_move(crystal: Crystal, tangent: Crystal) -> Move:
    """The inverse of `displaced`."""
    deformation = inverse_and_determinant(crystal.cell)[0] @ tangent.cell
    return tangent.positions - crystal.positions @ deformation, deformation


def symmetric_part(basis: Basis, move: Move) -> Move:
    return basis.symmetry.vectors(move[0]), basis.symmetry.tensor(move[1])


def _only_if_symmetric(basis: Basis, move: Move) -> Move:
    projected = symmetric_part(basis, move)
    size, broken = (
        jnp.sum(a**2) + jnp.sum(b**2) for a, b in (move, jax.tree.map(jnp.subtract, move, projected))
    )
    return nan_unless(broken <= 1e-9 * size, projected)


def guard_direction(basis: Basis, move: Move) -> Move:
    """For a tangent that enters the response: checked going forward, projected going back."""
    if basis.operations == 1:
        return move
    return linear_map(lambda x: _only_if_symmetric(basis, x), lambda x: symmetric_part(basis, x), move)


def guard_gradient(basis: Basis, gradient: Move) -> Move:
    """For forces and stress: projected going forward. Going back, their cotangent is a direction."""
    if basis.operations == 1:
        return gradient
    return linear_map(lambda x: symmetric_part(basis, x), lambda x: _only_if_symmetric(basis, x), gradient)
