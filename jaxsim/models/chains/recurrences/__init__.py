"""Chains in discrete time that a user gives as a step from a state and some uniform numbers."""
