"""What follows from the cell and the positions alone, and the transforms between representations.

Both directions between plane waves and spheres rest on e^{iGr} = 4 pi sum i^L j_L(Gr) Y_LM(G) Y_LM(r).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jlapw.basis.basis import Basis
from jlapw.numerics.bessel import chebyshev
from jlapw.numerics.harmonics import Y00, degrees, solid_harmonics
from jlapw.numerics.recompute import recomputed
from jlapw.potential.field import Field
from jlapw.system.crystal import Crystal

Coefficients = Float[Array, "*spin 2 g"]


def inverse_and_determinant(matrix: Float[Array, "3 3"]) -> tuple[Float[Array, "3 3"], Float[Array, ""]]:
    """By cofactors, which compile and differentiate faster than an LU factorisation."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, axis=0), jnp.roll(matrix, -2, axis=0))
    determinant = jnp.sum(cofactors[0] * matrix[0])
    return cofactors.T / determinant, determinant


class Geometry(eqx.Module):
    basis: Basis
    reciprocal: Float[Array, "3 3"]
    volume: Float[Array, ""]
    fractional: Float[Array, "atom 3"]  # from the basis's origin
    g: Float[Array, "g 3"]
    polynomials: Float[Array, "term g"]
    harmonics: Float[Array, "LM g"]  # 4 pi (G / q_max)^L Y_LM, with the sign of (-i)^L
    step: Coefficients  # 1 between the spheres, 0 inside
    grid_weights: Float[Array, "x y z"]  # integrate over the interstitial

    def __init__(self, crystal: Crystal, basis: Basis) -> None:
        inverse, determinant = inverse_and_determinant(crystal.cell)
        self.basis = basis
        self.reciprocal = 2 * np.pi * inverse.T
        self.volume = abs(determinant)
        self.fractional = crystal.positions @ inverse - basis.origin
        self.g = basis.waves.miller @ self.reciprocal
        lmax, scaled = basis.settings.lmax_potential, self.g / basis.waves.q_max
        self.polynomials = chebyshev(scaled, basis.tables.bessel.shape[2])
        sign = np.array([1, -1, -1, 1])[degrees(lmax) % 4]
        self.harmonics = 4 * np.pi * sign[:, None] * solid_harmonics(lmax, scaled)

        balls = jnp.einsum("str,sr->st", basis.tables.bessel[:, 0], basis.tables.mesh.weights) / Y00
        self.step = self.constant - self.waves_from_spheres(balls[basis.kinds, None])
        self.grid_weights = (
            self.to_grid(self.step * basis.waves.step_filter) * self.volume / np.prod(basis.waves.grid)
        )

    @property
    def constant(self) -> Coefficients:
        """The function 1."""
        return jnp.outer(jnp.array([1.0, 0.0]), jnp.arange(len(self.g)) == 0)

    @property
    def multiplicity(self) -> Float[Array, " g"]:
        """Each G stands for -G too."""
        return jnp.where(jnp.arange(len(self.g)) == 0, 1.0, 2.0)

    @property
    def coulomb(self) -> Float[Array, " g"]:
        """4 pi / G^2, and 0 at G = 0."""
        nonzero = jnp.arange(len(self.g)) > 0
        return nonzero * 4 * np.pi / jnp.where(nonzero, jnp.sum(self.g**2, axis=1), 1)

    @property
    def radial_weights(self) -> Float[Array, "atom r"]:
        return self.basis.tables.mesh.weights[self.basis.kinds]

    def phase(
        self, fractional: Float[Array, "*atom 3"]
    ) -> tuple[Float[Array, "*atom g"], Float[Array, "*atom g"]]:
        """cos and sin of G . position."""
        angle = 2 * np.pi * fractional @ self.basis.waves.miller.T
        return jnp.cos(angle), jnp.sin(angle)

    def waves_from_spheres(self, series: Float[Array, "atom lm term"]) -> Coefficients:
        """The Fourier coefficients of atom-centred functions, from their series int j_L(Gr) f_LM r^2 dr."""
        count = series.shape[1]
        odd = degrees(self.basis.settings.lmax_potential)[:count] % 2

        @recomputed
        def one_atom(fractional: Array, coefficients: Array) -> Coefficients:
            real, imaginary = np.stack([1.0 - odd, odd]) @ (
                self.harmonics[:count] * (coefficients @ self.polynomials)
            )
            cos, sin = self.phase(fractional)
            return jnp.stack([cos * real + sin * imaginary, cos * imaginary - sin * real])

        start = jnp.zeros((2, len(self.g)))
        total, _ = jax.lax.scan(
            lambda total, atom: (total + one_atom(*atom), None), start, (self.fractional, series)
        )
        return total / self.volume

    def spheres_from_waves(self, waves: Float[Array, "2 g"]) -> Float[Array, "atom LM r"]:
        """The expansion of a sum of plane waves about every atom."""
        l = degrees(self.basis.settings.lmax_potential)
        real, imaginary = waves * self.multiplicity

        @recomputed
        def one_atom(atom: tuple[Array, Array]) -> Float[Array, "LM r"]:
            fractional, kind = atom
            cos, sin = self.phase(fractional)
            parts = jnp.stack([cos * real - sin * imaginary, cos * imaginary + sin * real], axis=1)
            series = (
                self.harmonics * (np.stack([1.0 - l % 2, l % 2], axis=1) @ parts.T)
            ) @ self.polynomials.T
            return jnp.einsum("lt,ltr->lr", series, self.basis.tables.bessel[kind][l])

        return jax.lax.map(one_atom, (self.fractional, self.basis.kinds))

    def field(self, waves: Float[Array, "2 g"], spherical: Float[Array, "atom r"]) -> Field:
        """Plane waves that fill all space, plus a spherical function inside each sphere."""
        return Field(self.spheres_from_waves(waves).at[:, 0].add(spherical / Y00), waves)

    def _grid_index(self) -> Int[Array, " g"]:
        return jnp.ravel_multi_index(tuple(self.basis.waves.miller.T), self.basis.waves.grid, mode="wrap")

    def to_grid(self, waves: Coefficients) -> Float[Array, "*spin x y z"]:
        shape = self.basis.waves.grid
        values = jax.lax.complex(waves[..., 0, :], waves[..., 1, :]) * self.multiplicity
        box: Complex[Array, "..."] = jnp.zeros((*values.shape[:-1], np.prod(shape)), values.dtype)
        box = box.at[..., self._grid_index()].set(values, unique_indices=True)
        return jnp.fft.ifftn(box.reshape(*values.shape[:-1], *shape), axes=(-3, -2, -1)).real * np.prod(shape)

    def charges(self, density: Field) -> tuple[Float[Array, "*spin atom"], Float[Array, "*spin"]]:
        """Electrons in each sphere, and between the spheres."""
        inside = jnp.sum(density.spheres[..., 0, :] * self.radial_weights, axis=-1) / Y00
        return inside, self.volume * jnp.sum(density.waves * self.step * self.multiplicity, axis=(-2, -1))

    def with_charge(self, density: Field, electrons: Float[Array, "*spin"]) -> Field:
        """Adds a constant so that the density holds that many electrons."""
        inside, between = self.charges(density)
        missing = ((electrons - inside.sum(axis=-1) - between) / self.volume)[..., None, None]
        return Field(
            density.spheres.at[..., 0, :].add(missing / Y00), density.waves + missing * self.constant
        )
