"""What follows from the density and the potential alone."""
