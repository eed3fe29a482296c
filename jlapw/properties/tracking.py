"""Follows a crystal as it moves: each run starts from the last, in a new basis only when the old one fails."""

from typing import Any

import jax
import jax.numpy as jnp

from jlapw.basis.basis import Basis
from jlapw.cycle.checks import geometry_status
from jlapw.cycle.driver import Progress, run
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.potential.geometry import Geometry
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status

MOVING_CLEARANCE = 0.1  # of each bond is left free, so that atoms have room to move
_LARGEST_STRAIN = 0.03  # beyond it the cutoff has drifted enough to matter


@jax.jit
def _misfit(crystal: Crystal, basis: Basis) -> tuple[jax.Array, jax.Array]:
    deformation = jnp.linalg.solve(basis.reference.cell, crystal.cell)
    strain = abs(deformation @ deformation.T - jnp.eye(3)).max() / 2
    return geometry_status(crystal, Geometry(crystal, basis)), strain


def basis_for(crystal: Crystal, basis: Basis | None, keywords: dict[str, Any]) -> Basis:
    """`basis` if it still serves `crystal`. A new one keeps every setting that it can, and so the energy."""
    if (
        basis is None
        or basis.reference.symbols != crystal.symbols
        or basis.reference.moments != crystal.moments
    ):
        return Basis.build(crystal, **{"clearance": MOVING_CLEARANCE} | keywords)
    code, strain = _misfit(crystal, basis)
    status = Status(int(code))
    if not status and strain < _LARGEST_STRAIN:
        return basis
    kept = basis.settings.keywords()
    if Status.SPHERES_OVERLAP in status:
        # Radii that the user gave have been outgrown too; their R K_max is kept.
        given = {
            name: value
            for name, value in keywords.items()
            if name not in ("rmt", "kspacing", "gmax_potential")
        }
        kept = {"clearance": MOVING_CLEARANCE} | given | {name: kept[name] for name in ("kpts", "symmetry")}
    if Status.BROKEN_SYMMETRY in status:
        kept["symmetry"] = False  # one rebuild, however the atoms move next
    return Basis.build(crystal, **kept)


def follow(
    crystal: Crystal,
    model: Model,
    solver: Solver | None,
    last: State | None,
    keywords: dict[str, Any],
    progress: Progress = False,
) -> State:
    """The converged state of `crystal`, or CalculationError."""
    if last is not None and (last.crystal.symbols, last.crystal.moments) != (
        crystal.symbols,
        crystal.moments,
    ):
        last = None
    basis = basis_for(crystal, None if last is None else last.basis, keywords)
    return run(crystal, model, basis, solver, last, progress=progress).check()
