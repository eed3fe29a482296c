"""The self-consistent cycle: state, step, mixing and loop."""
