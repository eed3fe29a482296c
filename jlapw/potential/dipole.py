"""The dipole of a cell with a vacuum, from its pseudodensity, and the field L D that its periodic images cause."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlapw.basis.basis import BasisArrays
from jlapw.numerics.products import inverse_and_determinant
from jlapw.potential.geometry import Geometry
from jlapw.system.vacuum import OPEN_GAP, Vacua, gaps_between, vacua

_LAYER = 0.5  # bohr: the width of the Gaussian that rounds the sawtooth off
_PROBE = 1.0  # bohr: of the Gaussian dipole that measures L; far below OPEN_GAP, and far above 1 / G_max
_COMPARABLE = 2 / 3  # of the widest vacuum: with less between them, molecules or wires form a layer

Families = Float[Array, "3 3"]  # the Miller indices of the lattice planes along which each vacuum lies
Axes = Float[Array, "3 3"]  # one Cartesian vector for each vacuum


def vacua_of(basis: BasisArrays) -> Vacua:
    """Those of the crystal that the basis was built for, so that they stay while its atoms move."""
    return vacua(*jax.lax.stop_gradient((basis.reference, basis.reduction)), jnp)


def corrected(found: Vacua) -> Bool[Any, "3"]:
    """The vacua across which the correction removes the images."""
    is_open = (found.widths >= OPEN_GAP) & (found.widths > _COMPARABLE * found.widths[0])
    return is_open | (np.arange(3) == 0)


def _along_normals(geometry: Geometry, charge: Float[Array, "2 g"], families: Families) -> Float[Array, "3"]:
    """The dipole D along the normal of each family of lattice planes, in e bohr.

    D = -int n z, where `charge`, n, counts electrons as positive. The height z is a sawtooth that jumps at z0, in the
    middle of the vacuum, and has the Fourier coefficients i e^{-iGz0} / G.
    """
    cuts = gaps_between(geometry.crystal, families, jnp)[1] - families @ geometry.basis.origin
    miller = geometry.basis.waves.miller.astype(float)
    products = families @ miller.T
    squares = jnp.sum(families**2, axis=1, keepdims=True)
    along = (products**2 == squares * jnp.sum(miller**2, axis=1)) & (products != 0)  # G = order h
    order = jnp.where(along, products / squares, 1)
    g = order * jnp.linalg.norm(families @ geometry.reciprocal, axis=1, keepdims=True)
    angle = 2 * np.pi * order * cuts[:, None]
    overlaps = jnp.sin(angle) * charge[0] + jnp.cos(angle) * charge[1]
    rounded = along * jnp.exp(-((_LAYER * g) ** 2) / 2) / g
    return -geometry.volume * (rounded * overlaps) @ geometry.multiplicity


def _open_axes(geometry: Geometry, families: Families, opened: Bool[Array, "3"]) -> tuple[Axes, Axes]:
    """The unit normals of the open vacua, and their duals in the space that they span. The other rows are zero."""
    normals = families @ geometry.reciprocal
    normals *= opened[:, None] / jnp.linalg.norm(normals, axis=1, keepdims=True)
    return normals, inverse_and_determinant(normals @ normals.T + jnp.diag(1.0 - opened))[0] @ normals


def dipole(
    geometry: Geometry, charge: Float[Array, "2 g"], families: Families, opened: Bool[Array, "3"]
) -> Float[Array, "3"]:
    """The Cartesian dipole of a pseudodensity, in e bohr, in the space of the open vacua's normals."""
    return _along_normals(geometry, charge, families) @ _open_axes(geometry, families, opened)[1]


def depolarisation(geometry: Geometry, families: Families, opened: Bool[Array, "3"]) -> Float[Array, "3 3"]:
    """L, from what a Gaussian dipole's energy lacks as a sum over G, against the integral over the d open directions.

    With the weights w = e^{-(G s)^2}, and the projector P onto those directions, Poisson's formula gives
    L = P / d sum_G w - sum_{G != 0} w G G^T / G^2, over the G that P keeps. Its trace is 1.
    """
    normals, duals = _open_axes(geometry, families, opened)
    indices = geometry.basis.waves.miller @ inverse_and_determinant(families)[0]
    squares = jnp.sum(geometry.g**2, axis=1)
    kept = ((abs(indices) < 1e-6) | opened).all(axis=1)
    weights = kept * geometry.multiplicity * jnp.exp(-(_PROBE**2) * squares)
    directions = (geometry.g.T * weights * geometry.coulomb / (4 * np.pi)) @ geometry.g
    return normals.T @ duals * weights.sum() / opened.sum() - directions
