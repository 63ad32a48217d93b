"""Diagrams: sets of states stored as the paths of a layered graph (Rovetta 2018)."""
