"""The expansion of plane waves about many atoms at once, in blocks of waves.

    series[atom, LM, n] = sum_G Re or Im (f_G e^{iG.tau}) Y_LM(G) T_n(x),        x = 2 G^2 / q_max^2 - 1

takes the real part for even L and the imaginary part for odd L. The waves are sorted by length, so x hardly changes
within a block. There, few polynomials in the block's own variable y = (x - centre) / half width describe j_L(Gr).
With T_n(x) = sum_m T_m(y) c_mn, a block is one matrix product for all atoms, with a third of the operations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlapw.numerics.bessel import chebyshev_at, chebyshev_nodes, largest_argument
from jlapw.numerics.recompute import recomputed
from jlapw.numerics.schedule import Schedule

_FEWEST_ATOMS = 24  # a block's matrix costs as much as the elementwise work of twelve single atoms
_WIDEST_RANGE = 8.0  # of G R in the first block; its error is then about 1e-10
_BLOCK = 512
_LOCAL_TERMS = 12
_LEAST_HALF_WIDTH = 1e-3  # in a narrower range, rounding would spoil the slope in x


def suits_blocks(atoms: int, waves: int, terms: int) -> bool:
    """Whether they are both quicker and exact. The first block spans the widest range of G."""
    return atoms >= _FEWEST_ATOMS and largest_argument(terms) * (_BLOCK / waves) ** (1 / 3) <= _WIDEST_RANGE


def _in_blocks(array: Array) -> Array:
    """[..., g] -> [block, ..., g]"""
    padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % _BLOCK)])
    return jnp.moveaxis(padded.reshape(*array.shape[:-1], -1, _BLOCK), -2, 0)


def _local_polynomials(
    x: Float[Array, "block g"], is_wave: Bool[Array, "block g"], terms: int
) -> tuple[Float[Array, "block m g"], Float[Array, "block m term"]]:
    """T_m(y), and the c_mn that interpolate T_n(x) in each block."""
    fixed = jax.lax.stop_gradient(jnp.where(is_wave, x, x[:, :1]))
    lowest = fixed.min(axis=1, keepdims=True)
    highest = fixed.max(axis=1, keepdims=True)
    centre = (highest + lowest) / 2
    half_width = jnp.maximum((highest - lowest) / 2, _LEAST_HALF_WIDTH)
    local = chebyshev_at(is_wave * (x - centre) / half_width, _LOCAL_TERMS)
    angles, transform = chebyshev_nodes(_LOCAL_TERMS)
    at_nodes = chebyshev_at(centre + half_width * np.cos(angles), terms)
    return local.swapaxes(0, 1), jnp.einsum("mj,nbj->bmn", transform, at_nodes)


def series_in_blocks(
    schedule: Schedule,
    waves: Float[Array, "2 g"],
    is_wave: Bool[Array, " g"],
    expansion: tuple[Float[Array, "atom 2 g"], Float[Array, "term g"], Float[Array, "LM g"]],
    is_odd: Bool[np.ndarray, " LM"],
) -> Float[Array, "atom LM term"]:
    """The module's series. `is_wave` is false on the padding, and `expansion` is that of `geometry.py`."""
    phases, polynomials, harmonics = expansion
    atoms = len(phases)
    terms = len(polynomials)
    by_parity = np.argsort(is_odd, kind="stable")
    even = int(np.sum(~is_odd))

    @recomputed
    def one_block(block: tuple[Array, ...]) -> Float[Array, "LM*atom term"]:
        (real, imaginary), phases, harmonics, local, conversion = block
        cos, sin = phases.swapaxes(0, 1)
        parts = cos * real - sin * imaginary, cos * imaginary + sin * real
        forms = (each[:, None] * local for each in jnp.split(harmonics, [even]))
        sums = jnp.concatenate([jnp.einsum("lmg,ag->lma", *pair) for pair in zip(forms, parts)])
        return sums.swapaxes(1, 2).reshape(-1, _LOCAL_TERMS) @ conversion

    blocks = (
        *map(_in_blocks, (waves, phases, harmonics[by_parity])),
        *_local_polynomials(_in_blocks(polynomials[1]), _in_blocks(is_wave), terms),
    )
    zero = jnp.zeros((len(harmonics) * atoms, terms))
    series = schedule.sum(one_block, blocks, zero, 8 * (zero.size + len(harmonics) * _LOCAL_TERMS * _BLOCK))
    return series.reshape(-1, atoms, terms)[np.argsort(by_parity)].swapaxes(0, 1)
