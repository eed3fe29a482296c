"""Magnetic anisotropy and orbital order."""
