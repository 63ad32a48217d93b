"""What to run, and sweeps over a parameter."""
