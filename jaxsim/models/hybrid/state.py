"""The state of any hybrid model, and the space of such states."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import InputError
from jaxsim.core.state_space import StateSpace
from jaxsim.models.chains.box import in_box

FLUID_FIELDS = ("fluid", "fluid_low", "fluid_high")
#: The lowest and the highest value.
Limits = tuple[Values | float, Values | float]


@jax.tree_util.register_pytree_with_keys_class
class HybridState:
    """The discrete part, and the fluid with the bracket that is known to hold it.

    The discrete part is the first field, under the name that the model gives it: `mode`, or
    `nodes` for Squirrel. Fields can be read as attributes or by name.
    """

    fluid: Values
    fluid_low: Values
    fluid_high: Values

    def __init__(self, **fields: object) -> None:
        vars(self).update(fields)

    @classmethod
    def of(cls, name: str, mode: object, fluid: object, *bracket: object) -> Self:
        """Without a bracket, the fluid is its own."""
        levels = zip(FLUID_FIELDS, (fluid, *(bracket or (fluid, fluid))), strict=True)
        return cls(**{name: mode}, **dict(levels))

    @property
    def discrete(self) -> Values:
        return next(iter(vars(self).values()))

    def replace(self, **changes: object) -> Self:
        return type(self)(**vars(self) | changes)

    def __getitem__(self, field: str) -> Values:
        return vars(self)[field]

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __repr__(self) -> str:
        return f"HybridState({', '.join(f'{name}={v!r}' for name, v in vars(self).items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Values]], tuple[str, ...]]:
        fields = vars(self)
        return [(jax.tree_util.GetAttrKey(name), v) for name, v in fields.items()], tuple(fields)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], leaves: list[Values]) -> Self:
        return cls(**dict(zip(names, leaves, strict=True)))


class HybridSpace(StateSpace[HybridState]):
    """A start is a pair of the discrete part and the fluid, a mapping of those two, or a state."""

    def __init__(self, name: str, modes: Limits, fluids: Limits) -> None:
        lowest = np.asarray(modes[0], np.int32), np.asarray(fluids[0], float)
        super().__init__(HybridState.of(name, *lowest))
        self.name, self.modes, self.fluids = name, modes, fluids

    def contains(self, state: HybridState) -> Flag:
        return in_box(state.discrete, *self.modes) & in_box(state.fluid, *self.fluids)

    def read(self, start: object) -> HybridState:
        named = isinstance(start, Mapping) and set(start) == {self.name, "fluid"}
        if named or (isinstance(start, HybridState) and self.name in vars(start)):
            start = start[self.name], start["fluid"]  # type: ignore[index]
        if not isinstance(start, tuple | list) or len(start) != 2:
            raise InputError("start must be a pair: the discrete part, then the fluid")
        return super().read(HybridState.of(self.name, *start))

    def refusal(self, state: HybridState, start: object) -> str:
        return f"start is {state.discrete} and {state.fluid}; it must be in the model's state space"
