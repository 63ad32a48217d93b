"""Coupling from the past: the backward driver and its bounds."""
