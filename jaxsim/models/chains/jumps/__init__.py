"""Chains in continuous time on a vector of counts, whose rates depend on the state."""
