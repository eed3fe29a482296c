"""Bloch states at any k: their solution, their derivatives, their images under symmetry, and matrix elements."""
