"""H and S between the spheres, at one k. K = k + G, and the step function theta is 1 there and 0 in the spheres.

S = theta(K - K') and H = K . K' theta(K - K') / 2 + (V theta)(K - K'). As 2 K . K' = K^2 + K'^2 - |K - K'|^2,

    H = T S + S T + U(K - K'),        T = K^2 / 4,        U(G) = (V theta)(G) - G^2 theta(G) / 4.

A meta-GGA adds K . K' W(K - K') / 2, with W = theta dE/d(tau). The `mass` theta + W then stands for theta in H.

A small basis builds these matrices. A large one applies them on a grid, in memory that grows as size x bands.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jlapw.hamiltonian.hartley import block_length, hartley_at
from jlapw.hamiltonian.interstitial import pair_places, waves_from_grid, waves_on_grid
from jlapw.numerics.blocks import in_blocks, map_columns
from jlapw.numerics.products import from_parts, parts_times, real_columns, real_dot, take
from jlapw.numerics.schedule import ONE_BY_ONE
from jlapw.potential.geometry import Geometry

Coefficients = Inexact[Array, "wave n"]
Products = tuple[Coefficients, Coefficients]  # H and S times them
Square = Inexact[Array, "wave wave"]
Kinetic = Float[Array, " wave"]  # T
Box = Float[Array, "part box"]
Parts = Float[Array, "part wave wave"]  # the real part and, in complex arithmetic, the imaginary part


class Outside(NamedTuple):
    """The functions of the module's formula, as coefficients in the box or as values on its grid."""

    step: Array
    potential: Array  # U; in a `Hamiltonian`, for each component
    mass: Array | None  # theta + W, if there is a W; in a `Hamiltonian`, for each spin


def by_matrices(
    geometry: Geometry, k: Int[Array, ""], offsets: Int[Array, " wave"], kinetic: Kinetic, boxes: Outside
) -> "ByMatrices":
    """H and S as matrices, from the Fourier coefficients at K - K'.

    A standing wave is cas(K.r) = cos(K.r) + sin(K.r). As cas(a) cas(b) = cos(a - b) + sin(a + b), those at K + K' enter
    too.
    """
    basis = geometry.basis
    split = geometry.schedule.split
    difference, total = pair_places(basis, k, split(offsets), offsets)

    def parts(box: Box) -> Parts:
        if basis.arithmetic == "standing":
            return (take(box[0], difference) - take(box[1], total))[None]
        starts = np.arange(0, box.size, box.shape[1], dtype=np.int32)
        return take(box.ravel(), difference + starts[:, None, None])

    s = parts(boxes.step)
    mass = s if boxes.mass is None else parts(boxes.mass)
    h = (kinetic[:, None] + kinetic) * mass + parts(boxes.potential)
    return ByMatrices(split(h, 1), split(s, 1), basis.kpoints.mask[k, : len(offsets), None] > 0)


class ByMatrices(NamedTuple):
    h: Parts
    s: Parts
    mask: Bool[Array, "wave 1"]

    def apply(self, waves: Coefficients) -> Products:
        """The coefficients must vanish on the padding."""
        return parts_times(self.h, waves) * self.mask, parts_times(self.s, waves) * self.mask

    def matrices(self) -> tuple[Square, Square]:
        """Zero on the padding."""
        h, s = (from_parts(x) * self.mask * self.mask.T for x in self[:2])
        return h, s


def _products(plain: Array, curved: Array, on_grid: Outside) -> list[Array]:
    """From psi and T psi on the grid: mass T psi + U psi, theta psi and, if it differs from that, mass psi."""
    factors = [on_grid.step] if on_grid.mass is None else [on_grid.step, on_grid.mass]
    return [factors[-1] * curved + on_grid.potential * plain, *(factor * plain for factor in factors)]


class ByTransforms(NamedTuple):
    """H and S as products with theta, U and the mass on the FFT grid."""

    geometry: Geometry
    k: Int[Array, ""]
    kinetic: Kinetic
    on_grid: Outside

    def apply(self, waves: Coefficients) -> Products:
        """A real operator takes two real vectors at once, as one complex vector."""
        basis = self.geometry.basis
        count = waves.shape[1]
        real = not jnp.iscomplexobj(waves)
        if real:
            waves = jax.lax.complex(*jnp.split(jnp.pad(waves, ((0, 0), (0, count % 2))), 2, axis=1))

        @jax.checkpoint
        def one_vector(vector: Array) -> Inexact[Array, "2 wave"]:
            plain, curved = waves_on_grid(basis, self.k, jnp.stack([vector, self.kinetic * vector]))
            values = _products(plain, curved, self.on_grid)
            h, *products = waves_from_grid(basis, self.k, jnp.stack(values))
            return jnp.stack([h + self.kinetic * products[-1], products[0]])

        both = self.geometry.schedule.within_task().map(one_vector, waves.T, 100 * self.on_grid.step.size)
        if real:
            both = jnp.concatenate([both.real, both.imag])[:count]
        return both[:, 0].T, both[:, 1].T


class ByPlanes(ByTransforms):
    """The same with the transforms of `hartley.py`, for one CPU."""

    def apply(self, waves: Coefficients) -> Products:
        if jnp.iscomplexobj(waves) and self.geometry.basis.arithmetic != "complex":  # spinors
            both = self._by_planes(real_columns(waves))
            h, s = (jax.lax.complex(*jnp.split(each, 2, axis=1)) for each in both)
            return h, s
        return self._by_planes(waves)

    def _by_planes(self, waves: Coefficients) -> Products:
        transform = hartley_at(self.geometry.basis, self.k, waves.dtype)
        kinetic = self.kinetic[:, None]
        functions = jax.tree.map(transform.as_planes, self.on_grid)

        @jax.checkpoint
        def one_plane(plane: tuple[Any, Any]) -> list[Array]:
            plain, curved = map(transform.values, plane[0])
            return [transform.from_values(values) for values in _products(plain, curved, plane[1])]

        @jax.checkpoint
        def one_block(block: Coefficients) -> Products:
            planes = transform.to_planes(block), transform.to_planes(kinetic * block)
            h, *products = map(transform.from_planes, ONE_BY_ONE.each(one_plane, (planes, functions)))
            return h + kinetic * products[-1], products[0]

        return map_columns(one_block, waves, block_length(waves))

    def trace(self, waves: Coefficients, for_h: Coefficients, for_s: Coefficients) -> Float[Array, ""]:
        """`interstitial_trace` as a sum over the grid alone."""
        transform = hartley_at(self.geometry.basis, self.k, waves.dtype)
        step, potential, mass = self.on_grid
        functions = [transform.as_planes(x) for x in (potential, step, mass) if x is not None]

        @jax.checkpoint
        def one_plane(plane: tuple[Any, Any]) -> Float[Array, ""]:
            plain, *others = map(transform.values, plane[0])
            return jnp.sum(plain * sum(function * other for function, other in zip(plane[1], others)))

        @jax.checkpoint
        def one_block(block: list[Coefficients]) -> Float[Array, ""]:
            waves, for_h, for_s = block
            curved = 2 * self.kinetic[:, None] * for_h
            factors = [for_h, curved - for_s] if mass is None else [for_h, -for_s, curved]
            planes = [transform.to_planes(each) for each in (waves, *factors)]
            return ONE_BY_ONE.each(one_plane, (planes, functions)).sum()

        blocks = [in_blocks(each, block_length(waves)) for each in (waves, for_h, for_s)]
        return ONE_BY_ONE.each(one_block, blocks).sum() / self.on_grid.step.size


def interstitial_trace(part: Any, waves: Coefficients, for_h: Coefficients, for_s: Coefficients) -> Array:
    """Re sum (<a|H|c> - <b|S|c>) over the columns c of `waves`. a = c F, with a Hermitian F, is `for_h`."""
    if isinstance(part, ByPlanes):
        return part.trace(waves, for_h, for_s)
    h, s = part.apply(waves)
    return real_dot(for_h, h) - real_dot(for_s, s)
