"""State spaces that are boxes: every integer array between two corners."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import real_array, require, traced_as

MAX_ENTRIES = 1 << 20

Corner = NDArray[np.int32]


def box_size(lowest: Corner, highest: Corner) -> int:
    """The exact number of states in the box."""
    sides, repeats = np.unique(highest.astype(np.int64) - lowest + 1, return_counts=True)
    return math.prod(int(side) ** int(repeat) for side, repeat in zip(sides, repeats, strict=True))


def box_states(lowest: Corner, highest: Corner) -> NDArray[np.int32]:
    """Every state in the box, in lexicographic order."""
    index = np.arange(box_size(lowest, highest), dtype=np.int32)
    states = np.empty((len(index), lowest.size), np.int32)
    for axis, side in reversed(list(enumerate((highest - lowest + 1).ravel()))):
        index, states[:, axis] = np.divmod(index, side)
    return states.reshape(-1, *lowest.shape) + lowest


def checked_corners(lowest: Any, highest: Any) -> NDArray[np.int32]:
    """A user's two corners, stacked."""
    corners = {"lowest": real_array("lowest", lowest), "highest": real_array("highest", highest)}
    for key, corner in corners.items():
        whole = (np.abs(corner) <= 2**29) & (corner == np.round(corner))
        require(key, corner, whole, "use whole numbers, at most 2^29 in size")
    try:
        low, high = np.broadcast_arrays(*corners.values())
    except ValueError:
        raise InputError("lowest and highest differ in shape; give both the state's") from None
    if not 1 <= low.size <= MAX_ENTRIES:
        raise InputError(f"a state must have from 1 to {MAX_ENTRIES:,} entries")
    require("highest", high, high >= low, "it must be at least lowest")
    return np.stack([low, high]).astype(np.int32)


def checked_state(start: Any, lowest: Any, highest: Any, whole: bool = True) -> Any:
    """A user's starting state, once it is known to be in the box, as far as tracing allows."""
    state: Any
    if is_traced(start):
        state = traced_as("start", start, np.int32 if whole else float)
    else:
        state = real_array("start", start)
    if state.shape != np.shape(lowest):
        raise InputError(f"start has shape {state.shape}; a state has shape {np.shape(lowest)}")
    if is_traced(state):
        return state
    highest = np.finfo(np.float32).max if is_traced(highest) else np.asarray(highest)
    inside = (state >= lowest) & (state <= highest) & ((state == np.round(state)) | (not whole))
    require("start", state, inside, "it must be in the model's state space")
    return state.astype(np.int32) if whole else state


def in_box(state: Any, lowest: Any, highest: Any) -> Any:
    """Whether a state lies between the corners. Any of the three may be traced."""
    return ((state >= lowest) & (state <= highest)).all()
