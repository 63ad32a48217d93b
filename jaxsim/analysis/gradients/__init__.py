"""Derivatives of stationary means, and sweeps over a parameter."""
