"""The projections and subspaces from which Wannier functions start."""
