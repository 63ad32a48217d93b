"""Exact figures for chains that are small enough to list."""
