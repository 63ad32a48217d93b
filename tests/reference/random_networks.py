"""Seeded random networks, as the tables of model files, for comparing jaxsim with the simulator.

They are small and stable. Self-loops, ties and sizes of one are favoured, since faults hide there.
A law given by `mean` and `scv` alone is never used, as the manual does not fix its shape.
"""

import random

RATES = [1.0, 1.0, 1.0, 0.5, 2.0, 1.5]
MEANS = [1.0, 1.0, 0.5, 0.5, 0.8]
SHARING = ["processor-sharing", "random", "class-sharing"]
IN_TURN = ["fifo", "lifo", "random-order"]
BY_CLASS = ["priority", "priority-nonpreemptive", "shortest-mean-first", "longest-mean-first"]
DISCIPLINES = ["fifo", "fifo", *IN_TURN, *BY_CLASS, *SHARING, "lifo-preemptive"]
# Each hundred seeds in a row hold every family in these numbers.
FAMILIES = {
    "product form": 20,
    "single queue": 5,
    "listable": 35,
    "tandem": 8,
    "counts": 12,
    "simulated": 20,
}


def family_of(seed):
    slots = [family for family, count in FAMILIES.items() for _ in range(count)]
    # A stride that is prime to 100 mixes the families in a short range of seeds too.
    return slots[seed * 37 % 100]


def random_network(seed):
    build = {
        "product form": product_form,
        "single queue": single_queue,
        "listable": listable,
        "tandem": tandem,
        "counts": counts,
        "simulated": simulated,
    }[family_of(seed)]
    table = build(Dice(seed))
    if "customers" in table and len(table["queue"]) == 1:
        prevent_starving(table["queue"][0])
    return table


def prevent_starving(queue):
    """A favoured closed customer who never leaves the only queue would keep the rest waiting."""
    queue.pop("ranks", None)
    if queue["discipline"] not in [*SHARING, "fifo"] and queue.get("servers") != "inf":
        queue["discipline"] = "random-order"


class Dice(random.Random):
    def chance(self, probability):
        return self.random() < probability

    def one(self, *options):
        return self.choice(options)

    def per_class(self, classes, draw, probability=0.5):
        """One value for all classes, or a table by class."""
        return {c: draw() for c in classes} if classes and self.chance(probability) else draw()


# Laws. Each has the mean that is asked for, or a little less, so that loads are known.


def fixed(time):
    return {"law": "deterministic", "mean": time}


def exponential_law(dice, mean):
    return {"law": "exponential", **dice.one({"mean": mean}, {"rate": 1 / mean})}


def phase_law(dice, mean):
    rate = 1 / mean
    generator = [[-3 * rate, 1.5 * rate], [rate, -2 * rate]]
    return dice.one(
        exponential_law(dice, mean),
        {"law": "erlang", "mean": mean, "phases": 2},
        {"law": "hyperexponential", "probabilities": [0.75, 0.25], "rates": [1.5 * rate, rate / 2]},
        {"law": "coxian", "stages": [2 * rate, rate], "onward": [0.5]},
        {"law": "phase-type", "initial": [0.5, 0.5], "generator": generator},
    )


def tying_law(dice, mean):
    return dice.one(fixed(mean), fixed(mean), {"law": "values", "values": [mean / 2, mean * 1.5]})


def general_law(dice, mean):
    return dice.one(
        phase_law(dice, mean),
        tying_law(dice, mean),
        {"law": "uniform", "low": mean / 2, "high": mean * 1.5},
        {"law": "gamma", "mean": mean, **dice.one({"shape": 2.5}, {"scv": 1.25})},
        {"law": "lognormal", "mean": mean, **dice.one({"scv": 0.5}, {"sd": mean}, {"sigma": 0.5})},
        {"law": "weibull", "shape": 1.5, **dice.one({"mean": mean}, {"scale": mean})},
        {"law": "pareto", "shape": 6.0, **dice.one({"mean": mean}, {"minimum": 0.8 * mean})},
        {"law": "normal", "mean": 0.8 * mean, "sd": 0.6 * mean},
    )


def modulated_law(dice, mean):
    rate = 1 / mean
    rates = dice.one([1.5 * rate, 0.0], [[rate / 2, rate], [0.0, rate / 2]])
    return {"law": "modulated", "rates": rates, "generator": [[-0.5, 0.5], [1.0, -1.0]]}


# The outline of a network: its queues, classes, arrivals and routes.


def outline(dice, size, classes, closed, rate, population=(1, 2, 2, 3), loop_chance=0.3):
    """Every class passes through every queue in order, and may also loop, skip or go back."""
    names = list("abcd"[:size])
    table = {"kind": "closed_network" if len(closed) == max(1, len(classes)) else "open_network"}
    if classes:
        table["classes"] = classes
    if closed:
        customers = {c: dice.choice(population) for c in closed}
        table["customers"] = customers if classes else customers[None]
    table["queue"] = [{"name": name} for name in names]
    for position, queue in enumerate(table["queue"]):
        routes = {
            c: random_routes(dice, names, position, c in closed, loop_chance)
            for c in classes or [None]
        }
        if not classes or (len(closed) in (0, len(classes)) and dice.chance(0.3)):
            routes = next(iter(routes.values()))
        if any(routes.values()):
            queue["routes"] = routes
        arriving = [c for c in classes or [None] if c not in closed]
        if arriving and (position == 0 or dice.chance(0.2)):
            rates = {c: round(rate * dice.one(1, 1, 0.5) / len(arriving), 3) for c in arriving}
            queue["arrival_rate"] = rates if classes else rates[None]
    return table


def random_routes(dice, names, position, closed, loop_chance):
    routes = {}
    if dice.chance(loop_chance):
        routes[names[position]] = dice.one(0.25, 0.25, 0.5)
    if dice.chance(0.25):
        routes.setdefault(dice.choice(names), 0.25)
    if closed or position + 1 < len(names):
        following = names[(position + 1) % len(names)]
        rest = (1 - sum(routes.values())) * (1 if closed else dice.one(1, 1, 0.5))
        routes[following] = routes.get(following, 0) + rest
    return routes


def random_classes(dice, *counts):
    """The classes, and those that are closed. A model without classes has the one class None."""
    count = dice.choice(counts)
    classes = dice.sample("xyz", count) if count > 1 else []
    closed = dice.one([], [], [], classes or [None], classes or [None], classes[:1])
    return classes, closed


def routes_by_class(queue, classes):
    routes = queue.get("routes", {})
    if not routes or not all(isinstance(value, dict) for value in routes.values()):
        queue["routes"] = {c: dict(routes) for c in classes}
    return queue["routes"]


def add_switching(dice, table, classes, closed):
    """Two classes swap on some routes. Each keeps half of its flow, so neither dies out."""
    alike = [c for c in classes if (c in closed) == (classes[-1] in closed)][-2:]
    for old, new in zip(alike, alike[::-1], strict=True):
        routes = routes_by_class(dice.choice(table["queue"]), classes)[old]
        if old != new and routes:
            name = dice.choice(list(routes))
            routes[f"{name}/{new}"] = routes[name] = routes[name] / 2
        elif old != new:
            routes[f"a/{new}"] = 0.25


def arrival_flows(table):
    """The arrivals to each queue of an open network if nobody is lost, with classes added up."""
    classes = table.get("classes", [None])
    outside = {}
    for queue in table["queue"]:
        rates = queue.get("arrival_rate", {})
        for c, rate in rates.items() if isinstance(rates, dict) else [(None, rates)]:
            outside[queue["name"], c] = rate
    routes = {q["name"]: routes_by_class(dict(q), classes) for q in table["queue"]}
    flows = dict.fromkeys(routes, 0.0)
    wave = outside
    for _ in range(200):
        following = {}
        for (name, c), rate in wave.items():
            flows[name] += rate
            for route, chance in routes[name][c].items():
                target, _, new = route.partition("/")
                following[target, new or c] = following.get((target, new or c), 0) + rate * chance
        wave = following
    return flows


def limit_load(table, load):
    """Scale the arrivals so that the busiest queue has this load, if its mean service is 1."""
    busiest = max(arrival_flows(table).values())
    for queue in table["queue"]:
        rates = queue.get("arrival_rate")
        if isinstance(rates, dict):
            queue["arrival_rate"] = {c: round(r * load / busiest, 3) for c, r in rates.items()}
        elif rates:
            queue["arrival_rate"] = round(rates * load / busiest, 3)


# The keys of one queue.


def add_service(dice, queue, classes, law):
    queue["service"] = dice.per_class(classes, lambda: law(dice, dice.choice(MEANS)))


def add_discipline(dice, queue, classes):
    discipline = queue["discipline"] = dice.choice(DISCIPLINES)
    shares = discipline in SHARING
    if not shares and dice.chance(0.15):
        queue["server_speeds"] = dice.one([2.0, 0.7], [0.5, 1.0], [1.0, 1.0])
    else:
        queue["servers"] = dice.one(1, 1, 1, 2, 2, "inf")
    if classes and shares and dice.chance(0.5):
        queue["weights"] = {c: dice.one(1, 2, 3) for c in classes}
    if classes and not shares and "mean" not in discipline and dice.chance(0.25):
        queue["ranks"] = {c: dice.one(1, 2) for c in classes}
    if dice.chance(0.12):
        queue["speeds"] = dice.one([1.0, 1.5], [1.0, 2.0, 1.0], [2.0, 1.0])
    if not shares and dice.chance(0.15):
        queue["batch"] = dice.one(2, 2, 3)
    if "arrival_rate" in queue and dice.chance(0.15):
        queue["joining"] = dice.one([1.0, 0.5], [0.8, 0.8, 0.3], [1.0, 1.0, 0.0])


def add_limits(dice, table, classes, closed, sizes):
    """Capacities everywhere. Little can deadlock: nobody stays put for an earlier queue."""
    customers = table.get("customers", 0)
    population = sum(customers.values()) if isinstance(customers, dict) else customers
    queues = table["queue"]
    for queue in queues:
        queue["capacity"] = dice.per_class(classes, lambda: dice.choice(sizes), 0.2)
        if classes and dice.chance(0.15):
            queue["class_capacity"] = {dice.choice(classes): 1}
    if closed:
        # The first queue has room for all closed customers, so that they can always move on.
        others = {c: dice.one(1, 1, 2) for c in classes if c not in closed}
        queues[0]["capacity"] = population + (sum(others.values()) or 1)
        queues[0].pop("class_capacity", None)
        if others:
            queues[0]["class_capacity"] = others
    for position, queue in enumerate(queues):
        earlier = {q["name"] for q in queues[:position]}
        ends = {n.partition("/")[0] for r in routes_of(queue, classes) for n in r}
        rules = ["hold", "hold", "block", "wait"]
        if table["kind"] == "open_network" and ends & earlier:
            continue
        if dice.chance(0.75):
            # An open line outside a queue has no bound, so only closed customers wait there.
            rules = rules if table["kind"] == "closed_network" else rules[:3]
            queue["when_full"] = dice.per_class(classes, lambda r=rules: dice.choice(r), 0.25)
    if table["kind"] == "closed_network" and dice.chance(0.2):
        queues[-1]["if_full"] = dice.one("hold", "block", "wait")
    if dice.chance(0.2) and (not closed or (table["kind"] == "closed_network" and queues[1:])):
        inside = [q["name"] for q in queues[1 if closed else dice.randrange(len(queues)) :]]
        limit = {"capacity": dice.one(1, 2, 2, 3)}
        if classes and dice.chance(0.4):
            limit = {"class_capacity": {dice.choice(classes): 1}}
        table["region"] = [{"queues": inside, **limit} | ({} if closed else {"if_full": "lose"})]


def routes_of(queue, classes):
    if "routing" in queue:
        return [queue["routes"]]
    return routes_by_class(dict(queue), classes or [None]).values()


def add_routing(dice, table, routings):
    """The first queue picks among itself and the rest, which keeps every queue in use."""
    names = [queue["name"] for queue in table["queue"]]
    routes = names if len(names) == 2 or dice.chance(0.3) else names[1:]
    routing = dice.choice(routings)
    if routing == "round-robin":
        routes = dice.one(routes, routes[::-1], dict.fromkeys(routes, 1) | {names[1]: 2})
    table["queue"][0] |= {"routing": routing, "routes": routes}


# The families.


def product_form(dice):
    """Also some near misses, which a careless test for the product form would let through."""
    classes, closed = random_classes(dice, 1, 2, 2, 3)
    table = outline(dice, dice.one(1, 2, 2, 3, 4), classes, closed, 1.0, loop_chance=0.5)
    if classes and dice.chance(0.3):
        add_switching(dice, table, classes, closed)
    for queue in table["queue"]:
        queue["discipline"] = dice.choice([*IN_TURN, *IN_TURN, *SHARING, "lifo-preemptive"])
        queue["servers"] = dice.one(1, 1, 1, 2, "inf")
        if queue["discipline"] in IN_TURN and queue["servers"] != "inf":
            queue["service_rate"] = dice.per_class(classes, lambda: dice.one(1.0, 1.0, 2.0), 0.1)
        else:
            add_service(dice, queue, classes, dice.one(exponential_law, phase_law, general_law))
        if dice.chance(0.15):
            queue["speeds"] = dice.one([1.0, 1.5], [2.0, 1.0])
    if closed and dice.chance(0.2):
        table["reference"] = dice.choice(table["queue"])["name"]
    # Closed classes may take two thirds of a server that is shared by class.
    limit_load(table, 0.25 if closed else dice.one(0.3, 0.5, 0.6))
    return table


def single_queue(dice):
    classes = dice.one([], ["x", "y"], ["y", "x"], ["x", "y", "z"])
    table = outline(dice, 1, classes, [], 1.0, loop_chance=0.1)
    (queue,) = table["queue"]
    queue["discipline"] = dice.choice(IN_TURN + (BY_CLASS * 2 if classes else []))
    add_service(dice, queue, classes, general_law)
    if classes and "mean" not in queue["discipline"] and dice.chance(0.3):
        queue["ranks"] = {c: dice.one(1, 2) for c in classes}
    limit_load(table, dice.one(0.4, 0.6, 0.7))
    return table


def listable(dice):
    size = dice.one(1, 2, 2, 2, 3)
    classes, closed = random_classes(dice, *{1: (1, 2, 2, 3), 2: (1, 2, 2), 3: (1, 1, 2)}[size])
    crowded = size * len(classes) > 3
    population = (1, 1, 2) if classes else (1, 2, 3, 4)
    table = outline(dice, size, classes, closed, dice.choice(RATES), population)
    if classes and dice.chance(0.25):
        add_switching(dice, table, classes, closed)
    elif size > 1 and dice.chance(0.3):
        add_routing(dice, table, ["round-robin", "shortest-queue"])
    for queue in table["queue"]:
        law = phase_law if dice.chance(0.25 if crowded else 0.6) else exponential_law
        add_service(dice, queue, classes, law)
        add_discipline(dice, queue, classes)
        if table["kind"] == "open_network" and dice.chance(0.2):
            queue["patience"] = dice.per_class(classes, lambda law=law: law(dice, 1.0))
    first = table["queue"][0]
    if not classes and not closed and dice.chance(0.4):
        first["arrivals"] = dice.one(phase_law, modulated_law)(dice, 1 / first.pop("arrival_rate"))
    add_limits(dice, table, classes, closed, (1, 1, 2) if crowded else (1, 2, 2, 3))
    return table


def tandem(dice):
    names = list("abcd"[: dice.one(2, 3, 3, 4)])
    queues = []
    for name, following in zip(names, names[1:] + names[:1], strict=True):
        queue = {"name": name, "capacity": dice.one(1, 1, 2, 3), "servers": dice.one(1, 1, 2)}
        queue |= {"routes": {following: 1.0}, "when_full": "hold"}
        if dice.chance(0.5):
            queue |= {"service_rate": dice.choice(RATES), "when_full": dice.one("hold", "block")}
        else:
            erlang = {"law": "erlang", "mean": dice.choice(MEANS), "phases": dice.one(2, 3)}
            series = {"law": "coxian", "stages": [3.0, 1.5], "onward": [1.0]}
            queue["service"] = dice.one(erlang, series)
        queues.append(queue)
    if dice.chance(0.4):
        room = sum(queue["capacity"] for queue in queues)
        return {"kind": "closed_network", "customers": dice.randint(1, room - 1), "queue": queues}
    queues[0]["arrival_rate"] = dice.choice(RATES)
    del queues[-1]["routes"], queues[-1]["when_full"]
    return {"kind": "open_network", "queue": queues}


def counts(dice):
    return dice.one(with_events, with_events, with_events, closed_counts, with_syncs)(dice)


def with_events(dice):
    table = outline(dice, dice.one(1, 2, 2, 3, 3), [], [], dice.choice(RATES))
    queues = table["queue"]
    for queue in queues:
        queue |= {"capacity": dice.one(1, 2, 3, 4), "service_rate": dice.choice(RATES)}
        queue["servers"] = dice.one(1, 1, 2)
    queues[0]["when_full"] = dice.one("lose", "block")
    types = ["abandon", "phase_service", "route", "negative", "batch", "index", "fork", "join"]
    if dice.chance(0.3):
        shared = dice.choice(queues)
        shared["discipline"] = "random"
        if dice.chance(0.5):
            shared["service"] = phase_law(dice, 1 / shared.pop("service_rate"))
        types = ["abandon"]
    else:
        types = dice.sample(types, dice.one(1, 2))
    table["event"] = [random_event(dice, kind, queues) for kind in types]
    return table


def random_event(dice, kind, queues):
    """Events lead only to later queues, so that those which block cannot deadlock."""
    event = {"type": kind, "rate": dice.choice(RATES)}
    needs_origin = kind in ("abandon", "phase_service", "join")
    origin, targets = None, queues
    if needs_origin or (len(queues) > 1 and dice.chance(0.5)):
        position = dice.randrange(max(1, len(queues) - (not needs_origin)))
        origin, targets = queues[position], queues[position + 1 :]
        event["origin"] = origin["name"]
    if kind in ("join", "batch", "negative", "phase_service"):
        targets = targets[-1:]
    if targets and (not needs_origin or dice.chance(0.6)):
        event["to"] = [queue["name"] for queue in dice.sample(targets, len(targets))]
        if kind != "negative" and (origin or kind == "fork"):
            event["when_full"] = dice.one("lose", "block")
    if origin and kind in ("route", "index", "fork", "negative") and dice.chance(0.3):
        event["rate"] = dice.choices(RATES, k=2)
    if kind == "index":
        weights = {"weights": [dice.one(0.1, 0.2, 0.3) for _ in targets]}
        index = {"index": [sorted(dice.choices([0, 1, 2], k=2)) for _ in targets]}
        event |= dice.one({}, weights, index) | dice.one({}, {"choices": min(2, len(targets))})
    if kind == "batch":
        event["size"] = min(2, *(queue["capacity"] for queue in [*targets, origin] if queue))
    if kind == "join":
        event["origin"] = {queues[0]["name"]: 1, origin["name"]: min(2, origin["capacity"])}
    if kind == "phase_service":
        event |= dice.one({"stages": [2.0, 2.0]}, {"stages": [3.0, 1.0], "onward": [0.5]})
        origin["servers"] = 1
        if dice.chance(0.7):
            del origin["service_rate"]
            event.pop("to", None)
            event["routes"] = origin.pop("routes", {})
    return event


def closed_counts(dice):
    classes = dice.one([], ["x", "y"], ["x", "y"])
    table = outline(dice, dice.one(2, 2, 3), classes, classes or [None], 0.0)
    table.pop("classes", None)
    for queue in table["queue"]:
        queue["service_rate"] = dice.per_class(classes, lambda: dice.choice(RATES))
        queue["discipline"] = dice.one("random", "priority", "longest", "delay")
        if queue["discipline"] != "delay":
            queue["servers"] = dice.one(1, 1, 2)
    table["queue"][-1]["capacity"] = dice.one(1, 2)
    return table


def with_syncs(dice):
    """Two rings, of two queues each, that make one of their steps together."""
    queues = [
        {"name": name, "service_rate": dice.choice(RATES), "routes": {other: 1.0}}
        for name, other in zip("abcd", "badc", strict=True)
    ]
    if dice.chance(0.6):
        queues[0], queues[2] = {"name": "a"}, {"name": "c"}
    if dice.chance(0.5):
        queues[1]["capacity"] = 1
    return {
        "kind": "closed_network",
        "queue": queues,
        "group": [{"queues": list(ring), "customers": dice.one(1, 2, 3)} for ring in ("ab", "cd")],
        "sync": [{"rate": dice.choice(RATES), "take": ["a", "c"], "give": ["b", "d"]}],
    }


def simulated(dice):
    return dice.one(with_general_laws, with_general_laws, with_fork, with_schedule)(dice)


def with_general_laws(dice):
    classes, closed = random_classes(dice, 1, 1, 2, 3)
    size = dice.one(1, 2, 2, 3)
    table = outline(dice, size, classes, closed, dice.choice(RATES))
    law = dice.one(general_law, tying_law)
    for queue in table["queue"]:
        add_service(dice, queue, classes, law)
        add_discipline(dice, queue, classes)
        if table["kind"] == "open_network" and dice.chance(0.25):
            queue["patience"] = law(dice, dice.one(0.5, 1.0))
    first = table["queue"][0]
    if not classes and not closed and dice.chance(0.6):
        del first["arrival_rate"]
        first["arrivals"] = law(dice, dice.one(1.0, 1.0, 2.0))
    if size > 1 and dice.chance(0.35):
        add_routing(dice, table, ["least-work", "least-work", "shortest-queue", "round-robin"])
    add_limits(dice, table, classes, closed, (1, 2, 3, 5))
    may_loop_for_ever = "routing" in first and "a" in first["routes"]
    if size > 1 and not closed and not may_loop_for_ever and dice.chance(0.3):
        # A service of no time must not be repeated, or time would stand still.
        first |= {"service": fixed(0.0), "when_full": dice.one("lose", "hold")}
    elif not closed and "region" not in table and dice.chance(0.3):
        add_waiting_outside(dice, table)
    return table


def add_waiting_outside(dice, table):
    """Few enough come that the line outside, which has no bound, stays short."""
    first, last = table["queue"][0], table["queue"][-1]
    if "routing" in first or "arrivals" in first:
        return
    limit_load(table, 0.3)
    if dice.chance(0.5):
        last["if_full"] = dice.one("wait", "hold")
    else:
        table["region"] = [{"queues": [last["name"]], "capacity": dice.one(1, 2)}]


def with_fork(dice):
    """Queue a forks to b and c, which lead to d. That is usually a join."""
    closed, joins = dice.one((True, True), (False, True), (False, True), (False, False))
    classes = [] if closed else dice.one([], [], ["x", "y"])
    law = dice.one(exponential_law, general_law, tying_law)
    queues = fork, left, right, last = [{"name": name} for name in "abcd"]
    for queue in queues:
        add_service(dice, queue, classes, law)
        queue["discipline"] = dice.one("fifo", "fifo", "lifo", "processor-sharing")
        queue["servers"] = dice.one(1, 1, 2)
    fork |= {"routing": "fork", "routes": dice.one(["b", "c"], ["c", "b"], {"b": 2, "c": 1})}
    if rule := dice.one(None, "hold", "block", "wait", None if closed else "lose"):
        fork["when_full"] = rule
    for branch in (left, right):
        branch["routes"] = {"d": 1.0 if closed else dice.one(1.0, 1.0, 0.5)}
        if dice.chance(0.7):
            copies = 2 if branch is left and isinstance(fork["routes"], dict) else 1
            branch["capacity"] = copies + dice.one(0, 0, 1)
            if dice.chance(0.3):
                branch["if_full"] = dice.one("hold", "block", "wait", "wait" if closed else "lose")
    if not closed and dice.chance(0.25):
        right["patience"] = law(dice, 1.0)
    if joins:
        last["join"] = True
    if closed:
        last["routes"] = {"a": 1.0}
        return {"kind": "closed_network", "customers": dice.one(1, 2, 3), "queue": queues}
    fork["arrival_rate"] = dict.fromkeys(classes, 0.1) or 0.2
    return {"kind": "open_network", "queue": queues}


def with_schedule(dice):
    classes = dice.one([], [], ["x", "y"])
    table = outline(dice, dice.one(1, 1, 2), classes, [], 1.0)
    table["period"] = dice.one(0.5, 1.0, 1.0, 2.0)
    for queue in table["queue"]:
        queue["discipline"] = dice.choice(DISCIPLINES)
        queue["servers"] = dice.one(1, 2, [1, 2], [2, 0], [1, 0, 3])
        if dice.chance(0.5):
            queue["service_rate"] = dice.one([2.0, 0.5], [2.0, 1.0, 0.0])
        else:
            add_service(dice, queue, classes, dice.one(general_law, tying_law))
        if dice.chance(0.25):
            queue["patience"] = tying_law(dice, 1.0)
    first = table["queue"][0]
    if dice.chance(0.6) or not isinstance(first["servers"], list):
        rates = {c: dice.one([1.0, 0.2], [0.0, 1.5], [0.5, 1.0, 0.2]) for c in classes or [None]}
        first["arrival_rate"] = rates if classes else rates[None]
    add_limits(dice, table, classes, [], (1, 2, 3, 5))
    return table
