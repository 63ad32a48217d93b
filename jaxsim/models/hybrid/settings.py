"""Checks on the arguments that all hybrid models take."""

from jaxsim.core.errors import unknown
from jaxsim.core.validation import positive_number
from jaxsim.models.hybrid.integrators import INTEGRATORS


def check_settings(epsilon: float, integrator: str) -> float:
    """`epsilon` as a float, once it and the integrator are known to make sense."""
    if integrator not in INTEGRATORS:
        raise unknown("integrator", integrator, INTEGRATORS)
    return positive_number("epsilon", epsilon)
