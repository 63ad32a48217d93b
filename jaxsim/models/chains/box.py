"""State spaces that are boxes: every integer array between two corners."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import InputError
from jaxsim.core.pytree import Constant
from jaxsim.core.state_space import StateSpace, read_array
from jaxsim.core.validation import concrete, real_array, require

MAX_ENTRIES = 1 << 20
# A start further up than this would take too long to come down, in a box that is meant as no limit.
_FAR = 1024
Corner = NDArray[np.int32]


class ListedSpace(StateSpace[Values]):
    """A state space of integer arrays that can be counted and listed."""

    def count(self) -> int | float:
        """The exact number of states, found without listing them; `math.inf` if it has none."""
        raise NotImplementedError

    def states(self) -> NDArray[np.int32]:
        """Every state, one to a row."""
        raise NotImplementedError


class Box(ListedSpace):
    """If `unbounded`, some entries of `highest` stand for no limit."""

    def __init__(self, lowest: Corner, highest: Corner, unbounded: bool = False) -> None:
        far = None if unbounded else np.minimum(highest, lowest + _FAR)
        super().__init__(lowest, lambda state: in_box(state, lowest, highest), far)
        self.lowest, self.highest, self.unbounded = lowest, highest, unbounded

    def count(self) -> int | float:
        if self.unbounded:
            return math.inf
        sides = np.unique(self.highest.astype(np.int64) - self.lowest + 1, return_counts=True)
        return math.prod(int(side) ** int(repeat) for side, repeat in zip(*sides, strict=True))

    def states(self) -> NDArray[np.int32]:
        """In lexicographic order."""
        index = np.arange(self.count(), dtype=np.int32)
        states = np.empty((len(index), self.lowest.size), np.int32)
        for axis, side in reversed(list(enumerate((self.highest - self.lowest + 1).ravel()))):
            index, states[:, axis] = np.divmod(index, side)
        return states.reshape(-1, *self.lowest.shape) + self.lowest

    def refusal(self, state: Values, start: object) -> str:
        where = np.argwhere((state < self.lowest) | (state > self.highest))[0]
        entry = "".join(f"[{position}]" for position in where)
        return f"start{entry} is {state[tuple(where)]}; it must be in the model's state space"


def checked_corners(lowest: object, highest: object) -> NDArray[np.int32]:
    """A user's two corners, stacked."""
    corners = {"lowest": real_array("lowest", lowest), "highest": real_array("highest", highest)}
    for key, corner in corners.items():
        whole = (np.abs(corner) <= 2**29) & (corner == np.round(corner))
        require(key, corner, whole, "use whole numbers, at most 2^29 in size")
    return _stacked(*corners.values()).astype(np.int32)


def typed_corners(lowest: object, highest: object) -> np.ndarray:
    """As `checked_corners`, but true or false, or real, if `lowest` is."""
    lowest, highest = concrete("lowest", lowest), concrete("highest", highest)
    try:
        kind = np.asarray(lowest).dtype.kind
    except ValueError:  # rows of different lengths, which `checked_corners` puts into words
        kind = "i"
    if kind == "b":
        return checked_corners(
            np.asarray(lowest, int), np.asarray(highest, int).clip(max=1)
        ).astype(bool)
    if kind != "f":
        return checked_corners(lowest, highest)
    corners = {"lowest": real_array("lowest", lowest), "highest": real_array("highest", highest)}
    for key, corner in corners.items():
        require(key, corner, np.isfinite(corner), "use finite numbers")
    return _stacked(*corners.values())


def _stacked(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    try:
        low, high = np.broadcast_arrays(lowest, highest)
    except ValueError:
        raise InputError("lowest and highest differ in shape; give both the state's") from None
    if not 1 <= low.size <= MAX_ENTRIES:
        raise InputError(f"a state must have from 1 to {MAX_ENTRIES:,} entries")
    require("highest", high, high >= low, "it must be at least lowest")
    return np.stack([low, high])


def checked_initial(initial: object, corners: np.ndarray) -> Constant:
    state = np.asarray(read_array("initial", concrete("initial", initial), corners[0, ...]))
    inside = (corners[0] <= state) & (state <= corners[1])
    require("initial", state, inside, "it must be from lowest to highest")
    return Constant.of(state)


def in_box(state: Values, lowest: Values | float, highest: Values | float) -> Flag:
    """Whether a state lies between the corners. Any of the three may be traced."""
    return ((state >= lowest) & (state <= highest)).all()
