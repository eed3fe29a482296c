"""Exact exchange: the interaction, the parts within the spheres, and the sum over pairs of orbitals."""
