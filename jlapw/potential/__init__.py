"""Fields on spheres and plane waves, and the energy of a density."""
