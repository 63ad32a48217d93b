"""Derivatives of stationary means."""
