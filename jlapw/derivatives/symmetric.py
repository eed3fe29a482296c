"""Derivatives on a symmetry-reduced basis exist only along moves that keep the symmetry.

The gradient of an invariant quantity is symmetric, so projecting onto those moves gives all of it. A
*direction* that breaks the symmetry is refused, with NaN.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.cycle.kohn_sham import Solution
from jlapw.derivatives.linear import linear_map, nan_unless
from jlapw.derivatives.moves import Move
from jlapw.derivatives.watch import watch
from jlapw.numerics.arguments import inside_jit, is_concrete
from jlapw.potential.field import Field, symmetrise

_NOT_INVARIANT = (
    "This output differs between atoms, points or axes that the basis treats as equivalent, so its gradient "
    "holds only along moves that keep the symmetry. For all moves, build the basis with symmetry=False."
)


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
    """For the tangent along a move. Reverse mode cannot see the move, but it can see what was asked for.

    Outside jit it warns. Compiled code cannot, so there the gradient is NaN.
    """
    if basis.operations == 1:
        return tangent
    outputs = tangent.density, tangent.sphere_electrons
    if inside_jit() or not is_concrete(basis):
        outputs = linear_map(lambda x: x, lambda x: nan_unless(~_varies_between_images(basis, x), x), outputs)
    else:
        outputs = watch(outputs, lambda x: _varies_between_images(basis, x), _NOT_INVARIANT, reverse=True)
    return tangent._replace(density=outputs[0], sphere_electrons=outputs[1])
