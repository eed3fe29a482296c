"""What follows from the cell and the positions alone, and the transforms between representations.

Both directions between plane waves and spheres rest on e^{iGr} = 4 pi sum i^L j_L(Gr) Y_LM(G) Y_LM(r).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.basis.basis import Basis
from jlapw.numerics.bessel import chebyshev
from jlapw.numerics.harmonics import Y00, degrees, solid_harmonics, times_by_degree
from jlapw.numerics.modules import Module, replaced
from jlapw.numerics.products import take, times_3x3, weighted_sum
from jlapw.numerics.programs import Program
from jlapw.numerics.recompute import recomputed
from jlapw.numerics.schedule import ONE_BY_ONE, Schedule
from jlapw.potential.field import Field, add_spherical
from jlapw.potential.wave_blocks import series_in_blocks, suits_blocks
from jlapw.system.crystal import Crystal

Coefficients = Float[Array, "*spin 2 g"]


def inverse_and_determinant(matrix: Float[Array, "3 3"]) -> tuple[Float[Array, "3 3"], Float[Array, ""]]:
    """By cofactors, which compile and differentiate faster than an LU factorisation."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, axis=0), jnp.roll(matrix, -2, axis=0))
    determinant = jnp.sum(cofactors[0] * matrix[0])
    return cofactors.T / determinant, determinant


class Expansion(NamedTuple):
    """The factors of the module's formula, for a list of G."""

    phases: Float[Array, "atom 2 g"]  # cos and sin of G . position; zero on the padding
    polynomials: Float[Array, "term g"]
    harmonics: Float[Array, "LM g"]  # 4 pi (G / q_max)^L Y_LM, with the sign of (-i)^L


def _phases(fractional: Float[Array, "*atom 3"], miller: Int[Array, "g 3"]) -> Float[Array, "*atom 2 g"]:
    angle = 2 * np.pi * times_3x3(fractional, miller.T)
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=-2)


def _expansion(
    basis: Basis, schedule: Schedule, g: Float[Array, "g 3"], phases: Float[Array, "atom 2 g"]
) -> Expansion:
    lmax, scaled = basis.lmax_potential, g / basis.waves.q_max
    sign = np.array([1, -1, -1, 1])[degrees(lmax) % 4]
    return Expansion(
        schedule.split(phases),
        chebyshev(scaled, basis.tables.bessel.shape[2], schedule.wide),
        4 * np.pi * sign[:, None] * solid_harmonics(lmax, scaled, schedule.wide),
    )


def _on_stars(
    basis: Basis, schedule: Schedule, cell: Float[Array, "3 3"], fractional: Float[Array, "atom 3"]
) -> Expansion | None:
    """For one wave of each star, in the symmetric part of the crystal."""
    if (stars := basis.stars) is None:
        return None
    inverse, moved = inverse_and_determinant(stars.cell)[0], fractional - stars.fractional
    moved = basis.symmetry.vectors((moved - jnp.round(moved)) @ stars.cell) @ inverse
    reciprocal = 2 * np.pi * inverse_and_determinant(stars.cell @ basis.symmetry.tensor(inverse @ cell))[0].T
    miller = take(basis.waves.miller, stars.first)
    return _expansion(
        basis, schedule, times_3x3(miller, reciprocal), _phases(stars.fractional + moved, miller)
    )


class Geometry(Module):
    """A crystal in a basis, with its tables in G. They are differentiable in the cell and the positions.

    The step function is theta_G = delta_G0 - 4 pi / Omega sum_atoms e^{-iG.tau} int_0^R j_0(Gr) r^2 dr.
    """

    basis: Basis
    schedule: Schedule = eqx.field(static=True)
    crystal: Crystal
    reciprocal: Float[Array, "3 3"]
    volume: Float[Array, ""]
    fractional: Float[Array, "atom 3"]  # from the basis's origin
    g: Float[Array, "g 3"]
    phases: Float[Array, "atom 2 g"]  # these three are an `Expansion`
    polynomials: Float[Array, "term g"]
    harmonics: Float[Array, "LM g"]
    in_cycle: bool = eqx.field(static=True)  # sums then take one of each set of equivalent waves or points
    stars: Expansion | None
    is_on_stars: bool = eqx.field(static=True)  # see `for_symmetric`
    step: Coefficients  # 1 between the spheres, 0 inside
    grid_weights: Float[Array, "x y z"]  # integrate over the interstitial

    def __init__(
        self, crystal: Crystal, basis: Basis, schedule: Schedule = ONE_BY_ONE, in_cycle: bool = False
    ) -> None:
        """Only a cycle gains from `in_cycle`. A single derivative would compile longer, and a batch launch more."""
        inverse, determinant = inverse_and_determinant(crystal.cell)
        self.basis, self.schedule, self.crystal = basis, schedule, crystal
        self.reciprocal = 2 * np.pi * inverse.T
        self.volume = abs(determinant)
        self.fractional = times_3x3(crystal.positions, inverse) - basis.origin
        self.g = times_3x3(basis.waves.miller, self.reciprocal)
        self.phases, self.polynomials, self.harmonics = _expansion(
            basis, schedule, self.g, self.phase(self.fractional)
        )
        self.in_cycle, self.is_on_stars = in_cycle and schedule.is_serial, False
        self.stars = _on_stars(basis, schedule, crystal.cell, self.fractional) if self.in_cycle else None

        balls = jnp.sum(basis.tables.bessel[:, 0] * basis.tables.mesh.weights[:, None], axis=-1)
        self.step = self.constant - self.superpose(4 * np.pi * (balls @ self.polynomials)[basis.kinds])
        self.grid_weights = (
            self.to_grid(self.step * basis.waves.step_filter) * self.volume / np.prod(basis.waves.grid)
        )

    def for_symmetric(self) -> "Geometry":
        """For fields with the crystal's symmetry. Its transforms take one wave of each star, and then average.

        Its `Expansion` lists those waves alone. Coefficients go in and come out for all waves.
        """
        if self.stars is None:
            return self
        return replaced(self, **self.stars._asdict(), is_on_stars=True)

    def _averaged(self, waves: Float[Array, "2 g"]) -> Float[Array, "2 g"]:
        return self.basis.symmetry.waves.average(waves.T[..., None])[..., 0].T

    def _weighted_for_sum(self, waves: Float[Array, "2 some"]) -> Float[Array, "2 listed"]:
        """The coefficients of the listed waves, each times the number of waves that it stands for."""
        if (stars := self.basis.stars) is None or not self.is_on_stars:
            return waves * self.multiplicity[: waves.shape[1]]
        members = stars.members if waves.shape[1] > self.basis.waves.coupled else stars.coupled_members
        weighted = self._averaged(self.all_waves(waves)) * self.multiplicity
        return take(weighted.T, stars.first[: len(members)]).T * members

    def _for_every_wave(self, listed: Float[Array, "2 listed"]) -> Float[Array, "2 some"]:
        if (stars := self.basis.stars) is None or not self.is_on_stars:
            return listed
        return self._averaged(jnp.zeros((len(self.g), 2)).at[stars.first].add((listed * stars.members).T).T)

    @property
    def constant(self) -> Coefficients:
        """The function 1."""
        return jnp.outer(jnp.array([1.0, 0.0]), jnp.arange(len(self.g)) == 0)

    @property
    def multiplicity(self) -> Float[Array, " g"]:
        """Each G stands for -G too. Zero on the padding."""
        return jnp.where(jnp.arange(len(self.g)) == 0, 1.0, 2.0) * self.basis.waves.mask

    @property
    def coulomb(self) -> Float[Array, " g"]:
        """4 pi / G^2, and 0 at G = 0."""
        nonzero = self.multiplicity > 1
        return nonzero * 4 * np.pi / jnp.where(nonzero, jnp.sum(self.g**2, axis=1), 1)

    @property
    def radial_weights(self) -> Float[Array, "atom r"]:
        return self.basis.tables.mesh.weights[self.basis.kinds]

    def unweighted(self, waves: Coefficients) -> Coefficients:
        """Divides by the multiplicity."""
        return waves / jnp.maximum(self.multiplicity, 1)

    def long_waves(self, waves: Float[Array, "*n g"]) -> Float[Array, "*n coupled"]:
        """Those within 2 K_max: a sixth of all, and enough for what is smooth."""
        return waves[..., : self.basis.waves.coupled] * self.basis.waves.coupled_mask

    def all_waves(self, waves: Float[Array, "*n some"]) -> Float[Array, "*n g"]:
        return jnp.pad(waves, [(0, 0)] * (waves.ndim - 1) + [(0, len(self.g) - waves.shape[-1])])

    def phase(self, fractional: Float[Array, "*atom 3"]) -> Float[Array, "*atom 2 g"]:
        """cos and sin of G . position."""
        return _phases(fractional, self.basis.waves.miller) * self.basis.waves.mask

    def superpose(self, real: Float[Array, "atom some"], imaginary: Any = 0) -> Float[Array, "2 some"]:
        """The first Fourier coefficients of a sum of atom-centred functions: sum_atoms e^{-iG.tau} f(G) / Omega."""
        cos, sin = self.phases[:, 0, : real.shape[1]], self.phases[:, 1, : real.shape[1]]
        parts = jnp.stack([cos * real + sin * imaginary, cos * imaginary - sin * real], axis=1)
        return self._for_every_wave(weighted_sum(jnp.ones(len(parts)) / self.volume, parts))

    def waves_from_multipoles(
        self, moments: Float[Array, "atom LM"], series: Float[Array, "species L term"]
    ) -> Coefficients:
        """The sum of moments_LM f_L(r) Y_LM over the atoms, from each element's series int j_L(Gr) f_L r^2 dr."""
        l, species = degrees(self.basis.lmax_potential), len(series)
        radial, degree = series @ self.polynomials, np.arange(series.shape[1])
        if self.is_on_stars:  # so that the gradient by the moments is symmetric too
            moments = self.basis.symmetry.atoms.average(moments[..., None])[..., 0]
        if len(moments) * len(degree) < species * len(l):  # the sum over M first makes the smaller array
            angular = (moments[:, None] * (degree[:, None] == l)) @ self.harmonics
            parts = np.stack([1.0 - degree % 2, degree % 2]) @ (angular * radial[self.basis.kinds])
        else:
            forms = (radial[:, l] * self.harmonics).reshape(species * len(l), -1)
            of_kind = self.basis.kinds[:, None] == jnp.arange(species)
            amounts = (
                of_kind[:, None, :, None] * (moments[:, None] * np.stack([1 - l % 2, l % 2]))[:, :, None]
            )
            parts = amounts.reshape(len(moments), 2, -1) @ forms
        parts = self.schedule.split(parts)
        return self.superpose(parts[:, 0], parts[:, 1])

    def spheres_from_waves(self, waves: Float[Array, "2 some"]) -> Float[Array, "atom LM r"]:
        """f_LM(r) = 4 pi i^L sum_G f_G e^{iG.tau} j_L(Gr) Y_LM(G) about every atom, from all waves or the first."""
        sizes = len(self.fractional), len(self.g), len(self.polynomials)
        if self.schedule.is_serial and not self.is_on_stars and suits_blocks(*sizes):
            return self._about_all_atoms(waves)
        return self._atom_by_atom(waves)

    def _about_all_atoms(self, waves: Float[Array, "2 some"]) -> Float[Array, "atom LM r"]:
        basis = self.basis
        tables = basis.waves.mask > 0, self.phases, self.polynomials, self.harmonics
        is_wave, *expansion = (table[..., : waves.shape[1]] for table in tables)
        is_odd = degrees(basis.lmax_potential) % 2 == 1
        weighted = self._weighted_for_sum(waves)
        series = series_in_blocks(self.schedule, weighted, is_wave, Expansion(*expansion), is_odd)
        return jax.vmap(times_by_degree)(series, basis.tables.bessel[basis.kinds])

    def _atom_by_atom(self, waves: Float[Array, "2 some"]) -> Float[Array, "atom LM r"]:
        real, imaginary = self._weighted_for_sum(waves)
        l, count = degrees(self.basis.lmax_potential), len(real)
        harmonics, parity = self.harmonics[:, :count], np.stack([1.0 - l % 2, l % 2], axis=1)
        polynomials = jax.lax.optimization_barrier(self.polynomials[:, :count].T)  # halves the product's time

        @recomputed
        def one_atom(atom: tuple[Array, Array]) -> Float[Array, "LM r"]:
            (cos, sin), kind = atom
            parts = parity @ jnp.stack([cos * real - sin * imaginary, cos * imaginary + sin * real])
            series = (harmonics * parts) @ polynomials
            return times_by_degree(series, self.basis.tables.bessel[kind])

        atoms = self.phases[..., :count], self.basis.kinds
        spheres = self.schedule.map(one_atom, atoms, 16 * harmonics.size)
        return self.basis.symmetry.atoms.average(spheres) if self.is_on_stars else spheres

    def field(self, waves: Float[Array, "2 some"], spherical: Float[Array, "atom r"]) -> Field:
        """Plane waves that fill all space, plus a spherical function inside each sphere."""
        return Field(add_spherical(self.spheres_from_waves(waves), spherical), self.all_waves(waves))

    def to_grid(self, waves: Coefficients) -> Float[Array, "*spin x y z"]:
        """Values on the FFT grid. The list holds G_z >= 0, as a real FFT needs; in the plane G_z = 0, -G is added."""
        shape, miller = self.basis.waves.grid, self.basis.waves.miller
        half = (*shape[:2], shape[2] // 2 + 1)

        def places(miller: Array, kept: Array) -> Int[Array, " g"]:
            return jnp.where(kept, jnp.ravel_multi_index(tuple(miller.T), half, mode="wrap"), np.prod(half))

        mirrored = (miller[:, 2] == 0) & (self.multiplicity > 1)
        where = jnp.concatenate([places(miller, self.multiplicity > 0), places(-miller, mirrored)])
        values = jnp.concatenate([waves, waves * np.array([[1], [-1]])], axis=-1) * np.prod(shape)
        box = jnp.zeros((*waves.shape[:-1], np.prod(half))).at[..., where].add(values, mode="drop")
        box = jax.lax.complex(box[..., 0, :], box[..., 1, :]).reshape(*waves.shape[:-2], *half)
        return jnp.fft.irfftn(box, shape, axes=(-3, -2, -1))

    def charges(self, density: Field) -> tuple[Float[Array, "*spin atom"], Float[Array, "*spin"]]:
        """Electrons in each sphere, and between the spheres."""
        inside = jnp.sum(density.spheres[..., 0, :] * self.radial_weights, axis=-1) / Y00
        return inside, self.volume * jnp.sum(density.waves * self.step * self.multiplicity, axis=(-2, -1))

    def with_background(self, density: Field) -> Field:
        """A total density, with the uniform electrons that make a charged cell neutral."""
        return density if self.crystal._charge is None else self._plus(density, self.crystal.charge)

    def with_charge(self, density: Field, electrons: Float[Array, "*spin"]) -> Field:
        """Adds a constant so that the density holds that many electrons."""
        inside, between = self.charges(density)
        return self._plus(density, electrons - inside.sum(axis=-1) - between)

    def _plus(self, density: Field, electrons: Float[Array, "*spin"]) -> Field:
        constant = (electrons / self.volume)[..., None, None]
        return Field(add_spherical(density.spheres, constant), density.waves + constant * self.constant)


def with_basis(geometry: Geometry, basis: Basis | None) -> Geometry:
    return replaced(geometry, basis=basis)


def without_bands(geometry: Geometry) -> Geometry:
    return with_basis(geometry, geometry.basis._without_bands())


@Program
def _tables(crystal: Crystal, basis: Basis, schedule: Schedule) -> Geometry:
    return with_basis(Geometry(crystal, basis, schedule, in_cycle=True), None)


def geometry_of(crystal: Crystal, basis: Basis, schedule: Schedule) -> Geometry:
    """The constructor as a compiled program, which does not copy the basis."""
    return with_basis(_tables(crystal, basis._without_bands(), schedule), basis)
