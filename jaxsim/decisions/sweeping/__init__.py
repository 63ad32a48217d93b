"""A metric and its derivatives, with intervals, over a curve or a grid of parameters."""
