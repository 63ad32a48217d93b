"""The limits, the routes, and the rules for a full queue."""

from .catalogue import RULES
from .service import roster

ROUTINGS = {
    "ROUND_ROBIN": "round-robin",
    "SHORTEST_QUEUE": "shortest-queue",
    "LEAST_WORK": "least-work",
    "OVERFLOW": "overflow",
    "FORKS": "fork",
}


def add_limits(layout):
    for queue in limited_queues(layout):
        queue["capacity"] = max(roster(queue)) + waiting_places(layout, queue)
        if layout.has("CLASS_LIMITS"):
            limit_last_class(layout, queue)
    if layout.has("REGIONS"):
        add_region(layout)


def waiting_places(layout, queue):
    # The first queue has room for a batch of any class, and for a choice among those who wait.
    if queue is layout.line[0] or "ORDERS" in layout.at(queue):
        return 2
    # At a light load, a routing that avoids full queues would leave nobody to wait outside.
    seldom_full = layout.has("WAITING_OUTSIDE") and layout.has("OVERFLOW", "SHORTEST_QUEUE")
    needs_room = layout.at(queue) or layout.has("CLASS_LIMITS", "FORKS", "UNBOUNDED")
    return 0 if seldom_full and not needs_room else 1


def limited_queues(layout):
    if not layout.has("CAPACITIES"):
        return []
    free_end = layout.line[-1] is layout.home or layout.has("FORKS")  # a join has no capacity
    limited = layout.line[:-1] if free_end else layout.line
    if not layout.has("UNBOUNDED"):
        return limited
    may_free_end = not layout.has(*RULES, "OVERFLOW") and layout.dice.chance(0.5)
    return layout.line[:-1] if may_free_end or layout.has("TRANSFERS") else limited[1:]


def limit_last_class(layout, queue):
    capacity, last = queue["capacity"], layout.classes[-1]
    if layout.dice.chance(0.5):
        queue["class_capacity"] = {last: capacity - 1}
    else:
        queue["capacity"] = dict.fromkeys(layout.classes, capacity) | {last: capacity - 1}


def add_region(layout):
    """It holds more than either of its two queues, so that it does not hide their limits."""
    may_be_second = len(layout.line) > 2 and layout.line[2] is not layout.home
    # A choice of two queues fills both before a rule applies, and the region would prevent that.
    if layout.has(*RULES) and layout.setting("routing", 0):
        may_be_second = False
    start = int(layout.has("FORKS") or (may_be_second and layout.dice.chance(0.5)))
    inside = layout.line[start : start + 2]
    if layout.closed and len(inside) == len(layout.queues):  # its customers need somewhere else
        inside = inside[1:]
    region = {"queues": [queue["name"] for queue in inside], "capacity": 1 + max(map(room, inside))}
    if layout.open and not layout.has("WAITING_OUTSIDE"):
        region["if_full"] = "lose"
    layout.table["region"] = [region]


def room(queue):
    capacity = queue.get("capacity", max(roster(queue)) + 1)
    return max(capacity.values()) if isinstance(capacity, dict) else capacity


def add_routes(layout):
    for position, queue in enumerate(layout.line[:-1]):
        routings = layout.shared_out("routing", position)
        routes = {
            name: routes_of(layout, position, name) for name in dict.fromkeys(routings.values())
        }
        by_class = {c: routes[name] for c, name in routings.items()}
        if position == 0 and layout.has("SWITCHING"):
            one, other = (layout.open if len(layout.open) > 1 else layout.closed)[:2]
            by_class[one] = switched(by_class[one], other)
            by_class[other] = switched(by_class[other], one)
        layout.write(queue, "routing", {c: ROUTINGS.get(name) for c, name in routings.items()})
        layout.write(queue, "routes", by_class)
    returning = layout.queues[len(layout.line) - 1 :]
    for queue, following in zip(returning, [*returning[1:], layout.line[0]], strict=True):
        layout.write(queue, "routes", {c: {following["name"]: 1.0} for c in layout.closed})
    if layout.has("FORKS"):
        layout.line[-1]["join"] = True


def routes_of(layout, position, routing):
    """A choice is between the next two queues, or else between the last and the queue itself."""
    dice = layout.dice
    here, following, *beyond = (queue["name"] for queue in layout.line[position:])
    other = beyond[0] if beyond else here
    if routing is None:
        return dice.one({following: 1.0}, {following: 1.0}, {following: 0.8, here: 0.2})
    takes_two = not layout.has("CLASS_LIMITS")
    if routing in ("ROUND_ROBIN", "FORKS") and takes_two and dice.chance(0.3):
        return {following: 2, other: 1} if routing == "ROUND_ROBIN" else {following: 1, other: 2}
    return [following, other]


def switched(routes, new_class):
    """The first route switches class. If it is taken by chance, half of it does."""
    first, *rest = routes
    name = f"{first}/{new_class}"
    if isinstance(routes, list):
        return [name, *rest]
    if isinstance(routes[first], int):
        return {name: routes[first]} | {other: routes[other] for other in rest}
    return routes | dict.fromkeys([first, name], routes[first] / 2)


def add_rules(layout):
    has_limits = layout.has("CAPACITIES")
    for position, queue in enumerate(layout.queues):
        rules = {c: RULES.get(n) for c, n in layout.shared_out("when_full", position).items()}
        if position == 0:
            layout.first_rules = rules
        if position == 0 and layout.has("IF_FULL"):
            layout.write(layout.line[1], "if_full", rules)
            rules = {}
        for c, name in layout.shared_out("service", position).items():
            # A closed class blocks by default, which would stop the clock.
            if name == "INSTANT_SERVICE" and c in layout.closed and has_limits:
                rules = rules | {c: rules.get(c) or "hold"}
        layout.write(queue, "when_full", rules)
    first = layout.line[0]
    may_wait = layout.has("IF_FULL") and layout.has("WAITING_OUTSIDE") and "capacity" in first
    if may_wait and layout.dice.chance(0.5):
        first["if_full"] = layout.dice.one("wait", "hold")
