"""The classes and queues of a network, and which features each queue has."""

from .catalogue import (
    AT_FIRST_QUEUE,
    BESIDE_INSTANT,
    FEATURES,
    OF_THE_NETWORK,
    RULES,
    clashes,
    is_restricted,
    with_needs,
)

MOST_QUEUES = 4
ATTEMPTS = 20


class Layout:
    """Every class passes along `line`. The `home` of closed classes is its end, or one queue more.

    A model without classes has one all the same, whose name is not written.
    """

    def __init__(self, names, dice, open_classes, closed_classes):
        self.names, self.dice = names, dice
        self.open, self.closed = open_classes, closed_classes
        self.classes = open_classes + closed_classes
        self.placed = [[] for _ in range(MOST_QUEUES)]
        self.overflow_event = overflow_event(names, dice)
        self.index_from_queue = "INDEX_ROUTING" in names and dice.chance(0.5)
        self.scheduled = None  # the name of a queue, and its key that is a list
        self.first_rules = {}  # by class, for those who leave the first queue

    def has(self, *names):
        return not self.names.isdisjoint(names)

    def at(self, queue):
        return self.placed[self.queues.index(queue)]

    def setting(self, key, position):
        return [name for name in self.placed[position] if FEATURES[name].key == key]

    def shared_out(self, key, position, classes=None):
        """For each class, the feature that sets this key for it, or None."""
        names = self.setting(key, position) or [None]
        if names == ["INSTANT_SERVICE"]:
            names += [None] * len(self.classes)
        return {c: names[i % len(names)] for i, c in enumerate(classes or self.classes)}

    def write(self, table, key, values, must_name_classes=False):
        """Set a key from its values by class. Those that are None are left out."""
        values = {c: value for c, value in values.items() if value is not None}
        if not values:
            return
        first = next(iter(values.values()))
        may_be_common = values == dict.fromkeys(self.classes, first) and not must_name_classes
        is_common = len(self.classes) == 1 or (may_be_common and self.dice.chance(0.7))
        table[key] = first if is_common else values

    # Placing the features

    def place_all(self):
        """Whether every feature found a queue."""
        last = ["INSTANT_SERVICE"] if self.has("INSTANT_SERVICE") else []
        first = [name for name in AT_FIRST_QUEUE if self.has(name)]
        others = self.names - OF_THE_NETWORK - {*first, *last}
        if self.has("WEIGHTS"):
            others -= {"SHARING"}
        if self.overflow_event:
            others -= {"OVERFLOW"}
        for name in first + self.dice.sample(sorted(others), len(others)) + last:
            position = next((p for p in range(MOST_QUEUES) if self.fits(name, p)), None)
            if position is None:
                return False
            self.placed[position].append(name)
        return True

    def fits(self, name, position):
        key = FEATURES[name].key
        slots = self.open if key in ("arrivals", "patience") else self.classes
        if key and len(self.setting(key, position)) == len(slots):
            return False
        if key == "routing" and position == MOST_QUEUES - 1:
            return False
        if name == "SHORTEST_QUEUE" and position + 1 >= self.limited_queues():
            return False  # it could choose itself for ever over a crowded join or home
        if (name in RULES or name == "OVERFLOW") and position + 1 >= self.limited_queues():
            return False
        if name == "INSTANT_SERVICE" and not self.fits_instant(position):
            return False
        return not clashes(name, set(self.placed[position]))

    def limited_queues(self):
        """How many may have limits. A full join or home could deadlock."""
        return MOST_QUEUES - self.has("FORKS", "CLOSED")

    def fits_instant(self, position):
        if position == MOST_QUEUES - 2 and self.setting("routing", position):
            return False  # it would choose itself for ever
        if len(self.classes) > 1:
            return True
        # It would always be empty, so it must not be a queue that is meant to fill up.
        if position == 0:
            fills = self.overflow_event or (self.has("CAPACITIES") and not self.has(*RULES))
            return not fills and set(self.placed[0]) <= BESIDE_INSTANT
        return position >= self.length_needed()

    def length_needed(self):
        lengths = [MOST_QUEUES if self.has("FORKS") else 2]
        lengths += [3] * (self.index_from_queue or self.overflow_event == "from a queue")
        lengths += [3] * (self.has("TRANSFERS") and self.has("UNBOUNDED"))
        for position, names in enumerate(self.placed):
            onward = {"routing": 2, "when_full": 1}
            lengths += [position + 1 + onward.get(FEATURES[name].key, 0) for name in names]
        return min(max(lengths), MOST_QUEUES)

    def begin_table(self):
        length = self.length_needed()
        is_mixed = self.open and self.closed
        has_home = is_mixed or (self.closed and self.has("CAPACITIES"))
        self.queues = [{"name": name} for name in "abcd"[: length + bool(has_home)]]
        self.line = self.queues[:length]
        self.home = self.queues[-1] if has_home else None
        self.table = {"kind": "open_network" if self.open else "closed_network"}
        if len(self.classes) > 1:
            self.table["classes"] = self.classes
        if self.closed:
            population = 2 if is_mixed else 4 + self.has("REGIONS", "SERVERS", "UNEQUAL_SERVERS")
            each = -(-population // len(self.closed))
            self.write(self.table, "customers", dict.fromkeys(self.closed, each), True)
        self.table["queue"] = self.queues


def overflow_event(names, dice):
    """Where the event that spells OVERFLOW takes its customers from, or None for the key."""
    if not {"OVERFLOW", "OPEN"} <= names:
        return None
    options = [] if is_restricted(names) else [None, None]
    if "UNBOUNDED" not in names:
        options.append("from outside")
    if "FURTHER_ROUTES" in names:
        options.append("from a queue")
    return dice.choice(options)


def lay_out(names, dice):
    """Classes are added for as long as the features do not fit."""
    names = with_needs(names, dice)
    open_classes = ["x"] if "OPEN" in names else []
    closed_classes = ["u"] if "CLOSED" in names else []

    def add_class():
        is_open = not closed_classes or (open_classes and dice.chance(0.6))
        classes, letters = (open_classes, "xyz") if is_open else (closed_classes, "uvw")
        classes.append(letters[len(classes)])

    # Weights count only within a rank.
    least = 3 if {"WEIGHTS", "PRIORITIES"} <= names else 1 + ("CLASSES" in names)
    if "SWITCHING" in names:
        add_class()
    while len(open_classes + closed_classes) < least:
        add_class()
    while True:
        for _ in range(ATTEMPTS):
            layout = Layout(names, dice, open_classes, closed_classes)
            if layout.place_all():
                layout.begin_table()
                return layout
        add_class()
