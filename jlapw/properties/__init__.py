"""What users compute from a state."""
