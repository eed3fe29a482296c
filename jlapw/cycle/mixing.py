"""The next input density: n + damping P (n_out - n), with the screening P, extrapolated by Anderson's method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jlapw.cycle.anderson import History, best_weights, extrapolate, with_step
from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.screening import build_screening, hartree_potential, metric_times
from jlapw.cycle.solver import Anderson
from jlapw.density.shells import OCCUPATION_METRIC, Occupations
from jlapw.numerics.factorisations import safe_to_batch
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry

_NONLINEARITY = 0.2  # atoms per hartree: lowers the weight of early steps; see `extrapolate`
# Of a residual: the bands are solved only about as exactly. More than is there damps the extrapolation, and a dilute
# solid such as neon then overshoots.
_NOISE = 0.01

_SHIFTS = np.append(2 * 0.6 ** np.arange(10), 0)  # sigma; the first exceeds any growth rate of the flow
_LONGEST_STEP = 0.4  # in the norm of one atom's matrices
_CURVATURE = 0.1  # hartree: at the distance d, the squared error of the linear map is this times d^4
_FAIR_PROGRESS = 0.5  # of the best sigma's

_weights_for_each_shift = jax.vmap(safe_to_batch(best_weights), (0, 0, None, None))


def occupations_in(density: Field) -> dict[str, Occupations]:
    return {name: x for name, x in density.terms.items() if isinstance(x, Occupations)}


def _by_atom(density: Field) -> Float[Array, "atom element"]:
    matrices = jax.tree.leaves(occupations_in(density))
    return jnp.concatenate([each.reshape(len(each), -1) for each in matrices], axis=1)


def _downhill(history: History, like: Field, damping: Float[Array, ""], nonlinearity: float) -> Field:
    """Anderson's method for a density with occupation matrices x, kept from going uphill in them.

    U makes the energy concave in x, so the residual has saddles, and minima that are no roots. Anderson's method is
    drawn to both. Here it solves R = sigma (x - x_now) in place of R = 0, where sigma acts on x alone: an implicit
    step of length 1 / sigma along the flow dx/dt = R, which goes downhill. Such steps are called pseudo-transient
    continuation. Several sigma are tried, all on the stored steps, and sigma = 0 is taken whenever it makes fair
    progress.

    `history` ends with this step, and `nonlinearity` is that of `extrapolate`.
    """
    unflatten = ravel_pytree(like)[1]
    blocks = jax.vmap(lambda row: _by_atom(unflatten(row)))
    residuals = blocks(history.residuals)
    inputs = blocks(history.proposals) - damping * residuals
    moves = (inputs - inputs[history.latest]) * history.used[:, None, None]

    # The Gram matrices of R - sigma (x - x_now).
    shifts = _SHIFTS[:, None, None]
    mixed = jnp.einsum("iae,jae->ij", residuals, moves)
    squares = jnp.einsum("iae,jae->ij", moves, moves)
    grams = history.gram + OCCUPATION_METRIC * (shifts**2 * squares - shifts * (mixed + mixed.T))
    sizes = jnp.diagonal(grams, axis1=1, axis2=2)
    errors = nonlinearity * sizes**2 + _CURVATURE * jnp.sum(jnp.sum(moves**2, axis=2) ** 2, axis=1)
    weights = _weights_for_each_shift(grams, errors, history.used, history.of_other_map)
    steps = jnp.einsum("si,iae->sae", weights, moves + damping * residuals) / (1 + damping * shifts)

    # The first step is short, and so has the direction of the flow.
    progress = jnp.einsum("sae,ae->s", steps, steps[0])
    is_allowed = (jnp.linalg.norm(steps, axis=2).max(axis=1) < _LONGEST_STEP).at[0].set(True)
    progress = jnp.where(is_allowed, progress, -1)
    best = jnp.where(progress[-1] >= _FAIR_PROGRESS * progress.max(), len(_SHIFTS) - 1, progress.argmax())

    density = unflatten(weights[best] @ history.proposals)
    kept = 1 / (1 + damping * jnp.asarray(_SHIFTS)[best])
    now = unflatten(history.proposals[history.latest] - damping * history.residuals[history.latest])
    matrices = occupations_in(density), occupations_in(now)
    shortened = jax.tree.map(lambda new, old: kept * new + (1 - kept) * old, *matrices)
    return density.with_terms(density.terms | shortened)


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
        screening = build_screening(geometry, solution.sphere_dos, solution.total_dos)
        direction = screening.precondition(residual, hartree)
    atoms = len(geometry.fractional)
    nonlinearity = _NONLINEARITY / atoms
    proposal = solution.input_density + direction * mixer.damping
    if occupations_in(residual):
        history = with_step(history, proposal, residual, weighted, coarse)
        density = _downhill(history, proposal, mixer.damping, nonlinearity)
    else:
        density, history = extrapolate(history, proposal, residual, weighted, nonlinearity, coarse, _NOISE)
    return density, history, jnp.sqrt(abs(residual.dot(weighted)) / atoms)
