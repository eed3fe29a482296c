"""A positive definite stand-in for |H - e S|^-1, built from a few dozen rows for each atom.

For plane waves H - e S is close to D = K^2 / 2 + shift. Augmentation changes that in two ways. It removes the modes
F of `basis/confined_modes.py`, which gives S its near-null directions. And it joins a radial function to the
surface, whose energy exceeds that of a free electron by B^H B. By Woodbury's identity

    (D - D F^H F D + B^H B)^-1 = D^-1 - U^H (J + U D U^H)^-1 U,        U = (F, B D^-1),  J = (-1, 1).

Spheres do not overlap, so this is positive definite by Bessel's inequality. The local orbitals are eliminated first.
Only B depends on the potential, and that weakly: a cycle makes the inner inverse once, in its first step.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jlapw.basis.confined_modes import SHIFT
from jlapw.basis.layout import SURFACE_DEGREES, Layout
from jlapw.hamiltonian.matching import PlaneWaves, is_large, local_orbitals, local_rows
from jlapw.hamiltonian.operator import Hamiltonian, Operator
from jlapw.numerics.blocks import even_length, in_blocks
from jlapw.numerics.factorisations import eigh, lu_solver
from jlapw.numerics.products import (
    gram,
    in_single,
    parts_adjoint_times,
    parts_times,
    real_columns,
    real_times,
    times,
)
from jlapw.numerics.schedule import ONE_BY_ONE
from jlapw.numerics.types import Matrix, Vectors
from jlapw.potential.geometry import Geometry

_ENERGY_OFFSET = 0.3  # hartree, from the linearisation energy down to e
_LOCAL_FLOOR = 0.4  # hartree: added to the local orbitals' |levels|, so that their inverse stays bounded
_BLOCK_WAVES = 2048  # of U in double precision, that a large cell holds at one time


class SphereParts(NamedTuple):
    """What all k-points share. M is the spherical part of H - e S; L are the local orbitals."""

    series: Float[Array, "*spin_atom function term"]  # of F, of B, and of |M_LL|^-1 M_L,matched
    local_inverse: Float[Array, "*spin_atom local local"]  # |M_LL|^-1 between rows


def _local_degrees(layout: Layout) -> np.ndarray:
    return layout.functions[0, 2 * (layout.lmax + 1) :]


def _surface_rows(excess: Float[Array, "l 2 2"]) -> Float[Array, "l 2"]:
    """b, where b b^T is the part of each symmetric matrix with the larger eigenvalue, if that is positive."""
    first = excess[:, 0, 0]
    second = excess[:, 1, 1]
    off = excess[:, 0, 1]
    mean = (first + second) / 2
    half = (first - second) / 2
    angle = jnp.arctan2(off, half) / 2
    length = jnp.sqrt(jnp.maximum(mean + jnp.hypot(half, off), 0))
    return length[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)


def sphere_parts(hamiltonian: Hamiltonian) -> SphereParts:
    """F, B and the local orbitals' block, for one atom of each set of equivalent ones.

    B^T B is the larger positive part of the Schur complement M_mm - M_mL |M_LL|^-1 M_Lm, less a free electron's <D>.
    Here m are the two functions of each l <= 3 that match a plane wave's value and slope.
    """
    basis = hamiltonian.geometry.basis
    radial = hamiltonian.radial
    layout = basis.layout
    sites = basis.symmetry.sites
    local_l = _local_degrees(basis.layout)
    # The functions (value, slope) of each channel, then the local orbitals; each by its first row.
    matched = (SURFACE_DEGREES[:, None] + np.array([0, layout.lmax + 1])).ravel()
    functions = np.append(matched, 2 * (layout.lmax + 1) + np.arange(len(local_l)))
    rows = np.searchsorted(layout.rows[0], functions)
    l = layout.functions[0, functions]
    count = len(matched)
    has_rows = np.isin(functions, layout.rows[0])  # a slope that no element matches has none
    local_function, local_lm = layout.rows[:, layout.matched_rows :]
    local_function = local_function - 2 * (layout.lmax + 1)
    unit = jnp.array([1, 0]) + jnp.array([0, 0.5]) * basis.k_top  # a typical value and slope

    def one_sphere(h: Array, s: Array, energy: Array, kind: Array) -> SphereParts:
        species = basis.species(kind)
        m = (h - (energy - _ENERGY_OFFSET) * s) * (l[:, None] == l)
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
        of_surface = jnp.sum(surface[..., None] * matching, axis=1)
        series = jnp.concatenate([species.modes, of_surface, coupling @ matching.reshape(count, -1)])
        same_lm = local_lm[:, None] == local_lm
        return SphereParts(series, inverse[np.ix_(local_function, local_function)] * same_lm)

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


class Prepared(NamedTuple):
    """The preconditioner of every spin and k, but for U, which is large and quickly made."""

    parts: SphereParts
    inverses: Inexact[Array, "spin k row row"]


def _rows(
    geometry: Geometry, waves: PlaneWaves, series: Array, single: bool
) -> Float[Array, "part row wave"]:
    """U D^1/2, with which U D U^H is a product of one matrix with itself."""
    layout = geometry.basis.layout
    l = layout.preconditioner_degrees
    root = _root(waves)
    scaled = waves.radial_parts(series[:, : len(l)], l)
    scaled *= jnp.where((np.arange(len(l)) < sum(layout.mode_counts))[:, None], _free(waves), 1) / root
    places = geometry.basis.preconditioner_rows[:3]
    return geometry.schedule.split(waves.rows(in_single(scaled) if single else scaled, *places), 2)


def _free(waves: PlaneWaves) -> Float[Array, " wave"]:
    return jnp.sum(waves.components**2, axis=0) / 2 + SHIFT


def _root(waves: PlaneWaves) -> Float[Array, " wave"]:
    """D^1/2. A smooth cutoff adds its penalty to D, except in D F^H F D."""
    return jnp.sqrt(_free(waves) + waves.penalty)


def inner_inverse(geometry: Geometry, waves: PlaneWaves, series: Array, single: bool) -> Matrix:
    """(J + U D U^H)^-1. It is made in double precision, and with `single` rounded."""
    basis = geometry.basis
    signs = basis.preconditioner_rows[-1]

    def block_gram(block: PlaneWaves) -> Matrix:
        return gram(_rows(geometry, block, series, single=False))

    if not is_large(geometry):
        matrix = block_gram(waves)
    else:
        zero = jnp.zeros((len(signs), len(signs)), waves.phases.dtype)
        length = even_length(len(waves.mask), _BLOCK_WAVES, 16)
        matrix = ONE_BY_ONE.sum(block_gram, jax.tree.map(partial(in_blocks, length=length), waves), zero, 1)
    is_row = abs(signs)  # 0 on the padding
    matrix = matrix * is_row * is_row[:, None] + jnp.diag(jnp.where(signs < 0, -1 - basis.layout.penalty, 1))
    inverse = lu_solver(matrix)(jnp.diag(is_row).astype(matrix.dtype))
    return in_single(inverse) if single else inverse


def preconditioner(
    operator: Operator, parts: SphereParts, single: bool, inverse: Matrix | None = None
) -> Callable[[Vectors], Vectors]:
    """P times residuals, in their precision. With `single`, its large products are in single precision.

    `inverse` is the `inner_inverse`, if that is at hand.
    """
    basis = operator.matching.geometry.basis
    scalar = _for_one_component(operator, parts, single, inverse)

    def of_spinors(residuals: Vectors) -> Vectors:
        columns = residuals.reshape(len(residuals) // 2, -1)
        if basis.arithmetic == "complex":
            return scalar(columns).reshape(residuals.shape)
        return jax.lax.complex(*jnp.split(scalar(real_columns(columns)), 2, axis=1)).reshape(residuals.shape)

    return scalar if basis.nspinor == 1 else of_spinors


def _for_one_component(
    operator: Operator, parts: SphereParts, single: bool, inverse: Matrix | None
) -> Callable[[Vectors], Vectors]:
    """P for one spin component: the module's formula on the plane waves, inside a block elimination of L."""
    geometry = operator.matching.geometry
    waves = operator.matching.plane_waves
    basis = geometry.basis
    layout = basis.layout
    count = len(waves.mask)
    rounded = in_single if single else lambda x: x
    local_l = _local_degrees(layout)
    series = parts.series[operator.spin]
    inner = inner_inverse(geometry, waves, series, single) if inverse is None else inverse
    rows = _rows(geometry, waves, series, single)
    inverse_root = (waves.mask / _root(waves))[:, None]

    def of_waves(residuals: Array) -> Array:
        factor = inverse_root.astype(residuals.real.dtype)
        scaled = residuals * factor
        weights = times(inner, parts_times(rows, rounded(scaled)))
        return (scaled - parts_adjoint_times(rows, weights)) * factor

    if not len(local_l):
        return of_waves
    function, lm = jnp.asarray(layout.rows[:, layout.matched_rows :])
    atom, row = jnp.divmod(basis.local_rows, len(lm))
    radial = rounded(waves.radial_parts(series[:, -len(local_l) :], local_l))
    coupling = waves.rows(radial, atom, function[row] - 2 * (layout.lmax + 1), lm[row])
    coupling = geometry.schedule.split(coupling, 2)

    def of_all(residuals: Vectors) -> Vectors:
        local = residuals[count:]
        direction = of_waves(residuals[:count] - parts_adjoint_times(coupling, rounded(local)))
        local_inverse = parts.local_inverse[operator.spin].astype(local.real.dtype)
        local = local_orbitals(basis, real_times(local_inverse, local_rows(basis, local)))
        return jnp.concatenate([direction, local - parts_times(coupling, rounded(direction))])

    return of_all
