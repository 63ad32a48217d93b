"""Open queueing networks."""
