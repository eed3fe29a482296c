"""What drives many runs: relaxation, equations of state, phonons and the ASE calculator."""
