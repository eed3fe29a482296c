"""A positive definite stand-in for H - e S, factorised once a run.

It is the kinetic energy between the spheres and |H_spherical - e S| inside them, plus a multiple of S. It has
the near-null directions of S and the scale of the local orbitals, which a diagonal lacks. Keeping a
factorised H - e S is the idea of Blaha et al., J. Comput. Phys. 229, 453 (2010).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jlapw.hamiltonian.operator import Hamiltonian
from jlapw.hamiltonian.spheres import spherical_rows
from jlapw.numerics.types import Matrix

_FLOOR = 0.1  # hartree


def _sphere_block(
    h: Float[Array, "f f"], s: Float[Array, "f f"], energy: Float[Array, ""]
) -> Float[Array, "f f"]:
    lower = jnp.linalg.cholesky(s + jnp.diag(jnp.diag(s) == 0))  # unused functions are zero
    inverse = jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(s)), lower=True)
    levels, states = jnp.linalg.eigh(inverse @ (h - energy * s) @ inverse.T)
    states = lower @ states
    return (states * (abs(levels) + _FLOOR)) @ states.T * (jnp.outer(jnp.diag(s), jnp.diag(s)) > 0)


def inverse_factor(hamiltonian: Hamiltonian, spin: Int[Array, ""], k: Int[Array, ""]) -> Matrix:
    """L^-1, where L L^H is the stand-in. L^-H L^-1 is positive definite even in single precision."""
    layout = hamiltonian.geometry.basis.layout
    function, l = layout.rows[0], layout.functions[0]
    members = jax.nn.one_hot(function, len(l), axis=0)
    same_lm = spherical_rows(layout, jnp.ones((len(l), len(l))))
    spherical = members @ (hamiltonian.sphere_h[spin] * same_lm) @ members.T / (2 * l + 1)
    radial = hamiltonian.radial
    blocks = jax.lax.map(
        lambda x: _sphere_block(*x), (spherical, radial.overlap[spin], radial.energies[spin, :, layout.lmax])
    )
    operator = hamiltonian._replace(potential=_FLOOR * hamiltonian.step + 0 * hamiltonian.potential).at(
        spin, k
    )
    matrix = operator._replace(sphere_h=spherical_rows(layout, blocks)).h_matrix()
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
