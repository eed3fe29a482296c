"""Exchange-correlation energy densities. Potentials come from differentiation."""
