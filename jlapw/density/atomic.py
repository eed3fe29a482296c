"""The density of overlapping free atoms, and moving a converged density along with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlapw.basis.species import FORM_FACTOR_Q
from jlapw.density.following import following_change
from jlapw.numerics.spin import TO_COMPONENTS, magnetisation
from jlapw.numerics.types import Table
from jlapw.potential.expansion import times_phase
from jlapw.potential.field import Field, component_count, symmetrise
from jlapw.potential.geometry import Geometry

Moments = Table  # signed, or vectors; None without spin


class Before(NamedTuple):
    """An earlier run, as a new one starts from it."""

    density: Field  # with occupation matrices in the new frame, or zero where they are of no use
    geometry: Geometry
    moves: Float[Array, "atom 3"]  # fractional, from there to the new positions
    usable: Bool[Array, ""]  # whether its fields lie close enough to where the new ones will


def overlapping_atoms(geometry: Geometry, moments: Moments, tau: bool = False) -> Field:
    """n(r) = sum_atoms n_atom(|r - position|), or with `tau` the same sum of kinetic-energy densities.

    Moments and charge take the frontier shell's shape.
    """
    basis = geometry.basis
    shapes = slice(2, 4) if tau else slice(2)
    atoms = basis.species(basis.kinds)
    q = jnp.linalg.norm(geometry.g, axis=1) / basis.waves.q_max
    interpolate = jnp.vectorize(lambda table: jnp.interp(q, FORM_FACTOR_Q, table), signature="(q)->(g)")
    forms = interpolate(basis.tables.start_form[:, shapes])
    ones = jnp.ones(len(basis.kinds))
    frontier = geometry.nuclear_charges - atoms.z - geometry.crystal.charge / len(ones)
    amounts = jnp.stack([ones, frontier], axis=1)[None]
    if moments is not None:
        spin = jnp.atleast_2d(moments.T)[..., None] * np.array([0, 1])
        mixing = TO_COMPONENTS if moments.ndim == 2 else TO_COMPONENTS[:2, ::3]
        amounts = jnp.tensordot(mixing, jnp.concatenate([amounts, spin]), 1)

    def one_spin(amount: Float[Array, "atom shape 1"]) -> Field:
        waves = geometry.superpose_shapes(amount[..., 0], forms)
        return geometry.field(waves, jnp.sum(amount * atoms.start_sphere[:, shapes], axis=1))

    density = geometry.schedule.each(one_spin, amounts[..., None])
    if tau:
        return density
    return geometry.with_charge(density, amounts[..., 0] @ atoms.z + amounts[..., 1].sum(axis=1))


def carried_moments(density: Field, old: Geometry, moments: Moments) -> Moments:
    """Those of the old density; `moments` if that has another kind of spin, or has blown up."""
    if moments is None or len(density.waves) != component_count(moments):
        return moments
    inside, _ = old.charges(density)
    found = magnetisation(inside).T if moments.ndim == 2 else inside[0] - inside[1]
    return jnp.where(jnp.isfinite(density.dot(density)), found, moments)


def _in_new_basis(density: Field, old: Geometry, new: Geometry) -> Field:
    """The same coefficients by Miller index and by harmonic; those that the old basis lacks are zero."""
    shape = tuple(np.maximum(old.basis.waves.grid, new.basis.waves.grid))
    listed = density.waves * old.basis.waves.mask * old.volume / new.volume
    box = jnp.zeros((len(listed), 2, *shape)).at[:, :, *old.basis.waves.miller.T].add(listed)
    waves = times_phase(box[:, :, *new.basis.waves.miller.T], *new.phase(new.basis.origin - old.basis.origin))

    count = (new.basis.lmax_potential + 1) ** 2
    spheres = density.spheres[:, :, :count]
    spheres = jnp.pad(spheres, ((0, 0), (0, 0), (0, count - spheres.shape[2]), (0, 0)))
    old_r, new_r = (g.basis.tables.mesh.r[g.basis.kinds][:, None] for g in (old, new))
    interpolate = jnp.vectorize(jnp.interp, signature="(n),(m),(m)->(n)")
    resampled = interpolate(new_r, jax.lax.cummax(old_r, axis=2), spheres)
    if old_r.shape == new_r.shape:
        resampled = jnp.where(jnp.all(old_r == new_r), spheres, resampled)
    return Field(resampled, waves)


def carry_density(
    density: Field, before: Before, new: Geometry, moments: Moments, tau: bool = False
) -> Field:
    """Free atoms at the new positions, plus what bonding had added to each, if that is usable and finite."""
    components = component_count(moments)
    old = before.geometry
    if len(density.waves) == components:
        bonding = density - overlapping_atoms(old, moments, tau)
    else:
        bonding = (density.total() - overlapping_atoms(old, None, tau).total()).shared(components)
    waves = bonding.waves + following_change(old, bonding.waves, before.usable * before.moves)
    bonding = _in_new_basis(Field(bonding.spheres, waves), old, new)
    usable = before.usable & jnp.isfinite(bonding.dot(bonding))
    bonding = jax.tree.map(lambda x: jnp.where(usable, x, 0), bonding)
    carried = symmetrise(new.basis, overlapping_atoms(new, moments, tau) + bonding)
    if tau:
        return carried
    inside, between = new.charges(carried)
    electrons = inside.sum(axis=1) + between
    diagonal = np.arange(components) < 2
    missing = new.nuclear_charges.sum() - new.crystal.charge - electrons[:2].sum()
    return new.with_charge(carried, electrons + missing * diagonal / diagonal.sum())
