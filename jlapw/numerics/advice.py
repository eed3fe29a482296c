"""Warnings and suggestions for the user. This imports no JAX, so the command line can use it early."""

import difflib
import sys
import warnings
from collections.abc import Iterable


def warn(message: str) -> None:
    """Points at the first line outside jlapw, however deep the cause lies."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("jlapw", "jax", "equinox"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def suggestion(word: str, known: Iterable[str], otherwise: str) -> str:
    guesses = " or ".join(map(repr, difflib.get_close_matches(word, sorted(known), 2, 0.5)))
    return f"Did you mean {guesses}?" if guesses else otherwise
