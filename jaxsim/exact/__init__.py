"""Exact figures, from a formula or from the listed states."""
