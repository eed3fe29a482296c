"""What a nucleus sees: core levels, field gradients and hyperfine fields."""
