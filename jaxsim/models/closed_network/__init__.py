"""Closed queueing networks, with blocking, classes and synchronisation."""
