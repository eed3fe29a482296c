"""What follows from the cell and the positions alone, and the transforms between representations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.basis.basis import BasisArrays, FieldBasis
from jlapw.basis.representatives import Stars
from jlapw.numerics.harmonics import Y00
from jlapw.numerics.products import inverse_and_determinant, take, times_3x3
from jlapw.numerics.schedule import ONE_BY_ONE, Schedule
from jlapw.potential.expansion import Expansion, WaveList, phases_of, whole_expansion
from jlapw.potential.field import Field, add_spherical
from jlapw.potential.orbit_sums import ByOrbits, ByStars, EveryPoint
from jlapw.potential.wave_blocks import WaveBlocks, suits_blocks, wave_blocks
from jlapw.runtime.modules import Module, as_base, replaced
from jlapw.runtime.programs import Program
from jlapw.system.crystal import CrystalArrays, given_charge

Coefficients = Float[Array, "*spin 2 g"]
AnyExpansion = Expansion | WaveBlocks


def _expansion(basis: BasisArrays, schedule: Schedule, waves: WaveList, in_cycle: bool) -> AnyExpansion:
    if suits_blocks(len(waves.fractional), len(waves.g), basis.tables.bessel.shape[2]):
        return wave_blocks(basis, schedule, waves, in_cycle)
    return whole_expansion(basis, schedule, waves)


def _first_waves(
    basis: BasisArrays, stars: Stars, cell: Float[Array, "3 3"], fractional: Float[Array, "atom 3"]
) -> WaveList:
    """One wave of each star, in the symmetric part of the crystal."""
    inverse = inverse_and_determinant(stars.cell)[0]
    moved = fractional - stars.fractional
    moved = basis.symmetry.vectors((moved - jnp.round(moved)) @ stars.cell) @ inverse
    reciprocal = 2 * np.pi * inverse_and_determinant(stars.cell @ basis.symmetry.tensor(inverse @ cell))[0].T
    miller = take(basis.waves.miller, stars.first)
    g = times_3x3(miller, reciprocal)
    return WaveList(stars.fractional + moved, miller, 1.0 * (stars.members > 0), g)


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
    expansion: AnyExpansion
    on_stars: AnyExpansion | None  # see `for_symmetric`
    grid_points: EveryPoint  # those of the quadrature
    step: Coefficients  # 1 between the spheres, 0 inside
    grid_weights: Float[Array, "x y z"]  # integrate over the interstitial

    def __init__(
        self,
        crystal: CrystalArrays,
        basis: BasisArrays,
        schedule: Schedule = ONE_BY_ONE,
        in_cycle: bool = False,
    ) -> None:
        """With `in_cycle`, sums take one of each set of equivalent waves or points. Only a cycle on one CPU gains
        from that: a single derivative would compile longer, and a batch launch more.
        """
        inverse, determinant = inverse_and_determinant(crystal.cell)
        self.basis = basis
        self.schedule = schedule
        self.crystal = crystal
        self.reciprocal = 2 * np.pi * inverse.T
        self.volume = abs(determinant)
        self.fractional = times_3x3(crystal.positions, inverse) - basis.origin
        self.g = times_3x3(basis.waves.miller, self.reciprocal)
        waves = WaveList(self.fractional, basis.waves.miller, basis.waves.mask, self.g)
        self.expansion = _expansion(basis, schedule, waves, in_cycle)

        uses_symmetry = in_cycle and schedule.is_serial
        self.grid_points = ByOrbits() if uses_symmetry and basis.grid_orbits else EveryPoint()
        self.on_stars = None
        if uses_symmetry and basis.stars:
            first = _first_waves(basis, basis.stars, crystal.cell, self.fractional)
            self.on_stars = _expansion(basis, schedule, first, in_cycle)

        balls = jnp.sum(basis.tables.bessel[:, 0] * basis.tables.mesh.weights[:, None], axis=-1)
        self.step = self.constant - self.superpose(4 * np.pi * balls[basis.kinds])
        smooth_step = self.to_grid(self.step * basis.waves.step_filter)
        self.grid_weights = smooth_step * self.volume / np.prod(basis.waves.grid)

    def for_symmetric(self) -> "Geometry":
        """For fields with the crystal's symmetry. Its transforms take one wave of each star, and then average."""
        if self.on_stars is None or self.basis.stars is None:
            return self
        return replaced(self, expansion=ByStars(self.basis, self.basis.stars, self.on_stars))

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
    def nuclear_charges(self) -> Float[Array, " atom"]:
        return self.basis.nuclear_charges(self.crystal)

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
        return self.expansion.of_series(series / self.volume)

    def superpose_shapes(
        self, amounts: Float[Array, "atom shape"], shapes: Float[Array, "species shape some"]
    ) -> Float[Array, "2 some"]:
        """Its first coefficients, from amounts of each element's transforms. It does not serve `for_symmetric`."""
        return self.expansion.of_shapes(self.basis.kinds, amounts / self.volume, shapes)

    def waves_from_multipoles(
        self, moments: Float[Array, "atom LM"], series: Float[Array, "species L term"]
    ) -> Coefficients:
        """The sum of moments_LM f_L(r) Y_LM over the atoms, from each element's series int j_L(Gr) f_L r^2 dr."""
        return self.expansion.of_multipoles(self.basis.kinds, moments / self.volume, series)

    def spheres_from_waves(self, waves: Float[Array, "2 some"]) -> Float[Array, "atom LM r"]:
        """The harmonics of a function about every atom, from all its waves or the first."""
        return self.expansion.in_spheres(self.basis, waves * self.multiplicity[: waves.shape[1]])

    def field(self, waves: Float[Array, "2 some"], spherical: Float[Array, "atom r"]) -> Field:
        """Plane waves that fill all space, plus a spherical function inside each sphere."""
        return Field(add_spherical(self.spheres_from_waves(waves), spherical), self.all_waves(waves))

    @property
    def _half_box(self) -> tuple[int, ...]:
        """The shape of a real FFT's coefficients, which have G_z >= 0, as the list of waves has."""
        *others, last = self.basis.waves.grid
        return *others, last // 2 + 1

    def _places(self, miller: Int[Array, "g 3"]) -> Int[Array, " g"]:
        return jnp.ravel_multi_index(tuple(miller.T), self._half_box, mode="wrap")

    def to_grid(self, waves: Coefficients) -> Float[Array, "*spin x y z"]:
        """f(r) = sum_G f_G e^{iG.r} on the FFT grid. In the plane G_z = 0, the list lacks -G, which is added."""
        shape = self.basis.waves.grid
        miller = self.basis.waves.miller
        size = np.prod(self._half_box)
        listed = jnp.where(self.multiplicity > 0, self._places(miller), size)
        mirrored = jnp.where((miller[:, 2] == 0) & (self.multiplicity > 1), self._places(-miller), size)
        values = jnp.concatenate([waves, waves * np.array([[1], [-1]])], axis=-1) * np.prod(shape)
        box = jnp.zeros((*waves.shape[:-1], size))
        box = box.at[..., jnp.concatenate([listed, mirrored])].add(values, mode="drop")
        box = jax.lax.complex(box[..., 0, :], box[..., 1, :]).reshape(*waves.shape[:-2], *self._half_box)
        return jnp.fft.irfftn(box, shape, axes=(-3, -2, -1))

    def from_grid(self, values: Float[Array, "*spin x y z"]) -> Coefficients:
        """f_G = mean_r f(r) e^{-iG.r}: the inverse of `to_grid`."""
        box = jnp.fft.rfftn(values, axes=(-3, -2, -1)).reshape(*values.shape[:-3], -1)
        waves = take(box, (..., self._places(self.basis.waves.miller)))
        return jnp.stack([waves.real, waves.imag], axis=-2) * self.basis.waves.mask / self.grid_weights.size

    def charges(self, density: Field) -> tuple[Float[Array, "*spin atom"], Float[Array, "*spin"]]:
        """Electrons in each sphere, and between the spheres."""
        inside = jnp.sum(density.spheres[..., 0, :] * self.radial_weights, axis=-1) / Y00
        return inside, self.volume * jnp.sum(density.waves * self.step * self.multiplicity, axis=(-2, -1))

    def with_background(self, density: Field) -> Field:
        """A total density, with the uniform electrons that make a charged cell neutral."""
        charge = given_charge(self.crystal)
        return density if charge is None else self.with_uniform(density, charge)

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
