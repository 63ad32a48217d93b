"""The servers and the discipline of each queue."""

from statistics import fmean

from .catalogue import DISCIPLINES, IMPATIENCE


def add_servers(layout, favour_several):
    dice = layout.dice
    for queue in layout.line:
        names = layout.at(queue)
        if "UNEQUAL_SERVERS" in names:
            queue["server_speeds"] = dice.one([1.5, 0.5], [0.6, 1.4])
        elif "SERVERS" in names:
            queue["servers"] = dice.one(2, 2, 3)
        elif favour_several and {"BREAKDOWNS", "FURTHER_ROUTES"} & set(names):
            queue["servers"] = 2
        if "SPEEDS" in names:
            queue["speeds"] = dice.one([0.8, 1.3], [0.7, 1.0, 1.5], [1.3, 0.9])
        if "BULK_SERVICE" in names:
            queue["batch"] = dice.one(2, 2, 3)
    if layout.has("SCHEDULES"):
        layout.scheduled = choose_schedule(layout)
    for queue in layout.line:
        if layout.scheduled == (queue["name"], "servers"):
            most = queue.get("servers", 1)
            queue["servers"] = dice.one([most, most - 1, most], [most - 1, most, most, most])


def choose_schedule(layout):
    """The name of a queue and its key, at the first queue that has a key which can be a list."""
    layout.table["period"] = layout.dice.one(0.5, 1.0, 2.0)
    for position, queue in enumerate(layout.line):
        keys = [] if "server_speeds" in queue else ["servers"]
        if not layout.setting("service", position):
            keys.append("service_rate")
        if position == 0 and layout.open and not layout.setting("arrivals", position):
            keys.append("arrival_rate")
        if keys:
            return queue["name"], layout.dice.choice(keys)
    raise AssertionError("only one queue has unequal servers")


def roster(queue):
    servers = queue.get("servers", len(queue.get("server_speeds", [1.0])))
    return servers if isinstance(servers, list) else [servers]


def mean_servers(queue):
    return fmean(roster(queue))


def add_disciplines(layout):
    for queue in layout.queues:
        queue |= discipline_keys(layout, set(layout.at(queue)))


def discipline_keys(layout, names):
    dice, classes = layout.dice, layout.classes
    (name,) = names & DISCIPLINES or {None}
    is_ranked = "PRIORITIES" in names
    if layout.has("LONGEST", "SYNCS") and (is_ranked or name == "PREEMPTION"):
        return {"discipline": "priority"}  # the one spelling that counts can follow
    if is_ranked and name in (None, "PREEMPTION") and (names & IMPATIENCE or dice.chance(0.6)):
        return {"discipline": "priority" if name else "priority-nonpreemptive"}
    keys = {}
    if is_ranked:
        favoured = dice.choice(classes)
        keys["ranks"] = {c: 1 if c == favoured else 2 for c in classes}
    if name == "WEIGHTS":
        keys["discipline"] = dice.one("processor-sharing", "class-sharing")
        if keys["discipline"] == "processor-sharing" or dice.chance(0.5):
            weights = dice.sample([1, 2, 4, 3], len(classes))
            keys["weights"] = dict(zip(classes, weights, strict=True))
    elif name:
        keys["discipline"] = {
            "ORDERS": dice.one("lifo", "random-order"),
            "PREEMPTION": "lifo-preemptive",
            "SHARING": dice.one("processor-sharing", "random"),
            "LONGEST": "longest",
        }[name]
    elif not layout.open and len(classes) > 1 and not layout.has("LONGEST"):
        keys["discipline"] = "fifo"  # the default would be sharing
    return keys
