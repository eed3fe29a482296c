"""A cutoff that waves cross without a jump: Bernasconi et al. (1995); Cances, Hassan and Vidal.

At a sharp cutoff the energies jump wherever k or a strain takes a wave across it. Here H gains p(|k + G|) |c_G|^2
for each wave, where p rises from zero at 0.9 K_max to all but infinity at K_max. That is about as accurate as a sharp
cutoff at 0.975 K_max. Lengths are those in the basis's reference cell, as they are for the sharp cutoff.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import BasisArrays, basis_arrays
from jlapw.basis.plane_waves import STRAIN_MARGIN, KPoints, bucket
from jlapw.numerics.products import inverse_and_determinant, times_3x3
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import Program

AnyBasis = TypeVar("AnyBasis", bound=BasisArrays)

_WIDTH = 0.1  # of K_max
_SCALE = 0.1  # hartree: p in the middle, which about halves a wave's coefficient
_POLE_DISTANCE = 0.005  # of the width, beyond K_max: p ends at 8e5 hartree
_SPARE_WAVES = 1.06  # a point off the mesh may have more waves than any on it


def reciprocal_cell(cell: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    return 2 * np.pi * inverse_and_determinant(cell)[0].T


def _squares(basis: BasisArrays, waves: Float[Array, "*n 3"], reciprocal: Array) -> Float[Array, "*n"]:
    """(|k + G| / K_max)^2, for fractional k + G."""
    return jnp.sum(times_3x3(waves, reciprocal * STRAIN_MARGIN / basis.k_top) ** 2, axis=-1)


def wave_penalties(
    basis: BasisArrays, kpoints: KPoints, reciprocal: Float[Array, "3 3"]
) -> Float[Array, "k wave"]:
    """p = 0.1 x^3 / (1 - x)^3 in hartree, where x runs from 0 to 1 across the last tenth of the cutoff."""
    squares = _squares(basis, kpoints.miller + kpoints.points[:, None], reciprocal)
    x = (jnp.sqrt(jnp.clip(squares, (1 - _WIDTH) ** 2, 1)) - 1) / _WIDTH + 1
    return kpoints.mask * _SCALE * (x / (1 + _POLE_DISTANCE - x)) ** 3


@Program
def _own_penalties(basis: BasisArrays) -> Float[Array, "k wave"]:
    return wave_penalties(basis, basis.kpoints, reciprocal_cell(basis.reference.cell))


def smoothed(basis: AnyBasis) -> AnyBasis:
    """The same waves with the smooth cutoff. No shape changes, so it runs in the programs of `basis`."""
    return replaced(basis, kpoints=basis.kpoints._replace(penalty=_own_penalties(basis_arrays(basis))))


@Program
def smooth_waves(basis: BasisArrays, points: Float[Array, "k 3"]) -> KPoints:
    """The waves at any fractional points, which may be traced. The tables have derivatives by the points."""
    reciprocal = reciprocal_cell(basis.reference.cell)
    whole = jnp.round(points @ basis.reduction.T) @ inverse_and_determinant(basis.reduction)[0].T
    points = points - jnp.round(whole)  # the image nearest to Gamma, or nearly so

    # The fields' waves hold one of each pair +-G, and those within 2 K_max are enough.
    half = basis.waves.miller[: basis.waves.coupled]
    candidates = jnp.concatenate([half, -half[1:]])
    exists = jnp.concatenate([basis.waves.coupled_mask, basis.waves.coupled_mask[1:]]) > 0
    squares = _squares(basis, candidates + jax.lax.stop_gradient(points)[:, None], reciprocal)
    length = min(bucket(int(_SPARE_WAVES * basis.kpoints.mask.shape[1]), 32), len(candidates))
    negated, shortest = jax.lax.top_k(jnp.where(exists, -squares, -np.inf), length)
    inside = -negated < 1
    weights = jnp.full(len(points), 1 / len(points))
    kpoints = KPoints(points, weights, candidates[shortest] * inside[..., None], 1.0 * inside, 0.0 * inside)
    return kpoints._replace(penalty=wave_penalties(basis, kpoints, reciprocal))
