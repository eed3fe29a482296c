"""The last few solutions of a response, from which the next one starts.

In a loop of training the equation (1 - dK/dn) x = b changes little from call to call, but for the size of b. So if b is
nearly a times an earlier one, the first guess is a times that one's solution. Only the cost depends on this.
"""

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jlapw.potential.field import Field

_KEPT = 4  # a loss may have several responses, and an equilibrium has one for each coordinate
_ALIKE = 0.9  # the least cosine between two right-hand sides


def _flat(field: Field) -> Float[Array, " n"]:
    """The variables of terms are left out: those of exact exchange are large, and depend on the gauge."""
    return ravel_pytree(field.with_terms({}))[0]


class Recall(NamedTuple):
    """Pairs (b, x), the latest first, scaled so that each b has unit norm."""

    sources: Float[Any, "kept n"]
    solutions: Float[Any, "kept n"]

    def _cosines(self, weighted: Field, norm: Array) -> Float[Array, " kept"]:
        return self.sources @ _flat(weighted) / (norm + 1e-300)

    def guess(self, weighted: Field, norm: Array, like: Field) -> tuple[Field, Array]:
        """It has the terms of `like`, and may be of no use. `weighted` is the metric times b, of that `norm`."""
        cosines = self._cosines(weighted, norm)
        best = abs(cosines).argmax()
        guess = ravel_pytree(like.with_terms({}))[1](norm * cosines[best] * self.solutions[best])
        return guess.with_terms(like.terms), abs(cosines[best]) > _ALIKE

    def with_pair(self, source: Field, weighted: Field, norm: Array, solution: Field) -> "Recall":
        """It replaces a pair that is like it, or else the oldest. One that has failed is stored as zero."""
        cosines = abs(self._cosines(weighted, norm))
        dropped = jnp.where(cosines.max() > _ALIKE, cosines.argmax(), _KEPT - 1)
        others = np.arange(_KEPT - 1) + (np.arange(_KEPT - 1) >= dropped)
        pair = jnp.stack([_flat(source), _flat(solution)]) / norm
        pair = jnp.where(jnp.isfinite(pair).all(), pair, 0)
        return Recall(*(jnp.concatenate([new[None], old[others]]) for new, old in zip(pair, self)))


def blank_recall(like: Field) -> Recall:
    size = int(np.prod(like.spheres.shape) + np.prod(like.waves.shape))
    return Recall(*jax.device_put([np.zeros((_KEPT, size))] * 2))


_recalls: dict[int, dict[Any, Recall]] = {}


def recalls_of(owner: Array) -> dict[Any, Recall]:
    """A store that lasts as long as that array of a basis does."""
    if id(owner) not in _recalls:
        _recalls[id(owner)] = {}
        weakref.finalize(owner, _recalls.pop, id(owner))
    return _recalls[id(owner)]
