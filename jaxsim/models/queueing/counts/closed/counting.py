"""Counts the states of a closed network without its diagram."""

import math

import numpy as np

from jaxsim.models.queueing.counts.layout import Layout


def ways_to_place(layout: Layout, queues: list[int], customers: tuple[int, ...]) -> int:
    """The exact number of ways to place each class's customers in these queues."""
    limited = [queue for queue in queues if layout.binds[queue]]
    most = np.minimum(customers, layout.room[limited].sum())
    ways = np.zeros(most + 1, object)  # for each count of customers in the queues with capacities
    ways.flat[0] = 1
    for queue in limited:
        ways = _with_queue(
            ways, np.flatnonzero(layout.visitors[queue]).tolist(), layout.room[queue]
        )
    for kind, total in enumerate(customers):
        free = sum(not layout.binds[queue] and layout.visitors[queue, kind] > 0 for queue in queues)
        left = range(total, total - len(ways), -1)
        rest = [math.comb(n + free - 1, n) if free else int(n == 0) for n in left]
        ways = np.tensordot(np.array(rest, object), ways, 1)
    return int(ways)


def _with_queue(ways: np.ndarray, classes: list[int], room: int) -> np.ndarray:
    """The ways once one more queue may hold up to `room` customers of these classes."""

    def shifted(values: np.ndarray, kind: int, places: int) -> np.ndarray:
        moved = np.roll(values, places, axis=kind)
        np.moveaxis(moved, kind, 0)[:places] = 0
        return moved

    if len(classes) == 1:
        sums = np.cumsum(ways, axis=classes[0])
        return sums - shifted(sums, classes[0], room + 1)
    # `held[k]` has the ways in which the queue holds the present count, all of the first k classes.
    held = [ways] * len(classes)
    total = ways
    for _ in range(room):
        held = list(
            np.cumsum([shifted(*each, 1) for each in zip(held, classes, strict=True)], axis=0)
        )
        total = total + held[-1]
    return total
