"""From the sums over forward trajectories to time averages with intervals."""
