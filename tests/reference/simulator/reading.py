"""From the table of a model file to a network at time 0."""

import math

from .admission import Region, refusal
from .arrivals import read_streams
from .events import Abandon, BatchArrival, Index, Negative, OwnService, Route
from .keys import as_list, by_class, check_keys
from .laws import is_law, read_law
from .network import Network
from .queues import Queue
from .routing import are_common_routes, read_routers
from .spellings import PHASE_SERVICE_KEYS, closed_classes, phase_law, respell
from .transfers import Batch, Fork, Join, Sync

# `measure` and `what_if` only add to reports.
TOP_KEYS = "kind queue event sync group region customers classes reference period measure what_if"
EVENTS = {
    "route": Route,
    "index": Index,
    "abandon": Abandon,
    "fork": Fork,
    "join": Join,
    "negative": Negative,
    "batch": Batch,
}


def read_network(table, rng):
    check_keys(table, TOP_KEYS, "the file")
    if table["kind"] not in ("open_network", "closed_network"):
        raise ValueError(f"not a network: {table['kind']}")
    network = Network(class_names(table), rng)
    table = respell(table, network.classes)
    closed = closed_classes(table, network.classes)
    network.first_open_class = min(network.classes, key=lambda name: name in closed)
    shares = table["kind"] == "closed_network" and len(network.classes) > 1
    queue_tables = {entry["name"]: entry for entry in table["queue"]}
    network.queues = [
        Queue(entry, network, "random" if shares else "fifo") for entry in table["queue"]
    ]
    network.queue_named = {queue.name: queue for queue in network.queues}
    for queue in reversed(network.queues):
        queue.routers = read_routers(queue_tables[queue.name], queue, network)
        network.streams += read_streams(queue_tables[queue.name], queue)
        network.breakdowns += as_list(queue.breakdowns)
    for entry in table.get("region", []):
        region = Region(entry, network)
        for queue in region.queues:
            queue.regions.append(region)
    for entry in table.get("event", []):
        add_event(entry, network, queue_tables)
    network.events += [Sync(entry, network) for entry in table.get("sync", [])]
    network.chains = chains_of_classes(network)
    read_schedule(table, network)
    network.begin_batch()
    place_closed_classes(table, network)
    place_groups(table, network)
    return network


def class_names(table):
    """In the order first listed. A model without classes has one, called "all"."""
    names = list(table.get("classes", []))
    if isinstance(table.get("customers"), dict):
        names += table["customers"]
    for queue in table["queue"]:
        for key, value in queue.items():
            if key in ("arrival_rate", "arrivals") and isinstance(value, dict):
                names += [] if is_law(value) else value
            if key == "routes":
                common = not isinstance(value, dict) or are_common_routes(value)
                for routes in [value] if common else value.values():
                    routes = [routes] if isinstance(routes, str) else routes
                    names += [name.partition("/")[2] for name in routes if "/" in name]
    for event in table.get("event", []):
        if "origin" not in event and isinstance(event["rate"], dict):
            names += event["rate"]
    return list(dict.fromkeys(names)) or ["all"]


def add_event(table, network, queue_tables):
    if table["type"] == "phase_service":
        add_phase_service(table, network, queue_tables[table["origin"]])
    elif table["type"] == "batch" and "origin" not in table:
        network.events.append(BatchArrival(table, network))
    elif table["type"] in EVENTS:
        network.events.append(EVENTS[table["type"]](table, network))
    else:
        raise ValueError(f"unknown type of event: {table['type']}")


def add_phase_service(table, network, queue_table):
    """Beside a `service_rate`. The event becomes the service, and that rate becomes an event."""
    check_keys(table, PHASE_SERVICE_KEYS, "a phase_service")
    if queue_table.get("service"):
        raise ValueError("the manual does not say how a phase_service races with another law")
    queue = network.queue_named[table["origin"]]
    rates = by_class(queue_table["service_rate"], network.classes, 0.0)
    network.events.append(OwnService(queue, rates))
    law = read_law(phase_law(table, table.get("rate", 1.0)), network.rng)
    queue.services = [law] * len(network.classes)
    routes = table.get("routes", as_list(table.get("to")))
    queue.routers = read_routers(table | {"routes": routes}, queue, network)


def chains_of_classes(network):
    chains = [{kind} for kind in range(len(network.classes))]
    for queue in network.queues:
        for kind, router in enumerate(queue.routers):
            for _, new_kind in router.destinations if has_service(queue, kind) else []:
                merged = chains[kind] | chains[new_kind]
                for member in merged:
                    chains[member] = merged
    return [sorted(chain) for chain in chains]


def has_service(queue, kind):
    return queue.services[kind].mean < math.inf and bool(queue.routers[kind].destinations)


def serves(queue, kind):
    """Whether its service, or an event, sends the class on to some queue."""
    routes = [event for event in queue.network.events if type(event) in (Route, Index)]
    by_event = any(e.origin is queue and e.to and e.rates[kind] for e in routes)
    return by_event or has_service(queue, kind)


def read_schedule(table, network):
    lengths = [
        len(value)
        for queue in table["queue"]
        for key in ("arrival_rate", "service_rate", "servers")
        for value in by_class(queue.get(key), network.classes)
        if isinstance(value, list)
    ]
    if lengths:
        network.periods = math.lcm(*lengths)
        network.period_length = table.get("period", 1.0)


def place_closed_classes(table, network):
    """Classes that switch into one another count their cycles where the first of them does."""
    if "customers" not in table:
        return
    named = by_class(table.get("reference"), network.classes)
    references = {}
    for kind, count in enumerate(by_class(table["customers"], network.classes, 0)):
        if not count:
            continue
        first = next((q for q in network.queues if serves(q, kind)), network.queues[0])
        reference = network.queue_named[named[kind]] if named[kind] else first
        reference = references.setdefault(network.chains[kind][0], reference)
        if table.get("sync"):
            places = [(queue, kind) for queue in network.queues]
        else:
            places = reachable_places(first, kind)
        place(network, count, places, reference)


def reachable_places(first, kind):
    places = [(first, kind)]
    for queue, kind_there in places:
        places += [d for d in queue.routers[kind_there].destinations if d not in places]
    return places


def place_groups(table, network):
    for group in table.get("group", []):
        check_keys(group, "name queues customers", "a group")
        queues = [network.queue_named[name] for name in as_list(group["queues"])]
        place(network, group["customers"], [(queue, 0) for queue in queues], queues[0])
        network.groups = len(table["group"])


def place(network, count, places, reference):
    """Fill the places in order. Those for whom there is no room wait outside the first."""
    for _ in range(count):
        queue, kind = next((p for p in places if not refusal(None, *p)), places[0])
        rule = refusal(None, queue, kind) and "wait"
        network.deliver(network.new_customer(kind, reference), queue, kind, rule)
