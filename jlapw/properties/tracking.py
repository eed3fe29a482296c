"""Follows a crystal as it moves: each run starts from the last, in a new basis only when the old one fails."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jlapw.basis.basis import Basis
from jlapw.basis.settings import choose_mesh, resolve_settings
from jlapw.basis.symmetry import space_group
from jlapw.cycle.checks import geometry_status
from jlapw.cycle.driver import run
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.potential.geometry import Geometry
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status

MOVING_CLEARANCE = 0.1  # of each bond is left free, so that atoms have room to move
_LARGEST_STRAIN = 0.03  # beyond it the cutoff has drifted enough to matter
_OTHER_CRYSTAL_STRAIN = 0.15  # beyond it nothing of the last run is kept


@jax.jit
def _misfit(crystal: Crystal, basis: Basis) -> tuple[jax.Array, jax.Array]:
    deformation = jnp.linalg.solve(basis.reference.cell, crystal.cell)
    strain = abs(deformation @ deformation.T - jnp.eye(3)).max() / 2
    return geometry_status(crystal, Geometry(crystal, basis)), strain


def basis_for(crystal: Crystal, basis: Basis, keywords: dict[str, Any]) -> Basis | None:
    """`basis` if it still serves, a new one that keeps what settings it can, or None for another crystal."""
    if (basis.reference.symbols, basis.reference.moments) != (crystal.symbols, crystal.moments):
        return None
    code, strain = _misfit(crystal, basis)
    status = Status(int(code))
    if not status and strain < _LARGEST_STRAIN:
        return basis
    if not strain <= _OTHER_CRYSTAL_STRAIN:
        return None

    kept = basis.settings.keywords()
    wanted = choose_mesh(crystal, keywords.get("kpts"), keywords.get("kspacing"), kept["precision"])
    mesh = kept["kpts"] if np.all(np.array(wanted) <= 1.25 * np.array(kept["kpts"])) else wanted
    symmetry = kept["symmetry"]
    if Status.BROKEN_SYMMETRY in status:
        # Unless the move was rigid, drop all symmetry: one rebuild then serves however the atoms move next.
        symmetry = len(space_group(crystal).rotations) >= len(space_group(basis.reference).rotations)
    if Status.SPHERES_OVERLAP in status:
        given = {name: value for name, value in keywords.items() if name not in ("rmt", "gmax_potential")}
        old, kept = kept["rmt"], resolve_settings(crystal, **given).keywords()
        warnings.warn(
            f"Spheres touched, so their radii went from {old} to {kept['rmt']}; "
            "the energy may jump a little. Raise clearance to avoid it.",
            stacklevel=2,
        )
    return Basis.build(crystal, **kept | {"kpts": mesh, "symmetry": symmetry})


def follow(
    crystal: Crystal, model: Model, solver: Solver | None, last: State | None, keywords: dict[str, Any]
) -> State:
    """The converged state of `crystal`, or CalculationError."""
    keywords = {"clearance": MOVING_CLEARANCE} | keywords
    basis = None if last is None else basis_for(crystal, last.basis, keywords)
    if basis is None:
        basis, last = Basis.build(crystal, **keywords), None
    return run(crystal, model, basis, solver, last, progress=False).check()
