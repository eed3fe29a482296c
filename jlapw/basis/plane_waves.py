"""Sets of G vectors: those of the density, and those of the wave functions at each k."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.fft import next_fast_len

from jlapw.basis.symmetry import Fractional, Group
from jlapw.numerics.types import Table
from jlapw.runtime.modules import Module

STRAIN_MARGIN = 1.2  # tables in |G| reach this factor past each cutoff, so that a strained cell can use them

Miller = Int[np.ndarray, "g 3"]


def _resized(table: Table, length: int, axis: int = 0) -> np.ndarray:
    """With more zeros at the end of that axis, or fewer."""
    widths = [(0, length * (each == axis)) for each in range(table.ndim)]
    return np.pad(table, widths).take(np.arange(length), axis)


class KPoints(NamedTuple):
    points: Float[Table, "k 3"]  # fractional
    weights: Float[Table, " k"]
    miller: Int[Table, "k wave 3"]  # by rising |k + G|, padded with zeros
    mask: Float[Table, "k wave"]  # 0 on the padding
    penalty: Float[Table, "k wave"]  # hartree: p of `smooth_cutoff.py`, or zeros for a sharp cutoff

    def padded(self, length: int) -> "KPoints":
        return KPoints(self.points, self.weights, *(_resized(table, length, 1) for table in self[2:]))


class Waves(Module):
    """One of each pair +-G of the density and potential, by rising length, padded with zeros."""

    miller: Int[Table, "g 3"]
    mask: Float[Table, " g"]  # 0 on the padding
    coupled_mask: Float[Table, " coupled"]  # 1 for those within 2 K_max, which enter H and S
    step_filter: Float[Table, " g"]
    q_max: Float[Table, ""]  # of the Bessel series
    grid: tuple[int, ...] = eqx.field(static=True)  # FFT grid that holds them all
    box: tuple[int, ...] = eqx.field(static=True)  # FFT grid that holds the coupled ones

    @property
    def coupled(self) -> int:
        return self.coupled_mask.shape[-1]

    def padded(self, room: "Room") -> "Waves":
        """With those shapes. E_xc is then summed on that grid."""
        miller, mask, step_filter = (
            _resized(x, room.field_waves) for x in (self.miller, self.mask, self.step_filter)
        )
        coupled_mask = _resized(self.coupled_mask, room.coupled)
        return Waves(miller, mask, coupled_mask, step_filter, self.q_max, room.grid, room.box)


class Room(NamedTuple):
    """The shapes that depend on the size of the cell. Bases that are padded to the same ones share their programs."""

    waves: int  # at one k
    field_waves: int
    coupled: int
    grid: tuple[int, ...]
    box: tuple[int, ...]

    @classmethod
    def of(cls, kpoints: KPoints, waves: Waves) -> "Room":
        return cls(kpoints.mask.shape[1], len(waves.mask), waves.coupled, waves.grid, waves.box)

    @classmethod
    def used(cls, kpoints: KPoints, waves: Waves) -> "Room":
        """Without any padding."""
        counts = kpoints.mask.sum(axis=1).max(), waves.mask.sum(), waves.coupled_mask.sum()
        return cls(int(counts[0]), int(counts[1]), int(counts[2]), waves.grid, waves.box)

    @classmethod
    def largest(cls, rooms: Iterable["Room"]) -> "Room":
        """The least that holds them all."""
        return jax.tree.map(lambda *sizes: max(sizes), *rooms)

    def holds(self, other: "Room") -> bool:
        return Room.largest([self, other]) == self

    def stretched(self, factor: float) -> "Room":
        """For a cell whose edges are longer by that factor."""
        waves, field_waves, coupled = (16 * math.ceil(count * factor**3 / 16) for count in self[:3])
        grid, box = (tuple(next_fast_len(int(n * factor) + 2, real=True) for n in each) for each in self[3:])
        return Room(waves, field_waves, coupled, grid, box)


def bucket(count: int, steps: int) -> int:
    """`count` rounded up to one of `steps` lengths between two powers of 2, and to a multiple of 16.

    JAX compiles for each shape of array, so padding to these lengths lets similar crystals share a program.
    """
    step = max(16, 2 ** int(np.log2(max(count, 1))) // steps)
    return -(-count // step) * step


def reciprocal_metric(cell: np.ndarray) -> Float[np.ndarray, "3 3"]:
    """M with |G|^2 = h M h^T for Miller indices h, in 1/bohr^2."""
    return 4 * np.pi**2 * np.linalg.inv(cell @ cell.T)


def symmetric_metric(cell: np.ndarray, group: Group) -> Float[np.ndarray, "3 3"]:
    """The reciprocal metric, averaged so that a cutoff never splits a star."""
    rotations = group.point_group
    return np.mean(rotations @ reciprocal_metric(cell) @ rotations.swapaxes(1, 2), axis=0)


def _squares(vectors: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """|G|^2, rounded so that the members of a star compare as equal."""
    return np.round(np.sum(vectors @ metric * vectors, axis=-1), 9)


def _by_length(miller: Miller, metric: np.ndarray, cutoff: float, k: np.ndarray | int = 0) -> Miller:
    """Those with |k + G| <= `cutoff`, by rising length."""
    squares = _squares(miller + k, metric)
    inside = np.flatnonzero(squares <= cutoff**2)
    return miller[inside[np.argsort(squares[inside], kind="stable")]]


def _sphere(metric: np.ndarray, cutoff: float) -> Miller:
    """All G with |G| <= `cutoff`, by rising length."""
    span = (cutoff * np.sqrt(np.diag(np.linalg.inv(metric))) + 1e-9).astype(int)
    return _by_length(np.indices(2 * span + 1).reshape(3, -1).T - span, metric, cutoff)


def half_sign(miller: np.ndarray) -> np.ndarray:
    """+1 for the member of +-G that is kept, and for G = 0."""
    return np.where(miller @ np.array([1, 2**12, 2**24]) >= 0, 1, -1)


def _fft_shape(miller: np.ndarray) -> tuple[int, ...]:
    return tuple(next_fast_len(2 * int(n) + 1, real=True) for n in abs(miller).max(axis=0))


def field_waves(metric: np.ndarray, k_max: float, g_max: float) -> Waves:
    """The plane waves of the density and the potential, |G| <= `g_max`. The cutoffs are in 1/bohr."""
    miller = _sphere(metric, g_max)
    miller = miller[half_sign(miller) > 0]
    lengths = np.sqrt(_squares(miller, metric))
    coupled = int(np.sum(lengths <= 2 * k_max + 1e-6))
    # The step function that weights E_xc is exact up to 2 K_max and then falls smoothly to zero,
    # so that its ripples stay near the spheres' surfaces.
    start = min(2 * k_max, 0.9 * g_max)
    step_filter = np.cos(np.pi / 2 * np.clip((lengths - start) / (g_max - start), 0, 1)) ** 2
    return pack_waves(miller, step_filter, coupled, _fft_shape(miller), g_max)


def pack_waves(
    miller: Miller, step_filter: Float[np.ndarray, " g"], coupled: int, grid: tuple[int, ...], g_max: float
) -> Waves:
    """The tables of a set that is chosen already, here or in a stored file."""
    padding = bucket(len(miller), 2 if len(miller) < 4096 else 8) - len(miller)
    return Waves(
        miller=np.pad(miller.astype(np.int32), ((0, padding), (0, 0))),
        mask=np.pad(np.ones(len(miller)), (0, padding)),
        coupled_mask=1.0 * (np.arange(bucket(coupled, 4)) < coupled),
        step_filter=np.pad(step_filter, (0, padding)),
        q_max=np.array(STRAIN_MARGIN * g_max),
        grid=grid,
        box=_fft_shape(miller[:coupled]),
    )


def kpoint_waves(
    metric: np.ndarray, points: np.ndarray, weights: np.ndarray, k_max: float, length: int = 0
) -> KPoints:
    """The plane waves with |k + G| <= K_max at each point, padded to at least `length`."""
    candidates = _sphere(metric, k_max + np.sqrt(_squares(points, metric).max()) + 1e-6)
    sets = [_by_length(candidates, metric, k_max, point) for point in points]
    return pack_kpoints(points, weights, sets, length)


def pack_kpoints(
    points: Fractional, weights: Float[np.ndarray, " k"], sets: Sequence[Miller], length: int = 0
) -> KPoints:
    """The tables of sets that are chosen already, here or in a stored file."""
    counts = np.array([len(waves) for waves in sets])
    longest = int(counts.max())  # the cost grows as its square, so large sets get less room
    mask = np.arange(max(length, bucket(longest, 8 if longest < 512 else 32))) < counts[:, None]
    miller = np.zeros((*mask.shape, 3), dtype=np.int32)
    miller[mask] = np.concatenate(sets)
    return KPoints(points, weights, miller, mask.astype(float), np.zeros(mask.shape))
