"""Binding energies and X-ray edges, from supercells with a core hole."""
