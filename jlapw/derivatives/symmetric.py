"""Derivatives on a symmetry-reduced basis exist only along moves that keep the symmetry.

The gradient of an invariant quantity is symmetric, so projecting onto those moves gives all of it. A
*direction* that breaks the symmetry is refused, with NaN.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.cycle.kohn_sham import Solution
from jlapw.derivatives.linear import linear_map, nan_unless
from jlapw.derivatives.reverse_warning import warn_in_reverse
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import inverse_and_determinant
from jlapw.system.crystal import Crystal
from jlapw.system.status import is_concrete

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


def _symmetric_part(basis: Basis, move: Move) -> Move:
    return jax.tree.map(basis.symmetry.vectors, move[0]), jax.tree.map(basis.symmetry.tensor, move[1])


def _only_if_symmetric(basis: Basis, move: Move) -> Move:
    projected = _symmetric_part(basis, move)
    size, broken = (
        sum(jnp.sum(part**2) for part in jax.tree.leaves(parts))
        for parts in (move, jax.tree.map(jnp.subtract, move, projected))
    )
    return nan_unless(jnp.less_equal(broken, 1e-9 * size), projected)


def guard_direction(basis: Basis, move: Move) -> Move:
    """For a tangent that enters the response: checked going forward, projected going back."""
    if basis.operations == 1 or not jax.tree.leaves(move):
        return move
    return linear_map(lambda x: _only_if_symmetric(basis, x), lambda x: _symmetric_part(basis, x), move)


def guard_gradient(basis: Basis, gradient: Move) -> Move:
    """For forces and stress: projected going forward. Going back, their cotangent is a direction."""
    if basis.operations == 1:
        return gradient
    return linear_map(lambda x: _symmetric_part(basis, x), lambda x: _only_if_symmetric(basis, x), gradient)


@jax.jit
def _varies_between_images(basis: Basis, cotangents: tuple[Field, Float[Array, "spin atom"]]) -> Array:
    density, electrons = cotangents
    broken = density - symmetrise(basis, density), electrons - jax.vmap(basis.symmetry.scalars)(electrons)
    squares = [n.dot(n) + jnp.sum(q**2) for n, q in (broken, cotangents)]
    return squares[0] > 1e-3 * squares[1]  # the quadrature grids break the symmetry a little


def guard_outputs(basis: Basis, tangent: Solution) -> Solution:
    """For the tangent along a move. Reverse mode cannot see the move, but it can see what was asked for."""
    if basis.operations == 1 or not is_concrete(basis):
        return tangent
    density, electrons = warn_in_reverse(
        (tangent.density, tangent.sphere_electrons),
        lambda cotangents: _varies_between_images(basis, cotangents),
        "This output differs between atoms, points or axes that the basis treats as equivalent, so its gradient "
        "holds only along moves that keep the symmetry. For all moves, build the basis with symmetry=False.",
    )
    return tangent._replace(density=density, sphere_electrons=electrons)
