"""The density of overlapping free atoms, and moving a converged density along with them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.species import FORM_FACTOR_Q
from jlapw.numerics.types import Table
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry


def overlapping_atoms(geometry: Geometry, moments: Float[Table, " atom"] | None) -> Field:
    """One spin if `moments` is None. Each moment takes the shape of the atom's frontier shell."""
    basis = geometry.basis
    atoms = basis.species(basis.kinds)
    q = jnp.linalg.norm(geometry.g, axis=1) / basis.waves.q_max
    forms = jnp.vectorize(lambda table: jnp.interp(q, FORM_FACTOR_Q, table), signature="(q)->(g)")(
        basis.tables.start_form
    )
    ones = jnp.ones(len(basis.kinds))
    amounts = jnp.stack([ones, 0 * ones], axis=1)[None]
    if moments is not None:
        amounts = jnp.stack([jnp.stack([ones, sign * moments], axis=1) / 2 for sign in (1, -1)])

    def one_spin(amount: Float[Array, "atom shape 1"]) -> Field:
        waves = geometry.superpose(jnp.sum(amount * forms[basis.kinds], axis=1))
        return geometry.field(waves, jnp.sum(amount * atoms.start_sphere, axis=1))

    density = geometry.schedule.each(one_spin, amounts[..., None])
    return geometry.with_charge(density, amounts[..., 0] @ atoms.z + amounts[..., 1].sum(axis=1))


def _in_new_basis(density: Field, old: Geometry, new: Geometry) -> Field:
    """The same coefficients by Miller index and by harmonic; those that the old basis lacks are zero."""
    shape = tuple(np.maximum(old.basis.waves.grid, new.basis.waves.grid))
    box = jnp.zeros((len(density.waves), 2, *shape))
    box = box.at[:, :, *old.basis.waves.miller.T].add(
        density.waves * old.basis.waves.mask * old.volume / new.volume
    )
    real, imaginary = box[:, :, *new.basis.waves.miller.T].swapaxes(0, 1)
    cos, sin = new.phase(new.basis.origin - old.basis.origin)

    count = len(new.harmonics)
    spheres = jnp.pad(
        density.spheres[:, :, :count], ((0, 0), (0, 0), (0, max(count - len(old.harmonics), 0)), (0, 0))
    )
    old_r, new_r = (g.basis.tables.mesh.r[g.basis.kinds][:, None] for g in (old, new))
    resampled = jnp.vectorize(jnp.interp, signature="(n),(m),(m)->(n)")(
        new_r, jax.lax.cummax(old_r, axis=2), spheres
    )
    if old_r.shape == new_r.shape:
        resampled = jnp.where(jnp.all(old_r == new_r), spheres, resampled)
    return Field(resampled, jnp.stack([real * cos - imaginary * sin, real * sin + imaginary * cos], axis=1))


def carry_density(
    density: Field, old: Geometry, new: Geometry, moments: Float[Table, " atom"] | None
) -> Field:
    """Free atoms at the new positions, plus what bonding added at the old ones.

    `moments` matter only if the old density has no spin, or has blown up and so adds nothing.
    """
    usable = jnp.isfinite(density.dot(density))
    if moments is not None and len(density.waves) == 2:
        inside, _ = old.charges(density)
        moments = jnp.where(usable, inside[0] - inside[1], moments)
        bonding = density - overlapping_atoms(old, moments)
    else:
        spins = 1 if moments is None else 2
        bonding = ((density.total() - overlapping_atoms(old, None).total()) * (1 / spins)).repeated(spins)
    bonding = _in_new_basis(bonding, old, new)
    usable &= jnp.isfinite(bonding.dot(bonding))
    bonding = jax.tree.map(lambda x: jnp.where(usable, x, 0), bonding)
    carried = symmetrise(new.basis, overlapping_atoms(new, moments) + bonding)
    inside, between = new.charges(carried)
    electrons = inside.sum(axis=1) + between
    return new.with_charge(
        carried, electrons + (new.basis.tables.z[new.basis.kinds].sum() - electrons.sum()) / len(electrons)
    )
