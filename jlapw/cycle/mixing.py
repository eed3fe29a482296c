"""The next input density: n + damping P (n_out - n), with the screening P, extrapolated by Anderson's method."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.cycle.anderson import History, extrapolate, with_step
from jlapw.cycle.descent import downhill, has_occupations
from jlapw.cycle.kohn_sham import (
    Solution,
)
from jlapw.cycle.screening import build_screening, hartree_potential, metric_times
from jlapw.cycle.solver import Anderson
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry

_NONLINEARITY = 0.2  # atoms per hartree: lowers the weight of early steps; see `extrapolate`
# Of a residual: the bands are solved only about as exactly. More than is there damps the extrapolation, and a dilute
# solid such as neon then overshoots.
_NOISE = 0.01


def mix(
    geometry: Geometry, mixer: Anderson, solution: Solution, history: History, coarse: Any = False
) -> tuple[Field, History, Float[Array, ""]]:
    """The next input density, the new history, and the size of the residual R = n_out - n.

    That size is sqrt(R . M R / atoms), with the metric M of `metric_times`. Its square is in hartree per atom.
    """
    residual = solution.density - solution.input_density
    hartree = hartree_potential(geometry, residual)
    weighted = metric_times(geometry, residual, hartree)
    direction = residual
    if mixer.screening:
        direction = build_screening(geometry, solution.sphere_dos, solution.total_dos).precondition(
            residual, hartree
        )
    atoms = len(geometry.fractional)
    proposal = solution.input_density + direction * mixer.damping
    if has_occupations(residual):
        history = with_step(history, proposal, residual, weighted, coarse)
        density = downhill(history, proposal, mixer.damping, _NONLINEARITY / atoms)
    else:
        density, history = extrapolate(
            history, proposal, residual, weighted, _NONLINEARITY / atoms, coarse, _NOISE
        )
    return density, history, jnp.sqrt(abs(residual.dot(weighted)) / atoms)
