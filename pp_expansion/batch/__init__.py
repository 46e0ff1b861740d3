"""Many studies at once, and sweeps over one input."""
