"""Anderson's method for a density with occupation matrices x, kept from going uphill in them.

U makes the energy concave in x, so the residual has saddles, and minima that are no roots. Anderson's method is drawn
to both. Here it solves R = sigma (x - x_now) in place of R = 0, where sigma acts on x alone: an implicit step of
length 1 / sigma along the flow dx/dt = R, which goes downhill. Such steps are called pseudo-transient continuation.
Several sigma are tried, all on the stored steps, and sigma = 0 is taken whenever it makes fair progress.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jlapw.cycle.anderson import History, best_weights
from jlapw.density.shells import OCCUPATION_METRIC, Occupations
from jlapw.numerics.factorisations import safe_to_batch
from jlapw.potential.field import Field

_SHIFTS = np.append(2 * 0.6 ** np.arange(10), 0)  # sigma; the first exceeds any growth rate of the flow
_LONGEST_STEP = 0.4  # in the norm of one atom's matrices
_CURVATURE = 0.1  # hartree: at the distance d, the squared error of the linear map is this times d^4
_FAIR_PROGRESS = 0.5  # of the best sigma's

_weights_for_each_shift = jax.vmap(safe_to_batch(best_weights), (0, 0, None, None))


def _names(density: Field) -> list[str]:
    return sorted(name for name, x in density.terms.items() if isinstance(x, Occupations))


def has_occupations(density: Field) -> bool:
    return bool(_names(density))


def _occupations(density: Field) -> Float[Array, "atom element"]:
    matrices = [density.terms[name].packed for name in _names(density)]
    return jnp.concatenate([each.reshape(len(each), -1) for each in matrices], axis=1)


def downhill(history: History, like: Field, damping: Float[Array, ""], nonlinearity: float) -> Field:
    """The next input density. `history` ends with this step, and `nonlinearity` is that of `extrapolate`."""
    unflatten = ravel_pytree(like)[1]
    blocks = jax.vmap(lambda row: _occupations(unflatten(row)))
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
    shortened = {
        name: Occupations(kept * density.terms[name].packed + (1 - kept) * now.terms[name].packed)
        for name in _names(density)
    }
    return density.with_terms(density.terms | shortened)
