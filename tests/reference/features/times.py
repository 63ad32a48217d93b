"""The rates and laws. They are scaled so that every queue has about the same load."""

from tests.reference.random_networks import (
    exponential_law,
    fixed,
    general_law,
    modulated_law,
    phase_law,
)

from .catalogue import RULES, is_restricted
from .service import mean_servers

AVAILABILITY = 0.8
PHASE_TYPES = {"erlang", "hyperexponential", "coxian", "phase-type"}
SPREAD = {"gamma", "lognormal", "weibull"}
NOT_PHASE_TYPES = SPREAD | {"deterministic", "values", "uniform", "pareto", "normal"}


def law_among(kinds, dice, mean):
    draw = phase_law if kinds == PHASE_TYPES else general_law
    while (law := draw(dice, mean))["law"] not in kinds:
        pass
    return law


def open_flow(layout):
    """About one customer in each unit of time passes through, open or closed."""
    return 0.65 if layout.closed else 1.0


def stream_rate(layout):
    """That of each class in each stream from outside, whether it is a queue's or an event's."""
    streams = 1 + bool(layout.setting("arrivals", 1)) + layout.has("BATCH_ARRIVALS")
    streams += layout.overflow_event == "from outside"
    streams += layout.has("INDEX_ROUTING") and not layout.index_from_queue
    return round(open_flow(layout) / streams / len(layout.open), 3)


def load(layout):
    """Where a line has no bound, there is a margin for the time that blocking wastes."""
    if not layout.open or not layout.has("UNBOUNDED", "WAITING_OUTSIDE"):
        return 0.8
    return 0.4 if layout.has(*RULES, "CLOSED") else 0.5


def flow(layout, position):
    """Roughly, the services at a queue in each unit of time."""
    routings = layout.setting("routing", position)
    loops = position == len(layout.line) - 2 and set(routings) - {"OVERFLOW"}
    before = set(layout.setting("routing", position - 1)) if position else set()
    is_skipped = before and not before & {"OVERFLOW", "FORKS"} and position < len(layout.line) - 1
    copies = 2.5 if layout.has("FORKS") and position == 2 else 1
    return copies * (2 if loops else 1) * (0.7 if is_skipped else 1)


def mean_service(layout, position):
    up = AVAILABILITY if "BREAKDOWNS" in layout.placed[position] else 1
    work = load(layout) * mean_servers(layout.queues[position]) * up
    return round(work / flow(layout, position), 2)


def add_times(layout):
    for position, queue in enumerate(layout.queues):
        add_service(layout, position, queue)
        if layout.setting("arrivals", position):
            add_arrival_laws(layout, position, queue)
        if layout.setting("patience", position):
            add_patience(layout, position, queue)
        if "BREAKDOWNS" in layout.placed[position]:
            add_breakdown(layout.dice, queue)
    first = layout.line[0]
    if layout.open and "arrivals" not in first:
        rate = on_schedule(layout, first, "arrival_rate", stream_rate(layout))
        layout.write(first, "arrival_rate", dict.fromkeys(layout.open, rate), True)
    if layout.has("BAULKING"):
        first["joining"] = layout.dice.one([1.0, 0.6], [0.9, 0.8, 0.4], [1.0, 1.0, 0.5])


def on_schedule(layout, queue, key, rate):
    if layout.scheduled != (queue["name"], key):
        return rate
    return [round(rate * factor, 3) for factor in layout.dice.one([1.5, 0.5], [1.8, 1.2, 0.0])]


def add_service(layout, position, queue):
    dice, mean = layout.dice, mean_service(layout, position)
    means = dict.fromkeys(layout.classes, mean)
    if len(means) > 1 and dice.chance(0.4):
        means[dice.choice(layout.classes)] = round(0.7 * mean, 2)
    if layout.open and queue is layout.home:
        # A long stay at home keeps the closed classes from crowding out the open ones.
        means |= dict.fromkeys(layout.closed, round(1 / (1 - open_flow(layout)), 1))
    if not layout.setting("service", position):
        rates = {
            c: on_schedule(layout, queue, "service_rate", round(1 / m, 2)) for c, m in means.items()
        }
        layout.write(queue, "service_rate", rates)
        return
    names = layout.shared_out("service", position)
    layout.write(queue, "service", {c: law_of(dice, names[c], means[c]) for c in means})


def law_of(dice, name, mean):
    if name == "INSTANT_SERVICE":
        return fixed(0.0)
    if name in ("PHASE_SERVICE", "PHASE_ARRIVALS"):
        return law_among(PHASE_TYPES, dice, mean)
    if name in ("GENERAL_SERVICE", "GENERAL_ARRIVALS", "GENERAL_PATIENCE"):
        return law_among(NOT_PHASE_TYPES, dice, mean)
    return exponential_law(dice, mean)


def add_arrival_laws(layout, position, queue):
    dice, mean = layout.dice, round(1 / stream_rate(layout), 2)
    # With regular arrivals and a light load or a regular service, nobody would wait.
    may_be_regular = load(layout) > 0.7 and not layout.has("GENERAL_SERVICE", "SERVERS")
    laws = {}
    for c, name in layout.shared_out("arrivals", position, layout.open).items():
        if name == "PHASE_ARRIVALS" and dice.chance(0.4):
            laws[c] = modulated_law(dice, mean)
        elif name == "GENERAL_ARRIVALS" and not may_be_regular:
            laws[c] = law_among(SPREAD, dice, mean)
        else:
            laws[c] = law_of(dice, name, mean)
    layout.write(queue, "arrivals", laws, True)


def add_patience(layout, position, queue):
    dice, mean = layout.dice, round(load(layout) * layout.dice.one(1.0, 1.5), 2)
    as_event = is_restricted(layout.names) or dice.chance(0.4)
    if layout.setting("patience", position) == ["PATIENCE"] and as_event:
        event = {"type": "abandon", "origin": queue["name"], "rate": round(1 / mean, 2)}
        layout.table.setdefault("event", []).append(event)
        return
    names = layout.shared_out("patience", position, layout.open)
    layout.write(queue, "patience", {c: law_of(dice, name, mean) for c, name in names.items()})


def add_breakdown(dice, queue):
    """`up` is never a fixed time, since the manual does not order a breakdown among its ties."""
    repair = dice.one(0.5, 1.0)
    up = round(repair * AVAILABILITY / (1 - AVAILABILITY), 2)
    if dice.chance(0.5):
        laws = exponential_law(dice, up), exponential_law(dice, repair)
    elif dice.chance(0.5):
        laws = phase_law(dice, up), phase_law(dice, repair)
    else:
        laws = law_among(SPREAD, dice, up), general_law(dice, repair)
    queue["breakdown"] = dict(zip(("up", "repair"), laws, strict=True))
