"""Host-side set-up: radii, radial tables, G and k sets, symmetry."""
