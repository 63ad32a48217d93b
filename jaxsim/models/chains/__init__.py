"""Markov chains on integer states, and users' own."""
