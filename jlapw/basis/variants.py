"""Bases made from another: for a moved crystal, other k-points, an electric field, less symmetry or other volumes."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jlapw.basis.assembly import assemble, tabulate
from jlapw.basis.basis import Basis
from jlapw.basis.kpoints import irreducible_kpoints
from jlapw.basis.outline import Arithmetic, best_arithmetic
from jlapw.basis.plane_waves import KPoints, Room, Waves, kpoint_waves, reciprocal_metric, symmetric_metric
from jlapw.basis.settings import Settings, resolve_settings
from jlapw.basis.symmetry import Group, space_group
from jlapw.runtime.modules import replaced
from jlapw.system.crystal import Crystal

_MOST_PADDING = 1.4  # times the plane waves at one k, to reuse a compiled program
_HEADROOM = 1.04  # of a cell's edges


def _roomy(kpoints: KPoints, waves: Waves) -> Room:
    return Room.largest([Room.of(kpoints, waves), Room.used(kpoints, waves).stretched(_HEADROOM)])


def rebuilt(crystal: Crystal, settings: Settings, like: Basis, headroom: bool = False) -> Basis:
    """A basis with the array shapes of `like` if it fits into them and wastes little, so that nothing compiles.

    If it has outgrown them, `headroom` gives it room to grow further.
    """
    theirs = Room.of(like.kpoints, like.waves)

    def padding(kpoints: KPoints, waves: Waves) -> Room:
        usual = Room.of(kpoints, waves)
        if theirs.waves > _MOST_PADDING * usual.waves:
            return usual
        if theirs.holds(Room.used(kpoints, waves)):
            return theirs
        if headroom:
            return Room.largest([theirs, _roomy(kpoints, waves)])
        return usual._replace(waves=max(usual.waves, theirs.waves))

    fields = assemble(crystal, settings, padding)
    if fields["stars"] and like.stars:
        fields["stars"] = fields["stars"].padded(len(like.stars.first), len(like.stars.coupled_members))
    if fields["used_rows"] and like.used_rows:
        fields["used_rows"] = fields["used_rows"].padded(len(like.used_rows.rows))
    return jax.device_put(Basis(**fields))


def with_headroom(basis: Basis) -> Basis:
    """The same basis with room for more waves. It keeps the grid, since another would change E_xc a little."""

    def padding(kpoints: KPoints, waves: Waves) -> Room:
        return _roomy(kpoints, waves)._replace(grid=waves.grid)

    return jax.device_put(Basis(**assemble(basis.reference, basis.settings, padding)))


def basis_at(basis: Basis, points: Float[np.ndarray, "k 3"], length: int = 0) -> Basis:
    """The same basis at other k-points, whose lists of waves are padded to at least `length`."""
    metric = reciprocal_metric(np.asarray(basis.reference.cell))
    weights = np.full(len(points), 1 / len(points))
    kpoints = kpoint_waves(metric, points - np.round(points), weights, basis.settings.k_max, length)
    arithmetic: Arithmetic = "inversion" if basis.arithmetic == "inversion" else "complex"
    return replaced(basis, kpoints=jax.device_put(kpoints), coarse=None, arithmetic=arithmetic)


def _with_group(basis: Basis, settings: Settings, group: Group, arithmetic: Arithmetic | None) -> Basis:
    """It keeps the origin and the fields' waves, and reduces the mesh of `settings` by `group`.

    The arithmetic is by default the best that this origin allows.
    """
    crystal = basis.reference
    whole_group, origin, waves = jax.device_get((basis.group, basis.origin, basis.waves))
    points, weights, group = irreducible_kpoints(group, settings.kpts, settings.kshift)
    metric = symmetric_metric(np.asarray(crystal.cell), whole_group)
    kpoints = kpoint_waves(metric, points, weights, settings.k_max)
    origin_is_centre = basis.arithmetic == "inversion" and bool(group.inversions.any())
    arithmetic = arithmetic or best_arithmetic(points, origin_is_centre)
    fields = tabulate(crystal, settings, group, origin, arithmetic, waves, kpoints, basis.radial_elements)
    return jax.device_put(Basis(**fields))


def on_mesh(basis: Basis, settings: Settings) -> Basis:
    """A basis for the same fields, with the mesh, the bands and the local orbitals of `settings`."""
    return _with_group(basis, settings, jax.device_get(basis.group), None)


def in_electric_field(basis: Basis, direction: tuple[float, ...]) -> Basis:
    """The same basis in complex arithmetic, with the symmetry that keeps a reciprocal direction."""
    return _with_group(basis, basis.settings, jax.device_get(basis.group).keeping_field(direction), "complex")


def in_subgroup(basis: Basis, kept: Bool[np.ndarray, " op"]) -> Basis:
    """The same basis with some of its operations, for a state of lower symmetry than the crystal's.

    No keyword gives this group, so its settings say symmetry=False: a basis that is built from them serves too.
    """
    group = jax.device_get(basis.group)
    loses_centre = basis.arithmetic == "inversion" and not kept[group.inversions].all()
    arithmetic: Arithmetic = "complex" if loses_centre else basis.arithmetic
    return _with_group(basis, basis.settings._replace(symmetry=False), group.subgroup(kept), arithmetic)


def common_bases(crystals: Sequence[Crystal], **keywords: Any) -> list[Basis]:
    """For scaled copies of one crystal, smallest first: one cutoff, and one compiled program for all.

    The smallest fixes the radii and the mesh; the largest, the shapes of the arrays.
    """
    fixed = resolve_settings(crystals[0], **keywords).keywords()
    largest = Basis.build(crystals[-1], model=keywords.get("model"), **fixed)
    points, weights, _, mask, _ = jax.device_get(largest.kpoints)
    group = space_group(crystals[-1], largest.settings.symmetry)
    bases = []
    for crystal in crystals:
        metric = symmetric_metric(np.asarray(crystal.cell), group)
        kpoints = jax.device_put(kpoint_waves(metric, points, weights, largest.settings.k_max, mask.shape[1]))
        bases.append(replaced(largest, reference=crystal, kpoints=kpoints))
    return bases
