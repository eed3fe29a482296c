"""Bases made from another: for a moved crystal, other k-points, an electric field, less symmetry or other volumes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jlapw.basis.assembly import assemble, tabulate
from jlapw.basis.basis import Basis
from jlapw.basis.kpoints import irreducible_kpoints
from jlapw.basis.outline import Arithmetic
from jlapw.basis.plane_waves import kpoint_waves, reciprocal_metric, symmetric_metric
from jlapw.basis.settings import Settings, resolve_settings
from jlapw.basis.symmetry import space_group
from jlapw.system.crystal import Crystal


def rebuilt(crystal: Crystal, settings: Settings, like: Basis) -> Basis:
    """A basis with the array shapes of `like` wherever it fits into them, so that nothing compiles."""
    lists = like.kpoints, like.waves, like.stars, like.used_rows
    return jax.device_put(Basis(**assemble(crystal, settings, lists)))


def basis_at(basis: Basis, points: Float[np.ndarray, "k 3"]) -> Basis:
    """The same basis at other k-points."""
    metric = reciprocal_metric(np.asarray(basis.reference.cell))
    weights = np.full(len(points), 1 / len(points))
    kpoints = kpoint_waves(metric, points - np.round(points), weights, basis.settings.k_max)
    arithmetic: Arithmetic = "inversion" if basis.arithmetic == "inversion" else "complex"
    return dataclasses.replace(basis, kpoints=jax.device_put(kpoints), coarse=None, arithmetic=arithmetic)


def on_mesh(basis: Basis, settings: Settings) -> Basis:
    """A basis for the same fields, with the mesh, the bands and the local orbitals of `settings`."""
    crystal = basis.reference
    group, origin, waves = jax.device_get((basis.group, basis.origin, basis.waves))
    points, weights, subgroup = irreducible_kpoints(group, settings.kpts, settings.kshift)
    kpoints = kpoint_waves(symmetric_metric(np.asarray(crystal.cell), group), points, weights, settings.k_max)
    arithmetic: Arithmetic = "complex"
    if basis.arithmetic == "inversion" and subgroup.inversion_centre() is not None:
        arithmetic = "inversion"
    elif np.allclose(2 * points, np.round(2 * points), rtol=0, atol=1e-10):
        arithmetic = "standing"
    fields = tabulate(crystal, settings, subgroup, origin, arithmetic, waves, kpoints, basis.radial_elements)
    return jax.device_put(Basis(**fields))


def in_electric_field(basis: Basis, direction: tuple[float, ...]) -> Basis:
    """The same basis in complex arithmetic, with the symmetry that keeps a reciprocal direction."""
    crystal = basis.reference
    settings = basis.settings
    group, origin, waves = jax.device_get((basis.group, basis.origin, basis.waves))
    metric = symmetric_metric(np.asarray(crystal.cell), group)
    points, weights, subgroup = irreducible_kpoints(
        group.keeping_field(direction), settings.kpts, settings.kshift
    )
    kpoints = kpoint_waves(metric, points, weights, settings.k_max)
    fields = tabulate(crystal, settings, subgroup, origin, "complex", waves, kpoints, basis.radial_elements)
    return jax.device_put(Basis(**fields))


def in_subgroup(basis: Basis, kept: Bool[np.ndarray, " op"]) -> Basis:
    """The same basis with some of its operations, for a state of lower symmetry than the crystal's.

    No keyword gives this group, so its settings say symmetry=False: a basis that is built from them serves too.
    """
    crystal = basis.reference
    settings = basis.settings._replace(symmetry=False)
    group, origin, waves = jax.device_get((basis.group, basis.origin, basis.waves))
    metric = symmetric_metric(np.asarray(crystal.cell), group)
    points, weights, subgroup = irreducible_kpoints(group.subgroup(kept), settings.kpts, settings.kshift)
    kpoints = kpoint_waves(metric, points, weights, settings.k_max)
    arithmetic = basis.arithmetic
    inversions = (group.rotations == -np.eye(3)).all(axis=(1, 2)) & (group.time_signs > 0)
    if arithmetic == "inversion" and not kept[inversions].all():
        arithmetic = "complex"
    fields = tabulate(crystal, settings, subgroup, origin, arithmetic, waves, kpoints, basis.radial_elements)
    return jax.device_put(Basis(**fields))


def common_bases(crystals: Sequence[Crystal], **keywords: Any) -> list[Basis]:
    """For scaled copies of one crystal, smallest first: one cutoff, and one compiled program for all.

    The smallest fixes the radii and the mesh; the largest, the shapes of the arrays.
    """
    fixed = resolve_settings(crystals[0], **keywords).keywords()
    largest = Basis.build(crystals[-1], model=keywords.get("model"), **fixed)
    points, weights, _, mask = jax.device_get(largest.kpoints)
    group = space_group(crystals[-1], largest.settings.symmetry)
    bases = []
    for crystal in crystals:
        metric = symmetric_metric(np.asarray(crystal.cell), group)
        kpoints = jax.device_put(kpoint_waves(metric, points, weights, largest.settings.k_max, mask.shape[1]))
        bases.append(eqx.tree_at(lambda b: (b.reference, b.kpoints), largest, (crystal, kpoints)))
    return bases
