"""What is computed: the crystal, the physical model, and how a run can fail."""
