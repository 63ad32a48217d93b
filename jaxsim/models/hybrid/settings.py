"""Checks on the arguments that all hybrid models take."""

import jax

from jaxsim.core.errors import InputError, unknown
from jaxsim.core.validation import positive_number
from jaxsim.models.hybrid.integrators import INTEGRATORS


def check_settings(epsilon: float, integrator: str) -> float:
    """`epsilon` as a float, once it and the integrator are known to make sense."""
    if integrator not in INTEGRATORS:
        raise unknown("integrator", integrator, INTEGRATORS)
    return positive_number("epsilon", epsilon)


def check_precision(epsilon: float, finest: float) -> None:
    """Refuses a bracket narrower than rounding allows."""
    if not epsilon >= finest:
        double = jax.config.read("jax_enable_x64")
        remedy = "" if double else ', or call jax.config.update("jax_enable_x64", True)'
        raise InputError(
            f"epsilon is {epsilon:g}, finer than float{64 if double else 32} can deliver here; "
            f"raise it to {1.1 * finest:.2g}{remedy}"
        )
