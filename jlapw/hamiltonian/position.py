"""The position operator of a crystal, as i d/dk on the periodic part u of a state.

The basis follows k. Between the spheres its periodic parts do not; in a sphere they are e^{-ik.r} A(k) times the rows,
with r from the centre. So for a state with coefficients c,

    <basis| i du/dk> = i S dc/dk + A^H (i S_sphere dA/dk + r) c.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jlapw.hamiltonian.operator import Hamiltonian, Operator, spheres_of
from jlapw.hamiltonian.spheres import potential_matrices
from jlapw.numerics.products import real_times
from jlapw.numerics.types import Vectors

Direction = Float[Array, "3"]


def shifted(hamiltonian: Hamiltonian, step: Direction) -> Hamiltonian:
    """With every k moved by a Cartesian step, at the same G vectors."""
    geometry = hamiltonian.geometry
    points = geometry.basis.kpoints.points + geometry.crystal.cell @ step / (2 * np.pi)
    return hamiltonian._replace(geometry=eqx.tree_at(lambda g: g.basis.kpoints.points, geometry, points))


def position_matrices(hamiltonian: Hamiltonian, direction: Direction) -> Float[Array, "spin atom row row"]:
    """direction . r between the rows. The harmonics of l = 1 are (y, z, x) sqrt(3 / 4 pi) / r."""
    geometry = hamiltonian.geometry
    components = hamiltonian.radial.components
    radial = geometry.basis.tables.mesh.r[geometry.basis.kinds] * geometry.radial_weights
    padding = 1, (geometry.basis.lmax_potential + 1) ** 2 - 4
    angular = jnp.pad(jnp.roll(direction, -1), padding) * np.sqrt(4 * np.pi / 3)
    field = radial[:, None] * angular[:, None]
    return potential_matrices(geometry, components, jnp.broadcast_to(field, (len(components), *field.shape)))


def k_slopes(
    hamiltonian: Hamiltonian, spin: Array, k: Int[Array, ""], direction: Direction, vectors: Vectors
) -> tuple[Vectors, Vectors]:
    """dH/dk and dS/dk times fixed vectors."""

    def products_at(step: Direction) -> tuple[Vectors, Vectors]:
        return shifted(hamiltonian, step).at(spin, k).apply(vectors)

    return jax.jvp(products_at, (0 * direction,), (direction,))[1]


def basis_position(operator: Operator, positions: Array, direction: Direction, vectors: Vectors) -> Vectors:
    """The second term: <basis| i d(basis)/dk> times vectors. `positions` are the `position_matrices`."""

    def rows_at(step: Direction) -> Inexact[Array, "atom row n"]:
        return shifted(operator.hamiltonian, step).at(operator.spin, operator.k).matching.to_spheres(vectors)

    rows, slope = jax.jvp(rows_at, (0 * direction,), (direction,))
    inside = real_times(spheres_of(operator.matching.geometry, positions, operator.spin), rows)
    return operator.matching.from_spheres(1j * operator.sphere_s.times(slope) + inside)
