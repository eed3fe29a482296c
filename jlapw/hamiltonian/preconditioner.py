"""A positive definite stand-in for |H - e S|^-1, built at each step from a few dozen rows for each atom.

For plane waves H - e S is close to D = K^2 / 2 + shift. Augmentation changes that in two ways. It removes the modes
F of `basis/confined_modes.py`, which gives S its near-null directions. And it joins a radial function to the
surface, whose energy exceeds that of a free electron by B^H B. By Woodbury's identity

    (D - D F^H F D + B^H B)^-1 = D^-1 - U^H (J + U D U^H)^-1 U,        U = (F, B D^-1),  J = (-1, 1).

Spheres do not overlap, so this is positive definite by Bessel's inequality. The local orbitals are eliminated first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.confined_modes import SHIFT
from jlapw.basis.layout import SURFACE_DEGREES, Layout
from jlapw.hamiltonian.matching import local_orbitals, local_rows
from jlapw.hamiltonian.operator import PENALTY, Hamiltonian, Operator
from jlapw.numerics.factorisations import eigh, lu_solver
from jlapw.numerics.products import (
    gram,
    in_single,
    parts_adjoint_times,
    parts_times,
    real_columns,
    real_times,
)
from jlapw.numerics.types import Vectors

_ENERGY_OFFSET = 0.3  # hartree, from the linearisation energy down to e
_LOCAL_FLOOR = 0.4  # hartree: added to the local orbitals' |levels|, so that their inverse stays bounded


class SphereParts(NamedTuple):
    """What all k-points share. M is the spherical part of H - e S; L are the local orbitals."""

    series: Float[Array, "*spin_atom function term"]  # of F, of B, and of |M_LL|^-1 M_L,matched
    local_inverse: Float[Array, "*spin_atom local local"]  # |M_LL|^-1 between rows


def _local_degrees(layout: Layout) -> np.ndarray:
    return layout.functions[0, 2 * (layout.lmax + 1) :]


def _surface_rows(excess: Float[Array, "l 2 2"]) -> Float[Array, "l 2"]:
    """b, where b b^T is the part of each symmetric matrix with the larger eigenvalue, if that is positive."""
    first, second, off = excess[:, 0, 0], excess[:, 1, 1], excess[:, 0, 1]
    mean, half = (first + second) / 2, (first - second) / 2
    angle, length = jnp.arctan2(off, half) / 2, jnp.sqrt(jnp.maximum(mean + jnp.hypot(half, off), 0))
    return length[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)


def sphere_parts(hamiltonian: Hamiltonian) -> SphereParts:
    """F, B and the local orbitals' block, for one atom of each set of equivalent ones.

    B^T B is the larger positive part of the Schur complement M_mm - M_mL |M_LL|^-1 M_Lm, less a free electron's <D>.
    Here m are the two functions of each l <= 3 that match a plane wave's value and slope.
    """
    basis, radial = hamiltonian.geometry.basis, hamiltonian.radial
    layout, sites, local_l = basis.layout, basis.symmetry.sites, _local_degrees(basis.layout)
    # The functions (value, slope) of each channel, then the local orbitals; each by its first row.
    matched = (SURFACE_DEGREES[:, None] + np.array([0, layout.lmax + 1])).ravel()
    functions = np.append(matched, 2 * (layout.lmax + 1) + np.arange(len(local_l)))
    rows, l, count = np.searchsorted(layout.rows[0], functions), layout.functions[0, functions], len(matched)
    has_rows = np.isin(functions, layout.rows[0])  # a slope that no element matches has none
    local_function, local_lm = layout.rows[:, layout.matched_rows :]
    local_function = local_function - 2 * (layout.lmax + 1)
    unit = jnp.array([1, 0]) + jnp.array([0, 0.5]) * basis.k_top  # a typical value and slope

    def one_sphere(h: Array, s: Array, energy: Array, kind: Array) -> SphereParts:
        species, m = basis.species(kind), (h - (energy - _ENERGY_OFFSET) * s) * (l[:, None] == l)
        m *= has_rows[:, None] & has_rows
        inverse = m[count:, count:]
        if len(local_l):
            levels, states = eigh(inverse - _ENERGY_OFFSET * s[count:, count:])
            inverse = (states / (abs(levels) + _LOCAL_FLOOR)) @ states.T
        coupling = inverse @ m[count:, :count]
        # With the local orbitals eliminated, M is a 2 x 2 block for each l.
        eliminated = m[:count, :count] - m[:count, count:] @ coupling
        schur = eliminated.reshape(4, 2, 4, 2)[SURFACE_DEGREES, :, SURFACE_DEGREES]
        # <D> of the free electron's (r / R)^l.
        free = SURFACE_DEGREES * species.radius / 2 + SHIFT * species.radius**3 / (2 * SURFACE_DEGREES + 3)
        surface = _surface_rows((schur - free[:, None, None] * np.diag([1, 0])) * unit * unit[:, None]) / unit
        matching = species.matching[:, : len(SURFACE_DEGREES)].swapaxes(0, 1)
        series = [
            species.modes,
            jnp.sum(surface[..., None] * matching, axis=1),
            coupling @ matching.reshape(count, -1),
        ]
        same_lm = local_lm[:, None] == local_lm
        return SphereParts(jnp.concatenate(series), inverse[np.ix_(local_function, local_function)] * same_lm)

    spheres = [
        hamiltonian.sphere_h[:, :, rows[:, None], rows][:, sites],
        radial.overlap[:, :, functions[:, None], functions][:, sites],
        radial.energies[:, sites, layout.lmax],
    ]
    if basis.nspinor == 2:  # both components get the mean of the two spins
        spheres = [x.mean(axis=0, keepdims=True) for x in spheres]
    kinds = jnp.broadcast_to(basis.kinds[sites], spheres[2].shape)
    parts = hamiltonian.geometry.schedule.map_spheres(one_sphere, *spheres, kinds, item_bytes=1e5)
    return SphereParts(*(part[:, basis.symmetry.site_of] for part in parts))


def preconditioner(operator: Operator, parts: SphereParts, single: bool) -> Callable[[Vectors], Vectors]:
    """P times residuals, in their precision. With `single`, its large products are in single precision."""
    scalar, basis = _for_one_component(operator, parts, single), operator.matching.geometry.basis

    def of_spinors(residuals: Vectors) -> Vectors:
        columns = residuals.reshape(len(residuals) // 2, -1)
        if basis.arithmetic == "complex":
            return scalar(columns).reshape(residuals.shape)
        return jax.lax.complex(*jnp.split(scalar(real_columns(columns)), 2, axis=1)).reshape(residuals.shape)

    return scalar if basis.nspinor == 1 else of_spinors


def _for_one_component(operator: Operator, parts: SphereParts, single: bool) -> Callable[[Vectors], Vectors]:
    """P for one spin component: the module's formula on the plane waves, inside a block elimination of L."""
    geometry, waves = operator.matching.geometry, operator.matching.plane_waves
    basis, split, count = geometry.basis, geometry.schedule.split, len(waves.mask)
    layout, rounded = basis.layout, in_single if single else lambda x: x
    l, local_l, modes = layout.preconditioner_degrees, _local_degrees(layout), sum(layout.mode_counts)
    radial = waves.radial_parts(parts.series[operator.spin], np.append(l, local_l))

    # With D^1/2 in both factors, U D U^H is a product of one matrix with itself.
    root = jnp.sqrt(jnp.sum(waves.components**2, axis=0) / 2 + SHIFT)
    scaled = radial[:, : len(l)] * jnp.where((np.arange(len(l)) < modes)[:, None], root, 1 / root)
    *places, signs = basis.preconditioner_rows
    rows = split(waves.rows(scaled, *places) * abs(signs)[:, None], 2)
    solve = lu_solver(gram(rows) + jnp.diag(jnp.where(signs < 0, -1 - PENALTY, 1)))
    rows = rounded(rows)
    inverse_root = (waves.mask / root)[:, None]

    def of_waves(residuals: Array) -> Array:
        factor = inverse_root.astype(residuals.real.dtype)
        scaled = residuals * factor
        weights = solve(parts_times(rows, rounded(scaled)).astype(radial.dtype))
        return (scaled - parts_adjoint_times(rows, rounded(weights))) * factor

    if not len(local_l):
        return of_waves
    function, lm = jnp.asarray(layout.rows[:, layout.matched_rows :])
    atom, row = jnp.divmod(basis.local_rows, len(lm))
    function = function[row] - 2 * (layout.lmax + 1) + len(l)
    coupling = split(rounded(waves.rows(radial, atom, function, lm[row])), 2)

    def of_all(residuals: Vectors) -> Vectors:
        local = residuals[count:]
        direction = of_waves(residuals[:count] - parts_adjoint_times(coupling, rounded(local)))
        inverse = parts.local_inverse[operator.spin].astype(local.real.dtype)
        local = local_orbitals(basis, real_times(inverse, local_rows(basis, local)))
        return jnp.concatenate([direction, local - parts_times(coupling, rounded(direction))])

    return of_all
