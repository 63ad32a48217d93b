"""Key streams, and draws from discrete, continuous and phase-type laws."""

from jaxsim.variates.continuous import (
    Accepted,
    box_muller,
    by_inversion,
    change_of_variables,
    conditional,
    exponential,
    mixture,
    poisson,
    rejection,
)

__all__ = [
    "Accepted",
    "box_muller",
    "by_inversion",
    "change_of_variables",
    "conditional",
    "exponential",
    "mixture",
    "poisson",
    "rejection",
]
