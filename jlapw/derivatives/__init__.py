"""Forces, stress and the response through the fixed point."""
