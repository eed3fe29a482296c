"""The expansion of plane waves about many atoms, in blocks of waves. No array grows as atoms times waves.

A block makes its phases anew, as products of one factor for each axis. And since the waves are sorted by length,
x = 2 G^2 / q_max^2 - 1 hardly changes within it. There, few polynomials in the block's own variable
y = (x - centre) / half width describe j_L(Gr). With T_n(x) = sum_m T_m(y) c_mn, the sum

    series[atom, LM, n] = sum_G Re or Im (f_G e^{iG.tau}) Y_LM(G) T_n(x),

real for even L and imaginary for odd L, is one matrix product for all atoms, with a third of the operations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlapw.basis.basis import BasisArrays
from jlapw.basis.memory import FEWEST_IN_BLOCKS
from jlapw.numerics.bessel import chebyshev_at, chebyshev_nodes, largest_argument
from jlapw.numerics.blocks import in_blocks
from jlapw.numerics.harmonics import degrees, times_by_degree
from jlapw.numerics.linear import recomputed
from jlapw.numerics.products import take, written_out
from jlapw.numerics.schedule import Schedule
from jlapw.potential.expansion import Kinds, WaveList, by_element, harmonics_of, overlaps_of
from jlapw.runtime.modules import Module

_BLOCK = 512
_WIDEST_RANGES = {12: 8.0, 16: 13.0}  # of G R, that so many polynomials describe to about 1e-10
_LEAST_HALF_WIDTH = 1e-3  # in a narrower range, rounding would spoil the slope in x

Factors = list[Float[Array, "2 index atom"]]  # cos and sin of 2 pi index position, along each axis


def _local_terms(waves: int, terms: int) -> int:
    """Enough for the first block, which spans the widest range of G; 0 if none are."""
    first_range = largest_argument(terms) * (_BLOCK / waves) ** (1 / 3)
    return min((count for count, widest in _WIDEST_RANGES.items() if first_range <= widest), default=0)


def suits_blocks(atoms: int, waves: int, terms: int) -> bool:
    """Whether they are both quicker and exact."""
    return atoms >= FEWEST_IN_BLOCKS and _local_terms(waves, terms) > 0


@jax.custom_jvp
def _phases(
    fractional: Float[Array, "atom 3"], factors: Factors, miller: Int[Array, "3 g"]
) -> tuple[Float[Array, "g atom"], Float[Array, "g atom"]]:
    """cos and sin of G . position. The derivative is by `fractional`, from which the `factors` were made."""
    (a, b), (c, d), (e, f) = (
        [take(part, index + len(part) // 2) for part in factor] for factor, index in zip(factors, miller)
    )
    real = a * c - b * d
    imaginary = a * d + b * c
    return real * e - imaginary * f, real * f + imaginary * e


@_phases.defjvp
def _phases_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    cos, sin = _phases(*primals)
    angle = (2 * np.pi * primals[2].T) @ tangents[0].T
    return (cos, sin), (-sin * angle, cos * angle)


def _real_forms(
    amounts: Float[Array, "shape atom"], shapes: Float[Array, "shape g"], cos: Array, sin: Array
) -> Float[Array, "2 g"]:
    """sum_atoms e^{-iG.tau} sum amounts shapes(G). The sum over the atoms comes first, as a matrix product."""
    ones = jnp.ones(len(shapes))
    return jnp.stack([ones @ (shapes * (amounts @ cos.T)), -ones @ (shapes * (amounts @ sin.T))])


class _Block(NamedTuple):
    miller: Int[Array, "*block 3 g"]
    mask: Float[Array, "*block g"]
    local: Float[Array, "*block m g"]  # T_m(y)
    conversion: Float[Array, "*block m term"]  # c_mn
    scaled: Float[Array, "*block 3 g"]  # G / q_max
    stored: Float[Array, "*block LM g"] | None = None  # the harmonics

    def harmonics(self, lmax: int, unroll: bool) -> Float[Array, "LM g"]:
        return harmonics_of(lmax, self.scaled.T, unroll) if self.stored is None else self.stored

    def each_times(
        self, factors: Float[Array, "n #row g"], rows: Float[Array, "row g"]
    ) -> Float[Array, "n row g"]:
        """For a derivative the rows are stacked: a CPU adds slices faster than it sums over a first axis."""
        return factors * (jnp.stack([rows] * len(factors)) if self.stored is None else rows)


class WaveBlocks(Module):
    """With the methods of `Expansion`."""

    fractional: Float[Array, "padded_atom 3"]  # products take 8 columns at a time
    factors: Factors
    blocks: _Block
    listed: Bool[Array, " g"]  # false on the padding
    schedule: Schedule = eqx.field(static=True)
    block_bytes: int = eqx.field(static=True)  # of work space

    def _loop(self, function: Callable[..., Array], tables: tuple[Array, ...], zero: Array | None) -> Array:
        """function(block, cos, sin, *tables), for the blocks that the tables reach: stacked, or added to `zero`."""
        items = self.blocks, self.schedule.whole([in_blocks(table, _BLOCK) for table in tables])
        if tables:
            items = jax.tree.map(lambda x: x[: len(items[1][0])], items)

        @recomputed
        def one_block(item: tuple[_Block, list[Array]]) -> Array:
            block, own = item
            cos, sin = _phases(self.fractional, self.factors, block.miller)
            return function(block, cos * block.mask[:, None], sin * block.mask[:, None], *own)

        if zero is None:
            return self.schedule.map(one_block, items, self.block_bytes)
        return self.schedule.sum(one_block, items, zero, self.block_bytes)

    def _padded(self, amounts: Float[Array, "atom n"]) -> Float[Array, "padded_atom n"]:
        return jnp.pad(amounts, ((0, len(self.fractional) - len(amounts)), (0, 0)))

    def _superposed(self, function: Callable[..., Array], *tables: Array) -> Float[Array, "2 some"]:
        count = tables[0].shape[-1] if tables else len(self.listed)
        return self._loop(function, tables, None).swapaxes(0, 1).reshape(2, -1)[:, :count]

    def of_series(self, series: Float[Array, "atom term"]) -> Float[Array, "2 g"]:
        def one_block(block: _Block, cos: Array, sin: Array) -> Float[Array, "2 g"]:
            return _real_forms(block.conversion @ self._padded(series).T, block.local, cos, sin)

        return self._superposed(one_block)

    def of_shapes(
        self, kinds: Kinds, amounts: Float[Array, "atom shape"], shapes: Float[Array, "species shape some"]
    ) -> Float[Array, "2 some"]:
        columns = self._padded(by_element(kinds, len(shapes), amounts)).T
        forms = shapes.reshape(len(columns), -1)
        return self._superposed(lambda _, cos, sin, own: _real_forms(columns, own, cos, sin), forms)

    def of_multipoles(
        self, kinds: Kinds, moments: Float[Array, "atom LM"], series: Float[Array, "species L term"]
    ) -> Float[Array, "2 g"]:
        """f_G = 4 pi sum_atoms,LM (-i)^L moments_LM Y_LM(G) e^{-iG.tau} int j_L(Gr) f_L r^2 dr, block by block."""
        l = degrees(series.shape[1] - 1)
        amounts = self._padded(by_element(kinds, len(series), moments)).T
        is_odd = np.tile(l % 2, len(series))
        parities = np.stack([1.0 - is_odd, is_odd])

        def one_block(block: _Block, cos: Array, sin: Array) -> Float[Array, "2 g"]:
            radial = (series @ block.conversion.T)[:, l] @ block.local
            harmonics = block.harmonics(int(l[-1]), self.schedule.batched)
            forms = block.each_times(radial, harmonics).reshape(len(amounts), -1)
            even_cos, odd_cos = parities @ (forms * (amounts @ cos.T))
            even_sin, odd_sin = parities @ (forms * (amounts @ sin.T))
            return jnp.stack([even_cos + odd_sin, odd_cos - even_sin])

        return self._superposed(one_block)

    def overlaps(self, kinds: Kinds, shapes: Float[Array, "shape species some"]) -> Float[Array, "n n"]:
        def one_block(_: _Block, cos: Array, sin: Array, shapes: Array) -> Float[Array, "n n"]:
            phases = jnp.stack([cos.T, sin.T], axis=1)[: len(kinds)]
            return overlaps_of(phases, kinds, shapes)

        return self._loop(one_block, (shapes,), jnp.zeros((len(shapes) * len(kinds),) * 2))

    def in_spheres(self, basis: BasisArrays, waves: Float[Array, "2 some"]) -> Float[Array, "atom LM r"]:
        """f_LM(r) = 4 pi i^L sum_G f_G e^{iG.tau} j_L(Gr) Y_LM(G), block by block."""
        is_odd = degrees(basis.lmax_potential) % 2 == 1
        parities = np.flatnonzero(~is_odd), np.flatnonzero(is_odd)
        atoms = len(self.fractional)

        def one_block(block: _Block, cos: Array, sin: Array, waves: Array) -> Float[Array, "term LM*atom"]:
            real, imaginary = waves[..., None]
            parts = cos * real - sin * imaginary, cos * imaginary + sin * real
            harmonics = block.harmonics(basis.lmax_potential, self.schedule.batched)
            forms = (block.each_times(block.local[:, None], take(harmonics, each)) for each in parities)
            sums = jnp.concatenate([form @ part for form, part in zip(forms, parts)], 1)
            return written_out(block.conversion.T) @ sums.reshape(len(sums), -1)

        terms = self.blocks.conversion.shape[-1]
        sums = self._loop(one_block, (waves,), jnp.zeros((terms, len(is_odd) * atoms)))
        series = sums.reshape(terms, -1, atoms).T[: len(basis.kinds), np.argsort(np.concatenate(parities))]
        return jax.vmap(times_by_degree)(series, basis.tables.bessel[basis.kinds])


def _local_polynomials(
    schedule: Schedule, x: Float[Array, "block g"], is_wave: Bool[Array, "block g"], terms: int
) -> tuple[Float[Array, "block m g"], Float[Array, "block m term"]]:
    """T_m(y), and the c_mn that interpolate T_n(x) in each block."""
    count = _local_terms(x.size, terms)
    fixed = jax.lax.stop_gradient(jnp.where(is_wave, x, x[:, :1]))
    lowest = fixed.min(axis=1, keepdims=True)
    highest = fixed.max(axis=1, keepdims=True)
    centre = (highest + lowest) / 2
    half_width = jnp.maximum((highest - lowest) / 2, _LEAST_HALF_WIDTH)
    scaled = is_wave * (x - centre) / half_width
    in_one_block = jax.checkpoint(lambda y: chebyshev_at(y, count, schedule.batched))
    local = schedule.map(in_one_block, scaled, 16 * count * _BLOCK)
    angles, transform = chebyshev_nodes(count)
    at_nodes = chebyshev_at(centre + half_width * np.cos(angles), terms, schedule.batched)
    return local, jnp.einsum("mj,nbj->bmn", transform, at_nodes)


def wave_blocks(basis: BasisArrays, schedule: Schedule, waves: WaveList, in_cycle: bool) -> WaveBlocks:
    """Only a cycle stores the harmonics: a derivative would keep several copies of them."""
    padded = jnp.pad(waves.fractional, ((0, -len(waves.fractional) % 8), (0, 0)))
    factors = []
    for points, positions in zip(basis.waves.grid, jax.lax.stop_gradient(padded).T):
        angle = 2 * np.pi * (np.arange(points) - points // 2)[:, None] * positions
        factors.append(jnp.stack([jnp.cos(angle), jnp.sin(angle)]))
    masks = in_blocks(waves.mask, _BLOCK)
    scaled = in_blocks(waves.g.T / basis.waves.q_max, _BLOCK)
    x = 2 * (scaled[:, 0] ** 2 + scaled[:, 1] ** 2 + scaled[:, 2] ** 2) - 1
    polynomials = _local_polynomials(schedule, x, masks > 0, basis.tables.bessel.shape[2])
    blocks = _Block(in_blocks(waves.miller.T, _BLOCK), masks, *polynomials, scaled)
    lmax = basis.lmax_potential
    if in_cycle:
        harmonics = partial(_Block.harmonics, lmax=lmax, unroll=schedule.batched)
        blocks = blocks._replace(stored=schedule.map(harmonics, blocks, 16 * (lmax + 1) ** 2 * _BLOCK))
    block_bytes = 8 * _BLOCK * (blocks.local.shape[1] * (lmax + 1) ** 2 + 4 * len(padded))
    return WaveBlocks(padded, factors, blocks, waves.mask > 0, schedule, block_bytes)
