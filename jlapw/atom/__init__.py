"""Radial equations, the free atom and element data."""
