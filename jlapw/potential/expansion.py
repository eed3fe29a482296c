"""Plane waves about the atoms: e^{iG.(tau + r)} = 4 pi e^{iG.tau} sum i^L j_L(Gr) Y_LM(G) Y_LM(r).

The Bessel functions are series in the polynomials T_n(x), x = 2 G^2 / q_max^2 - 1, of `numerics/bessel.py`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.basis.basis import BasisArrays
from jlapw.numerics.bessel import chebyshev
from jlapw.numerics.harmonics import degrees, solid_harmonics, times_by_degree
from jlapw.numerics.linear import recomputed
from jlapw.numerics.products import times_3x3, weighted_sum, written_out
from jlapw.numerics.schedule import Schedule
from jlapw.runtime.modules import Module

Kinds = Int[Array, " atom"]


class WaveList(NamedTuple):
    """Plane waves by rising length, and the atoms about which they are expanded."""

    fractional: Float[Array, "atom 3"]
    miller: Int[Array, "g 3"]
    mask: Float[Array, " g"]  # 0 on the padding
    g: Float[Array, "g 3"]


def by_element(
    kinds: Kinds, species: int, amounts: Float[Array, "atom *n shape"]
) -> Float[Array, "atom *n species*shape"]:
    """The amounts among zeros for the other elements, so that one matrix product serves all."""
    is_own = kinds[:, None] == jnp.arange(species)
    is_own = is_own.reshape(len(kinds), *[1] * (amounts.ndim - 2), species, 1)
    return (is_own * amounts[..., None, :]).reshape(*amounts.shape[:-1], -1)


def phases_of(fractional: Float[Array, "*atom 3"], miller: Int[Array, "g 3"]) -> Float[Array, "*atom 2 g"]:
    """cos and sin of G . position."""
    angle = 2 * np.pi * times_3x3(fractional, miller.T)
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-2)


def times_phase(waves: Float[Array, "*n 2 g"], cos: Array, sin: Array) -> Float[Array, "*n 2 g"]:
    """f_G (cos + i sin), in real and imaginary parts."""
    real, imaginary = jnp.unstack(waves, axis=-2)
    return jnp.stack([cos * real - sin * imaginary, cos * imaginary + sin * real], axis=-2)


def harmonics_of(lmax: int, scaled: Float[Array, "g 3"], unroll: bool = False) -> Float[Array, "LM g"]:
    """4 pi (G / q_max)^L Y_LM, with the sign of (-i)^L. `scaled` is G / q_max."""
    sign = np.array([1, -1, -1, 1])[degrees(lmax) % 4]
    return 4 * np.pi * sign[:, None] * solid_harmonics(lmax, scaled, unroll)


def overlaps_of(
    phases: Float[Array, "atom 2 g"], kinds: Kinds, shapes: Float[Array, "shape species g"]
) -> Float[Array, "n n"]:
    """Re sum_G conj(a) b between the functions e^{-iG.tau} shape(G), by shape and then by atom."""
    amplitudes = (shapes[:, kinds, None] * phases).reshape(len(shapes) * len(kinds), -1)
    return amplitudes @ amplitudes.T


class Expansion(Module):
    """The factors of the module's formula, for a list of G. `wave_blocks.py` has the same methods for many atoms."""

    phases: Float[Array, "atom 2 g"]  # zero on the padding
    polynomials: Float[Array, "term g"]
    harmonics: Float[Array, "LM g"]
    schedule: Schedule = eqx.field(static=True)

    def _of_forms(self, real: Float[Array, "atom some"], imaginary: Any = 0) -> Float[Array, "2 some"]:
        """sum_atoms e^{-iG.tau} f(G), for the first waves."""
        cos, sin = self.phases[..., : real.shape[1]].swapaxes(0, 1)
        parts = jnp.stack([cos * real + sin * imaginary, cos * imaginary - sin * real], axis=1)
        return weighted_sum(jnp.ones(len(parts)), parts)

    def of_series(self, series: Float[Array, "atom term"]) -> Float[Array, "2 g"]:
        """sum_atoms e^{-iG.tau} f(G), where f is a series."""
        return self._of_forms(series @ self.polynomials)

    def of_shapes(
        self, kinds: Kinds, amounts: Float[Array, "atom shape"], shapes: Float[Array, "species shape some"]
    ) -> Float[Array, "2 some"]:
        """The same where f is a sum of the shapes of the atom's element."""
        return self._of_forms(jnp.sum(amounts[..., None] * shapes[kinds], axis=1))

    def of_multipoles(
        self, kinds: Kinds, moments: Float[Array, "atom LM"], series: Float[Array, "species L term"]
    ) -> Float[Array, "2 g"]:
        """The same for moments_LM f_L(r) Y_LM, from each element's series int j_L(Gr) f_L r^2 dr."""
        radial = series @ self.polynomials
        degree = np.arange(series.shape[1])
        l = degrees(len(degree) - 1)
        if len(moments) * len(degree) < len(series) * len(l):  # the sum over M first makes the smaller array
            angular = (moments[:, None] * (degree[:, None] == l)) @ self.harmonics
            parts = np.stack([1.0 - degree % 2, degree % 2]) @ (angular * radial[kinds])
        else:
            amounts = by_element(kinds, len(series), moments[:, None] * np.stack([1 - l % 2, l % 2]))
            parts = amounts @ (radial[:, l] * self.harmonics).reshape(amounts.shape[-1], -1)
        parts = self.schedule.split(parts)
        return self._of_forms(parts[:, 0], parts[:, 1])

    def overlaps(self, kinds: Kinds, shapes: Float[Array, "shape species some"]) -> Float[Array, "n n"]:
        return overlaps_of(self.phases[..., : shapes.shape[-1]], kinds, shapes)

    def in_spheres(self, basis: BasisArrays, waves: Float[Array, "2 some"]) -> Float[Array, "atom LM r"]:
        """f_LM(r) = 4 pi i^L sum_G f_G e^{iG.tau} j_L(Gr) Y_LM(G), over the listed waves."""
        count = waves.shape[1]
        harmonics = self.harmonics[:, :count]
        l = degrees(basis.lmax_potential)
        parity = np.stack([1.0 - l % 2, l % 2], axis=1)
        polynomials = written_out(self.polynomials[:, :count].T)  # halves the product's time

        @recomputed
        def one_atom(atom: tuple[Array, Array]) -> Float[Array, "LM r"]:
            phases, kind = atom
            parts = parity @ times_phase(waves, *phases)
            return times_by_degree((harmonics * parts) @ polynomials, basis.tables.bessel[kind])

        return self.schedule.map(one_atom, (self.phases[..., :count], basis.kinds), 16 * harmonics.size)


def whole_expansion(basis: BasisArrays, schedule: Schedule, waves: WaveList) -> Expansion:
    phases = phases_of(waves.fractional, waves.miller) * waves.mask
    scaled = waves.g / basis.waves.q_max
    polynomials = chebyshev(scaled, basis.tables.bessel.shape[2], schedule.batched)
    harmonics = harmonics_of(basis.lmax_potential, scaled, schedule.batched)
    return Expansion(schedule.split(phases), polynomials, harmonics, schedule)
