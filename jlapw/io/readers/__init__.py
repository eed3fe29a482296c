"""Readers of structure files. They know nothing of the solver."""
