"""Trades time for memory in derivatives."""

from collections.abc import Callable
from typing import Any

import jax


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps no intermediates, in a second reverse pass either: each pass uses up one `jax.checkpoint`.

    The potential is a gradient already, so the response is the second pass through its loops over atoms.
    """
    return jax.checkpoint(jax.checkpoint(function))
