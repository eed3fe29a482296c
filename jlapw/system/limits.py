"""Bounds that file readers need before JAX is imported."""

MAX_ATOMS = 1000
