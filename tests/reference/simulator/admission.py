"""Whether a customer fits, and which rule applies if it does not."""

import math

from .keys import by_class, check_keys

RULES = {"lose", "hold", "block", "wait"}


class Limits:
    """The capacities of a queue or of a region."""

    def __init__(self, table, classes):
        self.capacity = by_class(table.get("capacity"), classes, math.inf)
        self.class_capacity = by_class(table.get("class_capacity"), classes, math.inf)
        self.if_full = by_class(table.get("if_full"), classes)

    def admit(self, kind, counts, size=1):
        room = min(self.capacity[kind] - sum(counts), self.class_capacity[kind] - counts[kind])
        return size <= room

    def lose_arrivals(self, kind, default):
        return (self.if_full[kind] or default) in ("lose", "block")


class Region:
    def __init__(self, table, network):
        check_keys(table, "name queues capacity class_capacity if_full", "a region")
        self.limits = Limits(table, network.classes)
        self.queues = [network.queue_named[name] for name in table["queues"]]

    def admits(self, kind, size=1):
        counts = [sum(column) for column in zip(*(q.counts for q in self.queues), strict=True)]
        return self.limits.admit(kind, counts, size)


def queue_rule(queue, kind, when_full, closed, forking=False):
    """What a customer does who finds this queue full."""
    rule = queue.limits.if_full[kind] or when_full or "lose"
    if rule not in RULES:
        raise ValueError(f"unknown rule for a full queue: {rule}")
    if closed and rule == "lose":
        return "wait" if forking else "block"
    return rule


def refusal(origin, queue, kind, when_full=None, closed=False, forking=False):
    """None if the customer fits, and otherwise its rule. One from outside has no `origin`."""
    if queue is origin:
        return None
    for region in queue.regions:
        if origin not in region.queues and not region.admits(kind):
            rule = region.limits.if_full[kind] or "wait"
            if closed and rule == "lose":
                return "wait"
            return rule
    if queue.limits.admit(kind, queue.counts):
        return None
    return queue_rule(queue, kind, when_full, closed, forking)


def first_with_room(origin, destinations):
    """If none has room, the first."""
    return next((d for d in destinations if not refusal(origin, *d)), destinations[0])


def loses_batch(queue, kind, size):
    """Whether a limit at which an arrival would be lost lacks room for so many."""
    for region in queue.regions:
        if region.limits.lose_arrivals(kind, "wait") and not region.admits(kind, size):
            return True
    limits = queue.limits
    return limits.lose_arrivals(kind, "lose") and not limits.admit(kind, queue.counts, size)


def fork_refusal(origin, destinations, when_full, closed):
    """None if the copies may be sent now, and otherwise "hold" or "block"."""
    rules, placed = [], []
    # Copies compete for room, so each that fits is counted in while the later ones are tested.
    for queue, kind in destinations:
        fits = queue is origin or queue.limits.admit(kind, queue.counts)
        rules.append(None if fits else queue_rule(queue, kind, when_full, closed, forking=True))
        if rules[-1] is None:
            queue.counts[kind] += 1
            placed.append((queue, kind))
    for queue, kind in placed:
        queue.counts[kind] -= 1
    if "hold" not in rules and "block" not in rules:
        return None
    # A copy that fits has a say too.
    rules += [queue_rule(queue, kind, when_full, closed, True) for queue, kind in destinations]
    return "hold" if "hold" in rules else "block"
