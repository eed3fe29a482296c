"""Derivatives on a symmetry-reduced basis exist only along moves that keep the symmetry.

The gradient of an invariant quantity is symmetric, so projecting onto those moves gives all of it. A
*direction* that breaks the symmetry is refused, with NaN.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import BasisArrays, basis_arrays
from jlapw.cycle.kohn_sham import Solution
from jlapw.derivatives.moves import AnyCrystal, Move, as_move
from jlapw.derivatives.watch import watch
from jlapw.numerics.linear import linear_map, nan_unless
from jlapw.potential.field import Field, symmetrise
from jlapw.runtime.arguments import inside_jit, is_concrete
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import Program
from jlapw.system.model import Model
from jlapw.terms.catalogue import DIRECTED

Change = tuple[Move, Model]  # a leaf that is None is fixed
# Its parts that have a direction: displacements, deformation, nuclear charges, and those of `_of_model`.
Directed = tuple[Any, ...]

_NOT_INVARIANT = (
    "This output differs between atoms, points or axes that the basis treats as equivalent, so its gradient "
    "holds only along moves that keep the symmetry. For all moves, build the basis with symmetry=False."
)


def _symmetric_part(basis: BasisArrays, directed: Directed) -> Directed:
    symmetry = basis.symmetry
    of_terms = (getattr(symmetry, average) for average in DIRECTED.values())
    averages = symmetry.vectors, symmetry.tensor, symmetry.scalars, symmetry.axis, *of_terms
    return tuple(map(jax.tree.map, averages, directed))


def _squared_norm(tree: Any) -> Any:
    return sum(jnp.sum(part**2) for part in jax.tree.leaves(tree))


def _only_if_symmetric(basis: BasisArrays, directed: Directed) -> Directed:
    """The symmetric part, or NaN if the rest has more than 1e-9 of the squared norm."""
    projected = _symmetric_part(basis, directed)
    broken = jax.tree.map(jnp.subtract, directed, projected)
    return nan_unless(jnp.less_equal(_squared_norm(broken), 1e-9 * _squared_norm(directed)), projected)


def _of_model(model: Model) -> Directed:
    return model.axis, *(getattr(model, name) for name in DIRECTED)


def _guarded(basis: BasisArrays, change: Change, forward: Any, backward: Any) -> Change:
    """Applies the linear map `forward` to the parts that have a direction, and `backward` to their cotangents."""
    move, model = change
    axis, *of_terms = _of_model(model)
    turning = axis if basis.spinors == "axial" else None, *(x if np.ndim(x) else None for x in of_terms)
    directed = move.displacements, move.deformation, move.nuclear_charges, *turning
    if not basis.has_symmetry or not jax.tree.leaves(directed):
        return change
    maps = partial(forward, basis), partial(backward, basis)
    displacements, deformation, nuclear_charges, *turned = linear_map(*maps, directed)
    if jax.tree.leaves(turned):
        parts = [old if new is None else new for old, new in zip(_of_model(model), turned)]
        model = eqx.tree_at(_of_model, model, parts, is_leaf=lambda x: x is None)
    return Move(displacements, deformation, move.charge, nuclear_charges), model


def guard_direction(basis: BasisArrays, change: Change) -> Change:
    """For a tangent that enters the response: checked going forward, projected going back."""
    return _guarded(basis, change, _only_if_symmetric, _symmetric_part)


def guard_gradient(basis: BasisArrays, gradient: Change) -> Change:
    """For forces, stress and torque: projected going forward. Going back, their cotangent is a direction."""
    return _guarded(basis, gradient, _symmetric_part, _only_if_symmetric)


@jax.custom_jvp
def _kept_symmetric(basis: BasisArrays, cell: Array, positions: Array) -> tuple[Array, Array]:
    return cell, positions


@_kept_symmetric.defjvp
def _kept_symmetric_jvp(primals: Any, tangents: Any) -> Any:
    basis, cell, positions = primals
    directed = as_move(cell, positions, *tangents[1:])[:2]
    maps = partial(_only_if_symmetric, basis), partial(_symmetric_part, basis)
    displacements, deformation = linear_map(*maps, directed)
    return (cell, positions), (cell @ deformation, displacements + positions @ deformation)


def guard_crystal(basis: BasisArrays, crystal: AnyCrystal) -> AnyCrystal:
    """`crystal`, with its tangent treated as in `guard_direction`. It is for a result that reads it beside a state."""
    if not basis.has_symmetry or is_concrete((crystal.cell, crystal.positions)):
        return crystal
    cell, positions = _kept_symmetric(basis_arrays(basis), crystal.cell, crystal.positions)
    return replaced(crystal, cell=cell, positions=positions)


@Program
def _varies_between_images(basis: BasisArrays, cotangents: tuple[Field, Float[Array, "spin atom"]]) -> Array:
    """Whether the cotangents weight equivalent atoms or points differently, so that the output is not invariant."""
    density, electrons = cotangents
    in_spheres = jnp.zeros_like(density.spheres).at[:, :, 0, 0].add(electrons)
    as_field = Field(in_spheres, jnp.zeros_like(density.waves))
    broken = [x - symmetrise(basis, x, potential=True) for x in (density, as_field)]
    squares = [n.dot(n) + q.dot(q) for n, q in (broken, (density, as_field))]
    return squares[0] > 1e-3 * squares[1]  # the quadrature grids break the symmetry a little


def guard_outputs(basis: BasisArrays, tangent: Solution) -> Solution:
    """For the tangent along a move. Reverse mode cannot see the move, but it can see what was asked for.

    Outside jit it warns. Compiled code cannot, so there the gradient is NaN.
    """
    if not basis.has_symmetry:
        return tangent
    basis = basis_arrays(basis)
    outputs = tangent.density, tangent.sphere_electrons
    if inside_jit() or not is_concrete(basis):
        outputs = linear_map(lambda x: x, lambda x: nan_unless(~_varies_between_images(basis, x), x), outputs)
    else:
        outputs = watch(outputs, lambda x: _varies_between_images(basis, x), _NOT_INVARIANT, reverse=True)
    return tangent._replace(density=outputs[0], sphere_electrons=outputs[1])
