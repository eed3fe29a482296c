"""Radial functions, matching, and H and S as operators."""
