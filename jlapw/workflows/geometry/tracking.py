"""How far atoms have moved, and whether a basis still fits them. `sequence.py` decides what follows."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jlapw.basis.basis import Basis, BasisArrays, basis_arrays
from jlapw.basis.outline import usable_group
from jlapw.basis.radii import SMALLEST_RADIUS, closest_distances
from jlapw.basis.settings import Settings, resolve_settings
from jlapw.cycle.checks import geometry_status
from jlapw.numerics.advice import warn
from jlapw.potential.geometry import Geometry
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal, CrystalArrays, atom_keys, crystal_arrays
from jlapw.system.status import Status

MOVING_CLEARANCE = 0.1  # of each bond is left free, so that atoms have room to move


@Program
def _geometry_status(crystal: CrystalArrays, basis: BasisArrays) -> jax.Array:
    return geometry_status(crystal, Geometry(crystal, basis))


def strain_between(crystal: Crystal, other: Crystal) -> float:
    """The largest component of (D D^T - 1) / 2, for the deformation D. A rotation is no strain."""
    deformation = np.linalg.solve(other.cell, crystal.cell)
    return float(abs(deformation @ deformation.T - np.eye(3)).max() / 2)


def displacements(crystal: Crystal, earlier: Crystal) -> Float[np.ndarray, "atom 3"]:
    """Beyond those that come with a strain. An atom that is wrapped into the cell has not moved."""
    now, before = (np.asarray(each.positions) @ np.linalg.inv(each.cell) for each in (crystal, earlier))
    return (now - before - np.round(now - before)) @ np.asarray(crystal.cell)


def bond_change(crystal: Crystal, earlier: Crystal) -> float:
    """The largest relative change of the shortest bond of a kind of atom, which its chosen radius would follow."""
    labels = np.array(crystal.labels)
    bonds = []
    for each in crystal, earlier:
        nearest = closest_distances(np.asarray(each.cell), np.asarray(each.positions)).min(axis=1)
        bonds.append([nearest[labels == label].min() for label in np.unique(labels)])
    return float(abs(np.divide(bonds[0], bonds[1]) - 1).max())


def misfit(crystal: Crystal, basis: Basis) -> tuple[Status, float]:
    """What keeps the basis from serving the crystal, and the strain from the cell that it was built for."""
    status = Status(int(_geometry_status(crystal_arrays(crystal), basis_arrays(basis))))
    return status, strain_between(crystal, basis.reference)


def keeps_symmetry(crystal: Crystal, basis: Basis, status: Status) -> bool:
    """If not, all symmetry is dropped: one rebuild then serves however the atoms move next."""
    if not basis.settings.symmetry or Status.BROKEN_SYMMETRY not in status:
        return basis.settings.symmetry
    now, before = (len(usable_group(each, basis.settings).rotations) for each in (crystal, basis.reference))
    return now >= before


def given_spheres_overlap(crystal: Crystal, keywords: dict[str, Any]) -> bool:
    """Whether the user's radii overlap, or leave no room for the smallest sphere of another element."""
    if not (given := keywords.get("rmt")):
        return False
    keys = atom_keys(crystal, given)
    radii = np.array([given.get(key, SMALLEST_RADIUS) for key in keys])
    fixed = np.isin(keys, list(given))
    distances = closest_distances(np.asarray(crystal.cell), np.asarray(crystal.positions))
    room = distances * np.where(fixed[:, None] & fixed, 1, 1 - keywords["clearance"])
    return bool((radii[:, None] + radii > room + 1e-9)[fixed].any())


def with_chosen_radii(crystal: Crystal, old: Settings, keywords: dict[str, Any]) -> Settings:
    """For spheres that have come to touch, even if the user gave their radii."""
    given = {name: value for name, value in keywords.items() if name not in ("rmt", "gmax_potential")}
    new = resolve_settings(crystal, **given)
    warn(
        f"Spheres touched, so their radii went from {old.keywords()['rmt']} to {new.keywords()['rmt']}; "
        "the energy may jump a little. Raise clearance to avoid it."
    )
    return new
