"""Seeded random model files. Small, equal and zero values are favoured, since faults hide there."""

import json
import random

import jaxsim

RATES = [1.0, 1.0, 1.0, 0.5, 2.0, 0.3, 1.7]
EVENT_TYPES = ["route", "index", "abandon", "fork", "join", "negative", "batch", "phase_service"]
CLOSED_TYPES = ["plain", "classes", "syncs"]


def toml(value):
    if isinstance(value, dict):
        return (
            "{ "
            + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items())
            + " }"
        )
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


def file_text(table):
    return "".join(f"{key} = {toml(value)}\n" for key, value in table.items())


def load(table, folder):
    path = folder / "model.toml"
    path.write_text(file_text(table))
    return jaxsim.load(path)


def some(rng, names):
    return rng.sample(names, rng.randint(1, len(names)))


def open_routes(rng, names):
    chances = rng.choice([[1.0], [0.5], [0.3, 0.7], [0.25, 0.25], [0.0, 0.6]])
    return dict(zip(rng.sample(names, len(names)), chances, strict=False))


def open_file(seed):
    """The seed also picks the first event's type, so that any eight in a row cover them all."""
    rng = random.Random(seed)
    queues = {name: {"name": name} for name in "abc"[: rng.choice([1, 2, 2, 3, 3])]}
    for queue in queues.values():
        queue["capacity"] = rng.choice([1, 1, 2, 3, 4])
        queue["arrival_rate"] = rng.choice([*RATES, 0.0, 0.0])
        queue["service_rate"] = rng.choice([*RATES, 0.0])
        queue["servers"] = rng.choice([1, 1, 1, 2, "inf"])
        queue["when_full"] = rng.choice(["lose", "block"])
        if rng.random() < 0.5:
            queue["routes"] = open_routes(rng, list(queues))
    events = []
    for kind in [EVENT_TYPES[seed % 8], *rng.choices(EVENT_TYPES, k=rng.choice([0, 1, 2, 3]))]:
        event = random_event(rng, kind, queues)
        if kind == "phase_service":
            if any((e["type"], e.get("origin")) == (kind, event["origin"]) for e in events):
                continue
            queues[event["origin"]]["servers"] = 1
        events.append(event)
    return {"kind": "open_network", "queue": list(queues.values()), "event": events}


def random_event(rng, kind, queues):
    names = list(queues)
    event = {"type": kind, "rate": rng.choice([*RATES, 0.0])}
    origins = []
    if kind == "join":
        origins = some(rng, names)
        taken = {name: rng.randint(1, min(2, queues[name]["capacity"])) for name in origins}
        event["origin"] = rng.choice([taken, origins])
    elif kind in ("abandon", "phase_service") or (len(names) > 1 and rng.random() < 0.5):
        origins = [rng.choice(names)]
        event["origin"] = origins[0]
        if kind in ("route", "index", "fork", "negative") and rng.random() < 0.4:
            event["rate"] = rng.choices([*RATES, 0.0], k=rng.randint(1, 3))
    if kind != "negative" and (origins or kind == "fork"):
        event["when_full"] = rng.choice(["lose", "block"])
    # An event's `to` may not name its origin. Self-loops come from `routes`.
    others = [name for name in names if name not in origins]
    to = []
    if others and (not origins or kind in ("index", "fork", "negative") or rng.random() < 0.7):
        if kind in ("join", "batch", "negative", "phase_service"):
            to = [rng.choice(others)]
        else:
            to = rng.sample(others, max(len(others) - rng.choice([0, 0, 1]), 1))
        event["to"] = to if len(to) > 1 else to[0]
    match kind:
        case "index":
            form = rng.choice(["length", "weights", "index"])
            if form == "weights":
                event["weights"] = rng.choices([0.1, 0.2, 0.3, 0.6], k=len(to))
            if form == "index":
                event["index"] = [sorted(rng.choices([0, 1, 2], k=rng.randint(1, 3))) for _ in to]
            if rng.random() < 0.5:
                event["choices"] = rng.randint(1, len(to))
        case "batch":
            room = min(queues[name]["capacity"] for name in origins + to)
            event["size"] = min(rng.choice([2, 2, 3]), room)
        case "phase_service":
            event |= rng.choice(
                [
                    {"stages": [2.0]},
                    {"stages": [2.0, 2.0]},
                    {"stages": [3.0, 1.0, 2.0], "onward": [0.5, 0.25]},
                    {"generator": [[-3.0, 0.0], [0.0, -0.5]], "initial": [0.7, 0.3]},
                    {"generator": [[-2.0, 1.5], [0.5, -1.0]], "initial": [0.0, 1.0]},
                ]
            )
            if rng.random() < 0.4:
                event.pop("to", None)
                event["routes"] = open_routes(rng, names)
    return event


def ring_routes(rng, names):
    """Routes for each queue. A ring keeps them strongly connected."""
    routes = {}
    for name, following in zip(names, names[1:] + names[:1], strict=True):
        other = rng.choice(names)
        routes[name] = {following: 1.0} if other == following else {following: 0.7, other: 0.3}
    return routes


def closed_file(seed):
    rng = random.Random(seed)
    kind = CLOSED_TYPES[seed % 3]
    names = list("abcde"[: rng.choice([4, 5] if kind == "syncs" else [1, 2, 2, 3, 3, 3])])
    queues = {name: {"name": name, "service_rate": rng.choice(RATES)} for name in names}
    for queue in queues.values():
        queue["servers"] = rng.choice([1, 1, 1, 2, "inf"])
        if rng.random() < 0.5:
            queue["capacity"] = rng.choice([1, 1, 2, 3])
    table = {"kind": "closed_network", "queue": list(queues.values())}
    if kind == "plain":
        table["customers"] = rng.randint(1, 4)
        for name, routes in ring_routes(rng, names).items():
            queues[name]["routes"] = routes
    elif kind == "classes":
        add_classes(rng, table, queues)
    else:
        add_syncs(rng, table, queues)
    return table


def add_classes(rng, table, queues):
    names = list(queues)
    table["customers"] = {c: rng.choice([1, 1, 2]) for c in "xyz"[: rng.choice([1, 2, 2, 3])]}
    rings = {
        c: ring_routes(
            rng, names if c == "x" else rng.sample(names, len(names))[: rng.choice([2, 3])]
        )
        for c in table["customers"]
    }
    for name, queue in queues.items():
        queue["routes"] = {c: ring[name] for c, ring in rings.items() if name in ring}
        queue["discipline"] = rng.choice(["random", "priority", "longest", "delay"])
        if queue["discipline"] == "delay":
            del queue["servers"]
        if rng.random() < 0.7:
            queue["service_rate"] = {c: rng.choice(RATES) for c in queue["routes"]}


def add_syncs(rng, table, queues):
    """Two rings that make one step together, and sometimes a second, which adds a balance."""
    rings = [list(queues)[:2], list(queues)[2:]]
    table["group"] = [{"queues": ring, "customers": rng.randint(1, 3)} for ring in rings]
    for ring in rings:
        for name, routes in ring_routes(rng, ring).items():
            queues[name]["routes"] = routes
    table["sync"] = []
    for step in range(rng.choice([1, 2])):
        take = [ring[step] for ring in rings]
        give = [ring[(step + 1) % len(ring)] for ring in rings]
        if rng.random() < 0.6:
            for name in take:
                queues[name].pop("routes")
                queues[name].pop("service_rate")
        elif table["group"][0]["customers"] > 1:
            take, give = ({first: 2, second: 1} for first, second in (take, give))
        table["sync"].append({"rate": rng.choice(RATES), "take": take, "give": give})
