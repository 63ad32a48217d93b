"""The `[[event]]` and `[[sync]]` tables. They act at the first queue, a."""

from .catalogue import is_restricted
from .service import mean_servers
from .times import mean_service, stream_rate


def add_events(layout):
    events = layout.table.pop("event", [])
    builders = {
        "FURTHER_ROUTES": further_route,
        "INDEX_ROUTING": index,
        "BATCH_ARRIVALS": batch,
        "NEGATIVE_CUSTOMERS": negative,
        "TRANSFERS": transfer,
        "MOVING_ON": moving_on,
    }
    events += [build(layout) for name, build in builders.items() if layout.has(name)]
    if layout.overflow_event == "from outside":
        events.append(from_outside(layout, {"type": "route", "to": ["a", "b"]}))
    if may_serve_by_event(layout) and (is_restricted(layout.names) or layout.dice.chance(0.5)):
        events.insert(0, overflow_as_service(layout.line[0]))
    if events:
        layout.table["event"] = events


def from_outside(layout, event, size=1):
    rate = round(stream_rate(layout) / size, 3)
    if len(layout.open) > 1 and layout.dice.chance(0.7):
        layout.write(event, "rate", dict.fromkeys(layout.open, rate), True)
    else:
        event["rate"] = round(rate * len(layout.open), 3)
    return event


def from_queue(layout, event, origin=0):
    """It takes about a quarter of the customers."""
    dice, queue = layout.dice, layout.line[origin]
    rate = round(0.35 / mean_service(layout, origin), 2)
    total = rate * mean_servers(queue)
    rates = [rate, [round(0.7 * total, 2), round(1.3 * total, 2)]]
    if len(layout.classes) > 1:
        rates.append(dict.fromkeys(layout.classes, rate / 2) | {"x": rate})
        rates += [] if layout.has("INSTANT_SERVICE") else [{"x": rate}]
    return event | {"origin": queue["name"], "rate": dice.choice(rates)}


def with_rule(layout, event):
    """Its customers follow the same rule as those whom the queue serves."""
    if not layout.has("IF_FULL"):
        layout.write(event, "when_full", layout.first_rules)
    return event


def further_route(layout):
    if layout.overflow_event == "from a queue":
        to = ["b", "c"]
    elif any(layout.first_rules.values()) or layout.dice.chance(0.7):
        to = "b"
    else:
        return from_queue(layout, {"type": "route"})
    return with_rule(layout, from_queue(layout, {"type": "route", "to": to}))


def index(layout):
    dice = layout.dice
    event = {"type": "index"}
    event |= dice.one({}, {"weights": [0.2, 0.3]}, {"index": [[0, 1, 5], [1, 3]]})
    event |= dice.one({}, {}, {"choices": 2})
    if layout.index_from_queue:
        return with_rule(layout, from_queue(layout, event | {"to": ["b", "c"]}))
    return from_outside(layout, event | {"to": ["a", "b"]})


def batch(layout):
    size = 2 if layout.has("CLASS_LIMITS") else layout.dice.one(2, 2, 3)
    return from_outside(layout, {"type": "batch", "to": "a", "size": size}, size)


def negative(layout):
    origin = None if layout.has("INSTANT_SERVICE") else layout.dice.one(None, None, 0, 1)
    if origin is None:
        return {"type": "negative", "to": "a", "rate": 0.3}
    return from_queue(layout, {"type": "negative", "to": "ba"[origin]}, origin)


def transfer(layout):
    event = layout.dice.one(
        {"type": "fork", "to": ["a", "b"]},
        {"type": "join", "origin": {"a": 2}, "to": "b"},
        {"type": "batch", "origin": "a", "to": "b", "size": 2},
    )
    return event | {"rate": 0.2}


def moving_on(layout):
    return {"type": "abandon", "origin": "a", "to": "b", "rate": layout.dice.one(0.5, 1.0)}


def may_serve_by_event(layout):
    queue = layout.line[0]
    rates = queue.get("service_rate")
    rates = rates.values() if isinstance(rates, dict) else [rates]
    return (
        layout.open
        and not layout.has("FURTHER_ROUTES")
        and queue.get("routing") == "overflow"
        and queue["routes"] == ["b", "c"]
        and all(isinstance(rate, float) for rate in rates)
    )


def overflow_as_service(queue):
    del queue["routing"]
    event = {"type": "route", "origin": "a", "to": queue.pop("routes")}
    if "when_full" in queue:
        event["when_full"] = queue.pop("when_full")
    return event | {"rate": queue.pop("service_rate")}


def add_sync(layout):
    """A ring of two steps together with a second ring. In any other network, pairs move as one."""
    table = layout.table
    if len(layout.queues) > 2 or len(layout.classes) > 1:
        table["sync"] = [{"rate": 0.5, "take": {"a": 2}, "give": {"b": 2}}]
        return
    table["queue"] = layout.queues + [
        {"name": name, "service_rate": 1.0, "routes": {other: 1.0}} for name, other in ("cd", "dc")
    ]
    table["group"] = [
        {"queues": ["a", "b"], "customers": table.pop("customers")},
        {"queues": ["c", "d"], "customers": layout.dice.one(1, 2)},
    ]
    table["sync"] = [{"rate": 0.5, "take": ["a", "c"], "give": ["b", "d"]}]
