"""Sums of a function with the crystal's symmetry, over one member of each set of equivalent waves or grid points.

The sets come from `basis/representatives.py`. `Geometry` chooses between these sums and the plain ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import BasisArrays
from jlapw.basis.representatives import Stars
from jlapw.numerics.products import take
from jlapw.potential.expansion import Expansion, Kinds
from jlapw.potential.wave_blocks import WaveBlocks
from jlapw.runtime.modules import Module


class ByStars(NamedTuple):
    """The methods of `Expansion` that a potential needs. Coefficients go in and come out for all waves.

    With the average P over the space group, sum_G f_G = P sum_stars members f_first.
    """

    basis: BasisArrays
    stars: Stars
    of_first: Expansion | WaveBlocks  # for the first wave of each star

    def _averaged(self, waves: Float[Array, "g 2"]) -> Float[Array, "g 2"]:
        return self.basis.symmetry.waves.average(waves[..., None])[..., 0]

    def _for_every_wave(self, first: Float[Array, "2 star"]) -> Float[Array, "2 g"]:
        zero = jnp.zeros((len(self.basis.waves.mask), 2))
        return self._averaged(zero.at[self.stars.first].add((first * self.stars.members).T)).T

    def of_series(self, series: Float[Array, "atom term"]) -> Float[Array, "2 g"]:
        return self._for_every_wave(self.of_first.of_series(series))

    def of_multipoles(
        self, kinds: Kinds, moments: Float[Array, "atom LM"], series: Float[Array, "species L term"]
    ) -> Float[Array, "2 g"]:
        """The moments are averaged, so that the gradient by them is symmetric too."""
        moments = self.basis.symmetry.atoms.average(moments[..., None])[..., 0]
        return self._for_every_wave(self.of_first.of_multipoles(kinds, moments, series))

    def in_spheres(self, basis: BasisArrays, waves: Float[Array, "2 some"]) -> Float[Array, "atom LM r"]:
        members = self.stars.members if waves.shape[1] > basis.waves.coupled else self.stars.coupled_members
        averaged = self._averaged(jnp.pad(waves, ((0, 0), (0, len(basis.waves.mask) - waves.shape[1]))).T)
        first = take(averaged, self.stars.first[: len(members)]).T * members
        return basis.symmetry.atoms.average(self.of_first.in_spheres(basis, first))


class EveryPoint(Module):
    """The points of the FFT grid that a quadrature takes."""

    def values(self, basis: BasisArrays, on_grid: Float[Array, "*n grid"]) -> Float[Array, "*n point"]:
        return on_grid

    def weights(self, basis: BasisArrays, on_grid: Float[Array, " grid"]) -> Float[Array, " point"]:
        return on_grid


class ByOrbits(EveryPoint):
    """The first point of each orbit, with the weight of all its points."""

    def values(self, basis: BasisArrays, on_grid: Float[Array, "*n grid"]) -> Float[Array, "*n point"]:
        assert basis.grid_orbits is not None
        return take(on_grid, (..., basis.grid_orbits.first))

    def weights(self, basis: BasisArrays, on_grid: Float[Array, " grid"]) -> Float[Array, " point"]:
        assert basis.grid_orbits is not None
        return jax.ops.segment_sum(on_grid, basis.grid_orbits.orbit_of, len(basis.grid_orbits.first))
