"""The settings that all hybrid models take: an integrator, and the width of a bracket."""

from types import ModuleType
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsim.core.constants import folded
from jaxsim.core.errors import NoGradientError, unknown
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import positive_number
from jaxsim.models.hybrid.integrators import INTEGRATORS

#: An `epsilon` that is left out is this wherever the precision can deliver it.
USUAL_EPSILON = 1e-3
_POWERS_OF_TEN = (USUAL_EPSILON, *(float(f"1e{power}") for power in range(-2, 19)))


def default_epsilon(finest: Array | float, xp: ModuleType = jnp) -> Array:
    """The usual one, or else the first power of ten that is no finer than `finest`."""
    powers = xp.array(_POWERS_OF_TEN)
    return xp.where(finest <= powers, powers, _POWERS_OF_TEN[-1]).min()


class FluidModel(Model):
    """A hybrid model. Its `epsilon` is the one in use, and `given_epsilon` is None if left out."""

    given_epsilon: float | None
    integrator: str

    def __post_init__(self) -> None:
        if self.integrator not in INTEGRATORS:
            raise unknown("integrator", self.integrator, INTEGRATORS)
        vars(self).update(given_epsilon=_checked_epsilon(self.given_epsilon))

    def replace(self, **changes: object) -> Self:
        if "epsilon" in changes:
            changes["given_epsilon"] = _checked_epsilon(changes.pop("epsilon"))
        return super().replace(**changes)


def _checked_epsilon(epsilon: object) -> float | None:
    if is_traced(epsilon := folded(epsilon)):
        raise NoGradientError("epsilon is part of the model's structure and cannot be traced")
    return None if epsilon is None else positive_number("epsilon", epsilon)
