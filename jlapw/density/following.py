"""Lets a field's plane waves follow the atoms, as its spheres do.

Left in place, they would show what lay inside a sphere, which is no density. So each atom takes its share along:

    f'(r) = sum_a (w_a f)(r - d_a),        w_a = s_a / sum_b s_b,        s_a = (R_a / |r - tau_a|)^6.

This keeps the charge, and is exact for a rigid shift.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.numerics.products import take
from jlapw.potential.geometry import Coefficients, Geometry

_LEAST_MOVE = 1e-4  # bohr


def _closeness(geometry: Geometry, atom: Int[Array, ""]) -> Float[Array, "x y z"]:
    """s_a on the grid. Sines stand for the fractional offsets, which makes the distance smooth and periodic."""
    basis = geometry.basis
    metric = geometry.crystal.cell @ geometry.crystal.cell.T
    axes = np.meshgrid(*(np.arange(n) / n for n in basis.waves.grid), indexing="ij", sparse=True)
    angles = [np.pi * (axis - geometry.fractional[atom, i]) for i, axis in enumerate(axes)]
    halves, wholes = jax.lax.optimization_barrier(
        [[jnp.sin(n * x) / (n * np.pi) for x in angles] for n in (1, 2)]
    )
    squares = sum(
        metric[i, i] * halves[i] ** 2 + 2 * metric[i, i - 1] * wholes[i] * wholes[i - 1] for i in range(3)
    )
    return (squares / basis.tables.radius[basis.kinds[atom]] ** 2 + 1e-2) ** -3


def following_change(geometry: Geometry, waves: Coefficients, moves: Float[Array, "atom 3"]) -> Coefficients:
    """f' - f for fractional `moves`. Atoms that stay cost nothing. It is only a first guess, and has no derivative."""
    geometry, waves, moves = jax.lax.stop_gradient((geometry, waves, moves))
    lengths = jnp.linalg.norm((moves - jnp.round(moves)) @ geometry.crystal.cell, axis=1)
    has_moved = lengths > _LEAST_MOVE
    moved = jnp.flatnonzero(has_moved, size=len(moves))
    grid = geometry.basis.waves.grid
    places = jnp.ravel_multi_index(
        tuple(geometry.basis.waves.miller.T), (*grid[:2], grid[2] // 2 + 1), mode="wrap"
    )
    total = jax.lax.fori_loop(
        0,
        len(moves) * has_moved.any(),
        lambda atom, total: total + _closeness(geometry, atom),
        jnp.zeros(grid),
    )
    values = geometry.to_grid(waves) / (np.prod(grid) * total + 1e-300)

    def add_atom(index: Array, change: Coefficients) -> Coefficients:
        box = jnp.fft.rfftn(values * _closeness(geometry, moved[index]), axes=(-3, -2, -1))
        cos, sin = geometry.phase(moves[moved[index]])
        share = take(box.reshape(len(waves), -1), (..., places)) * jax.lax.complex(
            cos - geometry.basis.waves.mask, -sin
        )
        return change + jnp.stack([share.real, share.imag], axis=1)

    return jax.lax.fori_loop(0, has_moved.sum(), add_atom, jnp.zeros_like(waves))
