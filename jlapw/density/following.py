"""Lets a field's plane waves follow the atoms, as its spheres do.

Left in place, they would show what lay inside a sphere, which is no density. So each atom takes its share along:

    f'(r) = sum_a (w_a f)(r - d_a),        w_a = s_a / sum_b s_b,        s_a = (R_a / |r - tau_a|)^6.

This keeps the charge, and is exact for a rigid shift.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.potential.expansion import times_phase
from jlapw.potential.geometry import Coefficients, Geometry

_LEAST_MOVE = 1e-4  # bohr


def _closeness(geometry: Geometry, atom: Int[Array, ""]) -> Float[Array, "x y z"]:
    """s_a on the grid. Sines stand for the fractional offsets, which makes the distance smooth and periodic."""
    basis = geometry.basis
    metric = geometry.crystal.cell @ geometry.crystal.cell.T
    axes = np.meshgrid(*(np.arange(n) / n for n in basis.waves.grid), indexing="ij", sparse=True)
    angles = [np.pi * (axis - geometry.fractional[atom, i]) for i, axis in enumerate(axes)]
    sines = [[jnp.sin(n * x) / (n * np.pi) for x in angles] for n in (1, 2)]
    half, whole = jax.lax.optimization_barrier(sines)
    terms = (metric[i, i] * half[i] ** 2 + 2 * metric[i, i - 1] * whole[i] * whole[i - 1] for i in range(3))
    return (sum(terms) / basis.tables.radius[basis.kinds[atom]] ** 2 + 1e-2) ** -3


def following_change(geometry: Geometry, waves: Coefficients, moves: Float[Array, "atom 3"]) -> Coefficients:
    """f' - f for fractional `moves`. Atoms that stay cost nothing. It is only a first guess, and has no derivative."""
    geometry, waves, moves = jax.lax.stop_gradient((geometry, waves, moves))
    lengths = jnp.linalg.norm((moves - jnp.round(moves)) @ geometry.crystal.cell, axis=1)
    has_moved = lengths > _LEAST_MOVE
    moved = jnp.flatnonzero(has_moved, size=len(moves))

    def add_closeness(atom: Array, total: Float[Array, "x y z"]) -> Float[Array, "x y z"]:
        return total + _closeness(geometry, atom)

    zero = jnp.zeros(geometry.basis.waves.grid)
    total = jax.lax.fori_loop(0, len(moves) * has_moved.any(), add_closeness, zero)
    values = geometry.to_grid(waves) / (total + 1e-300)

    def add_atom(index: Array, change: Coefficients) -> Coefficients:
        """(w_a f)_G (e^{-iG.d_a} - 1)."""
        share = geometry.from_grid(values * _closeness(geometry, moved[index]))
        cos, sin = geometry.phase(moves[moved[index]])
        return change + times_phase(share, cos - 1, -sin)

    return jax.lax.fori_loop(0, has_moved.sum(), add_atom, jnp.zeros_like(waves))
