"""The exchange operator on the orbitals of one k, as a sum over their pairs with the occupied ones:

    <psi_n| V |psi_n> = - sum_qm f_m (p|v|p) / N,        p = conj(psi_m,k+q) psi_nk

Each pair is solved as the density is, by Weinert's method. The product of the two sums of plane waves fills all space,
and a compensation charge in each sphere gives it the true multipoles. It is the exact p between the spheres, with no
product basis. `on_site.py` has what it misses inside them.

That shares no code with `potential/electrostatics.py`, whose densities are real and symmetric, have q = 0, and are
known on the radial mesh. A pair is complex, and only its multipoles are ever formed.

p is linear in psi_n, so V psi_n is the adjoint of that map, applied to the pair's potential v p.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jlapw.basis.exchange import CHANNEL_LM, CHANNEL_SHAPES, LMAX_MULTIPOLES, SHAPE_DEGREES
from jlapw.basis.unfolding import Images
from jlapw.exchange.rows import channel_matrices, tables_of, to_rows
from jlapw.exchange.sources import Sources, image_waves
from jlapw.numerics.bessel import chebyshev
from jlapw.numerics.harmonics import solid_harmonics
from jlapw.numerics.products import in_single, is_single, matmul, real_times, take, times_3x3
from jlapw.potential.geometry import Geometry

_EMPTY = 1e-8  # an orbital with a lower occupation takes no part
_GRIDS = 6  # alive for each pair
Vectors = Complex[Array, "size n"]


class _Task(NamedTuple):
    """V for one spin at one k of the geometry, with the sources of one coset."""

    geometry: Geometry
    sources: Sources
    spin: Int[Array, ""]
    k: Int[Array, ""]
    coset: Int[Array, ""]


class _Targets(NamedTuple):
    """The orbitals psi_n; or, as the adjoint, what V psi_n has collected."""

    values: Complex[Array, "n x y z"]  # of their plane waves, at -r
    # The multipoles of their products with each row: real, then imaginary parts.
    moments: Float[Array, "atom 2*row channel*n"]


class _Waves(NamedTuple):
    """The waves Q = q + G of the pair densities at one q."""

    places: Int[Array, " wave"]  # on the grid
    slots: Int[Array, " point"]  # the inverse; past the end for other points
    interaction: Float[Array, " wave"]  # v(Q) / N Omega
    charges: Float[Array, "2*atom*channel wave"]  # the compensation charges; real, then imaginary parts


def _as_real(matrix: Complex[Array, "*n i j"]) -> Float[Array, "*n 2*i 2*j"]:
    """It acts on real parts above imaginary ones. On a CPU, real products are twice as fast as complex ones."""
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _stacked(matrix: Complex[Array, "*n i j"]) -> Float[Array, "*n 2*i j"]:
    return jnp.concatenate([matrix.real, matrix.imag], axis=-2)


def _unstacked(parts: Float[Array, "*n 2*i j"]) -> Complex[Array, "*n i j"]:
    return jax.lax.complex(*jnp.split(parts, 2, axis=-2))


def _on_grid(grid: tuple[int, ...], miller: Int[Array, "wave 3"], waves: Complex[Array, "n wave"]) -> Array:
    places = jnp.ravel_multi_index(tuple(miller.T), grid, mode="wrap")
    box = jnp.zeros((len(waves), int(np.prod(grid))), waves.dtype).at[:, places].add(waves)
    return jnp.fft.fftn(box.reshape(-1, *grid), axes=(1, 2, 3))


def _expanded(geometry: Geometry, moments: Array, k: Array, vectors: Vectors) -> tuple[_Targets, Array]:
    """The targets that these vectors are, and their rows."""
    basis = geometry.basis
    rows = to_rows(geometry, k, vectors)

    @jax.checkpoint
    def one_atom(atom: tuple[Array, Array]) -> Array:
        matrices = channel_matrices(basis, atom[0]).swapaxes(0, 1)
        return _stacked(real_times(matrices.reshape(-1, len(matrices)), atom[1]).reshape(len(matrices), -1))

    item_bytes = 24 * len(CHANNEL_LM) * rows.shape[1] ** 2
    mask = basis.kpoints.mask[k]
    values = _on_grid(tables_of(basis).grid, basis.kpoints.miller[k], vectors[: len(mask)].T * mask)
    return _Targets(values, geometry.schedule.within_task().map(one_atom, (moments, rows), item_bytes)), rows


def _waves_at(geometry: Geometry, sources: Sources, q: Float[Array, "3"]) -> _Waves:
    """The waves Q = q + G within the cutoff, with the interaction and the compensation charges on them."""
    basis = geometry.basis
    tables = tables_of(basis)
    unroll = geometry.schedule.batched
    grid = np.array(tables.grid)
    points = int(np.prod(tables.grid))
    corner = jnp.ceil(-grid / 2 - q).astype(np.int32)
    box = corner + np.indices(tables.grid, np.int32).reshape(3, -1).T
    inside = jnp.sum(times_3x3(box + q, tables.metric) * (box + q), axis=1) <= 1
    (chosen,) = jnp.nonzero(inside, size=tables.waves, fill_value=points)
    mask = chosen < points
    miller = box.at[chosen].get(mode="clip")
    places = jnp.ravel_multi_index(tuple(miller.T), tables.grid, mode="wrap")
    slots = jnp.full(points, tables.waves).at[jnp.where(mask, places, points)]

    # The transform of g(r) Y_LM about tau is 4 pi (-i)^L Y_LM(Q) e^{-iQ.tau} int g j_L; the rows lack e^{iq.tau}.
    vectors = times_3x3(miller + q, geometry.reciprocal) * mask[:, None]
    scaled = vectors / (2 * basis.k_top)
    big_l = SHAPE_DEGREES[CHANNEL_SHAPES]
    radial = tables.shape_series @ chebyshev(scaled, tables.shape_series.shape[-1], unroll)
    factors = 4 * np.pi * (1 - 2 * (big_l // 2 % 2))[:, None]
    harmonics = factors * solid_harmonics(LMAX_MULTIPOLES, scaled, unroll)[CHANNEL_LM]
    forms = (radial[:, CHANNEL_SHAPES] * harmonics)[basis.kinds]
    angle = 2 * np.pi * times_3x3(geometry.fractional, miller.T)
    # A product, since XLA would fuse anything else into the charges and take the sines anew for each.
    turns = np.where((big_l % 2)[:, None, None], [[0, -1], [-1, 0]], [[1, 0], [0, -1]]).astype(float)
    charges = jnp.einsum("cpt,tag->pacg", turns, jnp.stack([jnp.cos(angle), jnp.sin(angle)])) * forms
    charges = charges.reshape(-1, tables.waves)
    interaction = sources.interaction.at(vectors, unroll) * mask / (tables.qpoints * geometry.volume)
    return _Waves(places, slots.set(np.arange(tables.waves), mode="drop"), interaction, charges)


def _densities(
    waves: _Waves,
    targets: _Targets,
    source: Complex[Array, "1 x y z"],
    moments: Complex[Array, "n atom*channel"],
) -> Complex[Array, "n wave"]:
    """Omega p(Q), for one source and every target."""
    smooth = jnp.fft.ifftn(source.conj() * targets.values, axes=(1, 2, 3)).reshape(len(moments), -1)
    return take(smooth, (slice(None), waves.places)) + _unstacked(matmul(_as_real(moments), waves.charges))


def _adjoint(waves: _Waves, source: Array, potentials: Complex[Array, "n wave"]) -> tuple[Array, Array]:
    """Of `_densities`: on the targets' values, and on the moments."""
    box = take(jnp.pad(potentials / source.size, ((0, 0), (0, 1))), (slice(None), waves.slots))
    on_real, on_imaginary = jnp.split(_unstacked(matmul(_stacked(potentials), waves.charges.T)), 2, axis=1)
    values = jnp.fft.fftn(box.reshape(-1, *source.shape[1:]), axes=(1, 2, 3))
    return source * values, on_real - 1j * on_imaginary


def _sum_if_filled(
    geometry: Geometry, function: Callable[..., Any], items: tuple[Array, ...], zero: Any, item_bytes: float
) -> Any:
    """items[1] are the occupations. A batch takes no branch, and so includes the empty orbitals."""
    schedule = geometry.schedule.within_task()
    if schedule.batched or schedule.splits_kpoints:
        return schedule.sum(jax.checkpoint(lambda item: function(*item)), items, zero, item_bytes)

    @jax.checkpoint
    def add(total: Any, item: tuple[Array, ...]) -> tuple[Any, None]:
        def added() -> Any:
            return jax.tree.map(jnp.add, total, function(*item))

        return jax.lax.cond(item[1] > _EMPTY, added, lambda: total), None

    return jax.lax.scan(add, zero, items)[0]


def _with_one_point(task: _Task, targets: _Targets, energies: bool, at: tuple[Images, Array]) -> Any:
    """The sum over the sources at one point: of f (p|v|p) for each target with `energies`, or else of the adjoint."""
    geometry, sources, spin, k, _ = task
    image, rows = at
    point, miller, coefficients = image_waves(geometry, sources, spin, image)
    waves = _waves_at(geometry, sources, geometry.basis.kpoints.points[k] - point)
    atoms, _, bands = rows.shape
    count = len(targets.values)
    real = targets.moments.dtype
    if is_single(targets.moments):
        rows, coefficients = in_single((rows, coefficients))
        waves = waves._replace(interaction=in_single(waves.interaction), charges=in_single(waves.charges))
    projector = _as_real(rows.conj().swapaxes(1, 2))
    moments = _unstacked(matmul(projector, targets.moments)).reshape(atoms, bands, -1, count)
    moments = moments.transpose(1, 3, 0, 2).reshape(bands, count, -1)
    zero: Any = jnp.zeros(count) if energies else (jnp.zeros_like(targets.values), jnp.zeros_like(moments))

    def with_one_source(band: Array, filling: Array, own: Array, moments: Array) -> Any:
        source = _on_grid(targets.values.shape[1:], miller, own[None])
        densities = _densities(waves, targets, source, moments)
        potentials = densities * (filling * waves.interaction)
        if energies:
            return jnp.sum((densities.conj() * potentials).real, axis=1)
        on_values, on_moments = _adjoint(waves, source, potentials)
        return on_values, (jnp.arange(bands) == band)[:, None, None] * on_moments

    items = jnp.arange(bands), sources.filling[spin, image.point].astype(real), coefficients, moments
    total = _sum_if_filled(geometry, with_one_source, items, zero, 16 * _GRIDS * targets.values.size)
    if energies:
        return total
    on_moments = total[1].reshape(bands, count, atoms, -1).transpose(2, 0, 3, 1).reshape(atoms, bands, -1)
    return _Targets(total[0], matmul(projector.swapaxes(1, 2), _stacked(on_moments)))


def _with_all_points(task: _Task, targets: _Targets, energies: bool) -> Any:
    geometry, sources, spin, _, coset = task
    images: Images = jax.tree.map(lambda table: table[coset], tables_of(geometry.basis).unfolding.images)
    zero = jnp.zeros(len(targets.values)) if energies else jax.tree.map(jnp.zeros_like, targets)
    one_point = jax.checkpoint(partial(_with_one_point, task, targets, energies))
    # The devices of a shared k-point share the sources of each point.
    schedule = dataclasses.replace(geometry.schedule.within_task(), devices=None, splits_kpoints=False)
    item_bytes = 16 * _GRIDS * targets.values.size * sources.filling.shape[-1] + 24 * targets.moments.size
    return schedule.sum(one_point, (images, sources.rows[spin, coset]), zero, item_bytes)


def exchange_times(
    geometry: Geometry, sources: Sources, spin: Array, k: Array, coset: Array, vectors: Vectors, single: bool
) -> Vectors:
    """V times vectors at any k of the geometry, with the sources of one coset. With `single`, the pairs are rounded."""
    (targets, rows), transpose = jax.vjp(partial(_expanded, geometry, sources.moments[spin], k), vectors)
    task = _Task(geometry, sources, spin, k, coset)
    total = _with_all_points(task, in_single(targets) if single else targets, energies=False)
    values, moments = (x.astype(like.dtype) for x, like in zip(total, targets))
    on_rows = sources.on_site[spin, coset] @ rows
    return transpose((_Targets(-values.conj(), -moments), on_rows.conj()))[0].conj()


def expectation_values(
    geometry: Geometry, sources: Sources, spin: Array, k: Array, coset: Array, vectors: Vectors
) -> Float[Array, " n"]:
    """<psi| V |psi>, at half the cost."""
    targets, rows = _expanded(geometry, sources.moments[spin], k, vectors)
    on_site = jnp.sum((rows.conj() * (sources.on_site[spin, coset] @ rows)).real, axis=(0, 1))
    return on_site - _with_all_points(_Task(geometry, sources, spin, k, coset), targets, energies=True)
