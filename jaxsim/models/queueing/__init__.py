"""Queueing networks: one description, one table of events, one set of metrics."""
