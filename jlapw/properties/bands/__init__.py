"""Bands, and sums over them: densities of states, Fermi surfaces and optics."""
