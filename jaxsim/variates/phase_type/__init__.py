"""Generators for the time that a Markov chain takes to be absorbed."""
