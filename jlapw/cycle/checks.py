"""The status of a crystal in a basis, and of a step's result."""

import operator
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jlapw.basis.plane_waves import STRAIN_MARGIN
from jlapw.basis.radii import NEIGHBOUR_CELLS
from jlapw.basis.symmetry import TOLERANCE
from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.state import Carry
from jlapw.density.occupations import diagonal
from jlapw.numerics.products import inverse_and_determinant, times_3x3
from jlapw.numerics.spin import unit
from jlapw.potential.effective import spherical_potential
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.system.crystal import CrystalArrays, given_nuclear_charges
from jlapw.system.model import Model, spin_axis
from jlapw.system.status import Status, flag
from jlapw.terms.catalogue import terms_of

_GHOST_DEPTH = 1.0  # hartree below where the bands can begin
_GHOST_ELECTRONS = 0.3  # that the bands may hold in one core state; more show a ghost
_TOP_OCCUPATION = 1e-4  # of the highest band; with more, bands above it would be occupied too

# No further step can cure any flag but these three.
FATAL = int(~(Status.NOT_CONVERGED | Status.GHOST_STATE | Status.TOO_FEW_BANDS))


def model_status(model: Model, geometry: Geometry, density: Field) -> Any:
    """The terms' own flags, and whether a fixed axis of magnetisation breaks the symmetry of the basis."""
    status = reduce(operator.or_, (term.status(geometry, density) for term in terms_of(model)), 0)
    if geometry.basis.spinors != "axial":
        return status
    axis = unit(spin_axis(model))
    broken = abs(geometry.basis.symmetry.axis(axis) - axis).max() > 5 * TOLERANCE
    return status | flag(Status.BROKEN_SYMMETRY, broken)


def geometry_status(crystal: CrystalArrays, geometry: Geometry) -> Int[Array, ""]:
    """Flags a crystal that has left its basis: by overlapping spheres, lower symmetry or too large a strain."""
    basis = geometry.basis
    reference = basis.reference
    inverse = inverse_and_determinant(reference.cell)[0]
    moved = geometry.fractional + basis.origin - reference.positions @ inverse
    moved = (moved - jnp.round(moved)) @ reference.cell
    deformation = inverse @ crystal.cell
    by_moves = abs(moved - basis.symmetry.vectors(moved)).max()
    by_strain = abs(reference.cell @ (deformation - basis.symmetry.tensor(deformation))).max()
    broken = jnp.maximum(by_moves, by_strain)
    if (charges := given_nuclear_charges(crystal)) is not None:
        broken = jnp.maximum(broken, abs(charges - basis.symmetry.scalars(charges)).max())

    reduced = basis.reduction @ crystal.cell
    offsets = (crystal.positions[:, None] - crystal.positions) @ inverse_and_determinant(reduced)[0]
    separations = (offsets - jnp.round(offsets))[:, :, None] + NEIGHBOUR_CELLS
    radii = basis.tables.radius[basis.kinds]
    gaps = jnp.linalg.norm(separations @ reduced, axis=-1) - (radii[:, None] + radii)[..., None]
    itself = jnp.eye(len(radii), dtype=bool)[..., None] & ~NEIGHBOUR_CELLS.any(axis=1)

    # The Bessel series hold for |G| up to a margin past the cutoff; a much larger cell lowers the cutoff.
    lengths = jnp.linalg.norm(times_3x3(basis.waves.miller, 2 * jnp.pi * inverse.T), axis=1)
    stretch = jnp.where(lengths > 0, jnp.linalg.norm(geometry.g, axis=1) / lengths, 1)
    return (
        flag(Status.NON_FINITE, ~jnp.isfinite(geometry.fractional).all())
        | flag(Status.SPHERES_OVERLAP, jnp.any((gaps < -1e-8) & ~itself))
        | flag(Status.BROKEN_SYMMETRY, broken > 5 * TOLERANCE)
        | flag(Status.CELL_CHANGED, abs(jnp.log(stretch)).max() > jnp.log(STRAIN_MARGIN))
    )


def has_lasting_ghost(carry: Carry, solution: Solution) -> Bool[Array, ""]:
    """Whether the bands repeat a core state through a fault of the basis, which no further step can cure.

    They then do so in the potential of free atoms, or twice in a row. One wild step of the mixer is no proof.
    """
    is_from_atoms = (carry.iterations == 0) & carry.cold
    was_seen = carry.solution.core_in_bands > _GHOST_ELECTRONS
    return (solution.core_in_bands > _GHOST_ELECTRONS) & (is_from_atoms | was_seen)


def solution_status(
    geometry: Geometry, solution: Solution, residual: Array, lowering: Any = 0
) -> Int[Array, ""]:
    """Flags a result that is not finite, has a ghost state, or has too few bands.

    `lowering` is the least expectation value, in hartree, of what H has and the radial equations lack.
    """
    # In a dense metal the band of free electrons begins far below the atom's levels, near the potential outside.
    on_surfaces = spherical_potential(geometry, solution.potential)[:2, :, -1]
    floor = jnp.minimum(solution.radial.energies.min(), on_surfaces.min())
    too_deep = diagonal(solution.bands.hamiltonian).min() < floor + lowering - _GHOST_DEPTH
    return (
        flag(Status.NON_FINITE, ~jnp.isfinite(solution.energies.total + residual))
        | flag(Status.GHOST_STATE, too_deep | (solution.core_in_bands > _GHOST_ELECTRONS))
        | flag(Status.TOO_FEW_BANDS, solution.bands.occupation[..., -1, -1].real.max() > _TOP_OCCUPATION)
    )


def unfinished(status: Any, iterations: Any, max_iterations: Any) -> Bool[Array, ""]:
    return (status & int(Status.NOT_CONVERGED) > 0) & (status & FATAL == 0) & (iterations < max_iterations)
