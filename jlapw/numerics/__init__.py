"""Harmonics, quadrature, interpolation and device loops: no physics."""
