"""Runs at many geometries: relaxations and equations of state."""
