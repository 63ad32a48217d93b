"""Runs a JAX function on intervals, to enclose its results over a whole box of arguments."""
