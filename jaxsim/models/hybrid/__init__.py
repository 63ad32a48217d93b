"""Hybrid systems: a discrete mode that jumps, and a fluid that flows between jumps."""
