"""The moves of a listed network's events, all of which come from outside."""

import numpy as np

from jaxsim.models.queueing.listed.moves import Move
from jaxsim.models.queueing.listed.states import NOT_BEGUN, Customer
from jaxsim.models.queueing.spec.parts import LOSE, OUTSIDE, EventSpec, IndexRule


def fire(event: EventSpec, move: Move) -> None:
    targets = move.spec.event_places(event)[1]
    if event.type == "negative":
        _remove_last(move, event.target_queues[0])
    elif event.size > 1:
        _bring_batch(move, targets[0], event.size)
    else:
        move.come(_destination(move, targets, event.index_rule))


def _destination(move: Move, targets: list[int], index: IndexRule | None) -> int:
    compared = list(range(len(targets)))
    if index and index.choices:
        compared = [move.choose_evenly(compared) for _ in range(index.choices)]
    rooms = [min(move.queue_room(target), move.region_room(target)) for target in targets]
    with_room = [at for at in compared if rooms[at] > 0]
    if not (index and with_room):
        return targets[(with_room or compared)[0]]
    values = [_index_of(index, at, move.length(targets[at] // move.classes)) for at in with_room]
    is_least = np.isclose(values, min(values), rtol=1e-14, atol=0)
    return targets[with_room[np.argmax(is_least)]]


def _index_of(index: IndexRule, at: int, length: int) -> float:
    if index.weights:
        return (length + 1) * index.weights[at]
    return float(index.tables[at].array.take(length, mode="clip"))


def _bring_batch(move: Move, target: int, size: int) -> None:
    spec = move.spec
    is_lost = spec.rule(OUTSIDE, target) == LOSE and move.queue_room(target) < size
    if spec.crosses_into_region(OUTSIDE, target) and spec.region_rule(target) == LOSE:
        is_lost |= move.region_room(target) < size
    for _ in range(size):
        move.come(target, is_lost)


def _remove_last(move: Move, queue: int) -> None:
    """From a queue that serves one customer at a time."""
    line = move.lines[queue]

    def is_open(customer: Customer) -> bool:
        return not move.spec.closed[customer.place % move.classes]

    waiting = [at for at, customer in enumerate(line.waiting) if is_open(customer)]
    if not waiting:
        if line.serving and is_open(line.serving[0]):
            move.lines[queue] = line._replace(serving=(), waiting=(*line.serving, *line.waiting))
            move.drop(queue, 0, "removed")
            move.fill(queue)
        return
    last, candidates = line.waiting[waiting[-1]], waiting[-1:]
    if move.spec.stations[queue].discipline.order == "random" and last.phase == NOT_BEGUN:
        not_begun = [at for at in waiting if line.waiting[at].phase == NOT_BEGUN]
        candidates = [at for at in not_begun if move.rank(line.waiting[at]) == move.rank(last)]
    move.drop(queue, move.choose_evenly(candidates), "removed")
