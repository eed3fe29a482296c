"""Berry phases: the polarisation, Chern numbers and Z2 indices."""
