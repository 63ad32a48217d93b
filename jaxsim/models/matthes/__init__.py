"""Discrete-event models with general lifetimes."""
