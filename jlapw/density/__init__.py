"""Occupations and the valence, core and starting densities."""
