"""What follows from the cell and the positions alone, and the transforms between representations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.basis.basis import BasisArrays, FieldBasis
from jlapw.numerics.harmonics import Y00
from jlapw.numerics.products import take, times_3x3
from jlapw.numerics.schedule import ONE_BY_ONE, Schedule
from jlapw.potential.expansion import Expansion, phases_of, whole_expansion
from jlapw.potential.field import Field, add_spherical
from jlapw.potential.wave_blocks import WaveBlocks, suits_blocks, wave_blocks
from jlapw.runtime.modules import Module, as_base, replaced
from jlapw.runtime.programs import Program
from jlapw.system.crystal import CrystalArrays, given_charge

Coefficients = Float[Array, "*spin 2 g"]


def inverse_and_determinant(matrix: Float[Array, "3 3"]) -> tuple[Float[Array, "3 3"], Float[Array, ""]]:
    """By cofactors, which compile and differentiate faster than an LU factorisation."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, axis=0), jnp.roll(matrix, -2, axis=0))
    determinant = jnp.sum(cofactors[0] * matrix[0])
    return cofactors.T / determinant, determinant


def _expansion(
    basis: BasisArrays,
    schedule: Schedule,
    fractional: Float[Array, "atom 3"],
    miller: Int[Array, "g 3"],
    mask: Float[Array, " g"],
    g: Float[Array, "g 3"],
    in_cycle: bool = True,
) -> Expansion | WaveBlocks:
    if suits_blocks(len(fractional), len(g), basis.tables.bessel.shape[2]):
        return wave_blocks(basis, schedule, fractional, miller, mask, g, in_cycle)
    return whole_expansion(basis, schedule, g, phases_of(fractional, miller) * mask)


def _on_stars(
    basis: BasisArrays, schedule: Schedule, cell: Float[Array, "3 3"], fractional: Float[Array, "atom 3"]
) -> Expansion | WaveBlocks | None:
    """For one wave of each star, in the symmetric part of the crystal."""
    if (stars := basis.stars) is None:
        return None
    inverse = inverse_and_determinant(stars.cell)[0]
    moved = fractional - stars.fractional
    moved = basis.symmetry.vectors((moved - jnp.round(moved)) @ stars.cell) @ inverse
    reciprocal = 2 * np.pi * inverse_and_determinant(stars.cell @ basis.symmetry.tensor(inverse @ cell))[0].T
    miller = take(basis.waves.miller, stars.first)
    mask = 1.0 * (stars.members > 0)
    return _expansion(basis, schedule, stars.fractional + moved, miller, mask, times_3x3(miller, reciprocal))


class Geometry(Module):
    """A crystal in a basis, with its tables in G. They are differentiable in the cell and the positions.

    The step function is theta_G = delta_G0 - 4 pi / Omega sum_atoms e^{-iG.tau} int_0^R j_0(Gr) r^2 dr.
    """

    basis: BasisArrays
    schedule: Schedule = eqx.field(static=True)
    crystal: CrystalArrays
    reciprocal: Float[Array, "3 3"]
    volume: Float[Array, ""]
    fractional: Float[Array, "atom 3"]  # from the basis's origin
    g: Float[Array, "g 3"]
    expansion: Expansion | WaveBlocks
    in_cycle: bool = eqx.field(static=True)  # sums then take one of each set of equivalent waves or points
    stars: Expansion | WaveBlocks | None
    is_on_stars: bool = eqx.field(static=True)  # see `for_symmetric`
    step: Coefficients  # 1 between the spheres, 0 inside
    grid_weights: Float[Array, "x y z"]  # integrate over the interstitial

    def __init__(
        self,
        crystal: CrystalArrays,
        basis: BasisArrays,
        schedule: Schedule = ONE_BY_ONE,
        in_cycle: bool = False,
    ) -> None:
        """Only a cycle gains from `in_cycle`. A single derivative would compile longer, and a batch launch more."""
        inverse, determinant = inverse_and_determinant(crystal.cell)
        self.basis = basis
        self.schedule = schedule
        self.crystal = crystal
        self.reciprocal = 2 * np.pi * inverse.T
        self.volume = abs(determinant)
        self.fractional = times_3x3(crystal.positions, inverse) - basis.origin
        self.g = times_3x3(basis.waves.miller, self.reciprocal)
        self.expansion = _expansion(
            basis, schedule, self.fractional, basis.waves.miller, basis.waves.mask, self.g, in_cycle
        )
        self.in_cycle = in_cycle and schedule.is_serial
        self.is_on_stars = False
        self.stars = _on_stars(basis, schedule, crystal.cell, self.fractional) if self.in_cycle else None

        balls = jnp.sum(basis.tables.bessel[:, 0] * basis.tables.mesh.weights[:, None], axis=-1)
        self.step = self.constant - self.superpose(4 * np.pi * balls[basis.kinds])
        self.grid_weights = (
            self.to_grid(self.step * basis.waves.step_filter) * self.volume / np.prod(basis.waves.grid)
        )

    def for_symmetric(self) -> "Geometry":
        """For fields with the crystal's symmetry. Its transforms take one wave of each star, and then average.

        Its `expansion` lists those waves alone. Coefficients go in and come out for all waves.
        """
        if self.stars is None:
            return self
        return replaced(self, expansion=self.stars, is_on_stars=True)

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
        return phases_of(fractional, self.basis.waves.miller) * self.basis.waves.mask

    def superpose(self, series: Float[Array, "atom term"]) -> Coefficients:
        """A sum of spherical functions, sum_atoms e^{-iG.tau} f(G) / Omega, from the series of their transforms."""
        return self._for_every_wave(self.expansion.of_series(series / self.volume))

    def superpose_shapes(
        self, amounts: Float[Array, "atom shape"], shapes: Float[Array, "species shape some"]
    ) -> Float[Array, "2 some"]:
        """Its first coefficients, from amounts of each element's transforms. It does not serve `for_symmetric`."""
        return self.expansion.of_shapes(self.basis.kinds, amounts / self.volume, shapes)

    def waves_from_multipoles(
        self, moments: Float[Array, "atom LM"], series: Float[Array, "species L term"]
    ) -> Coefficients:
        """The sum of moments_LM f_L(r) Y_LM over the atoms, from each element's series int j_L(Gr) f_L r^2 dr."""
        if self.is_on_stars:  # so that the gradient by the moments is symmetric too
            moments = self.basis.symmetry.atoms.average(moments[..., None])[..., 0]
        waves = self.expansion.of_multipoles(self.basis.kinds, self.schedule, moments / self.volume, series)
        return self._for_every_wave(waves)

    def spheres_from_waves(self, waves: Float[Array, "2 some"]) -> Float[Array, "atom LM r"]:
        """The harmonics of a function about every atom, from all its waves or the first."""
        spheres = self.expansion.in_spheres(self.basis, self.schedule, self._weighted_for_sum(waves))
        return self.basis.symmetry.atoms.average(spheres) if self.is_on_stars else spheres

    def field(self, waves: Float[Array, "2 some"], spherical: Float[Array, "atom r"]) -> Field:
        """Plane waves that fill all space, plus a spherical function inside each sphere."""
        return Field(add_spherical(self.spheres_from_waves(waves), spherical), self.all_waves(waves))

    def to_grid(self, waves: Coefficients) -> Float[Array, "*spin x y z"]:
        """Values on the FFT grid. The list holds G_z >= 0, as a real FFT needs; in the plane G_z = 0, -G is added."""
        shape = self.basis.waves.grid
        miller = self.basis.waves.miller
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
        return (
            density if given_charge(self.crystal) is None else self.with_uniform(density, self.crystal.charge)
        )

    def with_charge(self, density: Field, electrons: Float[Array, "*spin"]) -> Field:
        """Adds a constant so that the density holds that many electrons."""
        inside, between = self.charges(density)
        return self.with_uniform(density, electrons - inside.sum(axis=-1) - between)

    def with_uniform(self, density: Field, electrons: Float[Array, "*spin"]) -> Field:
        constant = (electrons / self.volume)[..., None, None]
        return Field(add_spherical(density.spheres, constant), density.waves + constant * self.constant)


def with_basis(geometry: Geometry, basis: FieldBasis | None) -> Geometry:
    return replaced(geometry, basis=basis)


def without_bands(geometry: Geometry) -> Geometry:
    """For a program that handles fields alone."""
    return with_basis(geometry, as_base(geometry.basis, FieldBasis))


@Program
def _tables(crystal: CrystalArrays, basis: Any, schedule: Schedule) -> Geometry:
    return with_basis(Geometry(crystal, basis, schedule, in_cycle=True), None)


def geometry_of(crystal: CrystalArrays, basis: BasisArrays, schedule: Schedule) -> Geometry:
    """The constructor as a compiled program, which does not copy the basis."""
    return with_basis(_tables(crystal, as_base(basis, FieldBasis), schedule), basis)
