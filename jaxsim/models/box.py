"""State spaces that are boxes: every integer array between two corners."""

import math

import numpy as np
from numpy.typing import NDArray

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
