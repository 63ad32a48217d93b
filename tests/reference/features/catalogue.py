"""The features, what each needs, and which cannot both have an effect at one queue."""

from typing import NamedTuple


class CannotBeWrittenError(Exception):
    """No kind of model file has the keys for all these features."""


class Feature(NamedTuple):
    """`needs` are features without which it has no effect. Features that set the same `key` share
    a queue only as different classes. A `restricted` one combines with few others.
    """

    needs: tuple[str, ...] = ()
    key: str = ""
    restricted: bool = False


FEATURES = {
    "OPEN": Feature(),
    "CLOSED": Feature(),
    "CLASSES": Feature(),
    "SWITCHING": Feature(("CLASSES",)),
    "CAPACITIES": Feature(),
    "UNBOUNDED": Feature(("OPEN",)),
    "CLASS_LIMITS": Feature(("CLASSES", "CAPACITIES")),
    "REGIONS": Feature(),
    "SERVERS": Feature(),
    "BLOCKING": Feature(("CAPACITIES",), "when_full"),
    "HOLDING": Feature(("CAPACITIES",), "when_full"),
    "WAITING_OUTSIDE": Feature(("CAPACITIES",), "when_full"),
    "IF_FULL": Feature(("CAPACITIES",)),
    "PHASE_SERVICE": Feature(key="service"),
    "GENERAL_SERVICE": Feature(key="service"),
    "INSTANT_SERVICE": Feature(key="service"),
    "PHASE_ARRIVALS": Feature(("OPEN",), "arrivals"),
    "GENERAL_ARRIVALS": Feature(("OPEN",), "arrivals"),
    "PATIENCE": Feature(("OPEN",), "patience"),
    "GENERAL_PATIENCE": Feature(("OPEN",), "patience"),
    "SCHEDULES": Feature(),
    "ORDERS": Feature(),
    "PRIORITIES": Feature(("CLASSES",)),
    "PREEMPTION": Feature(),
    "SHARING": Feature(),
    "WEIGHTS": Feature(("CLASSES",)),
    "SPEEDS": Feature(),
    "UNEQUAL_SERVERS": Feature(),
    "BULK_SERVICE": Feature(),
    "BAULKING": Feature(("OPEN",)),
    "ROUND_ROBIN": Feature(key="routing"),
    "SHORTEST_QUEUE": Feature(key="routing"),
    "LEAST_WORK": Feature(key="routing"),
    "OVERFLOW": Feature(("CAPACITIES",), "routing"),
    "INDEX_ROUTING": Feature(("OPEN",)),
    "FORKS": Feature(key="routing"),
    "BATCH_ARRIVALS": Feature(("OPEN",)),
    "NEGATIVE_CUSTOMERS": Feature(("OPEN",)),
    "FURTHER_ROUTES": Feature(("OPEN",)),
    "BREAKDOWNS": Feature(),
    "TRANSFERS": Feature(("OPEN", "CAPACITIES"), restricted=True),
    "MOVING_ON": Feature(("OPEN",)),
    "SYNCS": Feature(("CLOSED",), restricted=True),
    "LONGEST": Feature(("CLASSES",), restricted=True),
}

RULES = {"BLOCKING": "block", "HOLDING": "hold", "WAITING_OUTSIDE": "wait"}
DISCIPLINES = {"ORDERS", "PREEMPTION", "SHARING", "WEIGHTS", "LONGEST"}
IMPATIENCE = {"PATIENCE", "GENERAL_PATIENCE", "MOVING_ON"}
# These never leave the first queue. A feature that clashes with them goes to a later one.
AT_FIRST_QUEUE = [
    "PRIORITIES",
    "FORKS",
    "BAULKING",
    "INDEX_ROUTING",
    "NEGATIVE_CUSTOMERS",
    "FURTHER_ROUTES",
    "TRANSFERS",
    "MOVING_ON",
    "SYNCS",
]
OF_THE_NETWORK = {
    "OPEN",
    "CLOSED",
    "CLASSES",
    "SWITCHING",
    "CAPACITIES",
    "UNBOUNDED",
    "CLASS_LIMITS",
    "REGIONS",
    "IF_FULL",
    "SCHEDULES",
    "BATCH_ARRIVALS",
}
# What still has an effect at a queue where every service takes no time.
BESIDE_INSTANT = {
    "HOLDING",
    "WAITING_OUTSIDE",
    "PHASE_ARRIVALS",
    "GENERAL_ARRIVALS",
    "BREAKDOWNS",
    *(name for name, feature in FEATURES.items() if feature.key == "routing"),
}
CLASHES = [
    (DISCIPLINES, DISCIPLINES),
    ({"SHARING", "WEIGHTS"}, IMPATIENCE | {"BULK_SERVICE", "UNEQUAL_SERVERS", "PRIORITIES"}),
    ({"BREAKDOWNS"}, {"UNEQUAL_SERVERS"}),
    ({"LONGEST"}, {"PRIORITIES"}),
    # A service of no time that is repeated stops the clock.
    ({"INSTANT_SERVICE"}, {"BLOCKING", "WEIGHTS"}),
]


def clashes(name, others):
    # Without ranks, every arrival interrupts, so nobody waits to begin.
    pairs = CLASHES if "PRIORITIES" in others else [*CLASHES, ({"PREEMPTION"}, IMPATIENCE)]
    return any((name in a and b & others) or (name in b and a & others) for a, b in pairs)


def with_needs(names, dice):
    if {"SYNCS", "PREEMPTION"} <= names:
        names = names | {"PRIORITIES"}  # or it would be spelt with lifo, which is a third feature
    names = names | {need for name in names for need in FEATURES[name].needs}
    if {"SYNCS", "OPEN"} <= names:
        raise CannotBeWrittenError("syncs belong to a closed network, and arrivals to an open one")
    if not names & {"OPEN", "CLOSED"}:
        names.add("CLOSED" if "LONGEST" in names else "OPEN")
    if "IF_FULL" in names and not names & set(RULES):
        names.add(dice.one("HOLDING", "WAITING_OUTSIDE"))
    if "OPEN" in names and not names & {"CAPACITIES", "UNBOUNDED"}:
        names.add("CAPACITIES" if is_restricted(names) else dice.one("CAPACITIES", "UNBOUNDED"))
    return names


def is_restricted(names):
    return any(FEATURES[name].restricted for name in names)
