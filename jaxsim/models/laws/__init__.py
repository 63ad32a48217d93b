"""Discrete, birth-and-death and phase-type laws."""
