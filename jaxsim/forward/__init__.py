"""Forward simulation: trajectories, and the Matthes scheme."""
