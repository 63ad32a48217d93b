"""Events that are other spellings of a queue's service, rewritten as the keys that they mean."""

from .clock import MOST_CUSTOMERS
from .keys import as_list, by_class, check_keys, entry_or_last

ROUTE_KEYS = "type name rate origin to when_full"
PHASE_SERVICE_KEYS = ROUTE_KEYS + " stages onward generator initial routes"


def respell(table, classes):
    """The table, with each event that is a service moved into its queue."""
    queues, events = [], list(table.get("event", []))
    for queue in table["queue"]:
        if event := service_event(queue, events):
            events.remove(event)
            queue = with_service(queue, event, classes, closed_classes(table, classes))
        queues.append(queue)
    return table | {"queue": queues, "event": events}


def closed_classes(table, classes):
    counts = by_class(table.get("customers"), classes, 0)
    return [name for name, count in zip(classes, counts, strict=True) if count]


def service_event(queue, events):
    """A `route` has no memory, so it may as well race with a `phase_service` that follows it."""
    if queue.get("service") or queue.get("service_rate"):
        return None
    own = [event for event in events if as_list(event.get("origin")) == [queue["name"]]]
    return next((e for kind in ("phase_service", "route") for e in own if e["type"] == kind), None)


def with_service(queue, event, classes, closed):
    is_route = event["type"] == "route"
    check_keys(event, ROUTE_KEYS if is_route else PHASE_SERVICE_KEYS, "an event")
    to = as_list(event.get("to"))
    queue = queue | {
        "routes": event.get("routes", to),
        "routing": "overflow" if len(to) > 1 else None,
        "when_full": event.get("when_full"),
    }
    rate = event.get("rate", 1.0)
    if isinstance(rate, list):
        queue["speeds"], rate = speeds_of(rate, queue), 1.0
    rates = dict(zip(classes, by_class(rate, classes), strict=True))
    if not queue["routes"]:
        rates |= dict.fromkeys(closed)
    if is_route:
        return queue | {"service_rate": rates}
    return queue | {"service": {name: phase_law(event, r) for name, r in rates.items() if r}}


def speeds_of(total_rates, queue):
    """An event lists the rates of the whole queue, and `speeds` those of each server."""
    servers = queue.get("servers", len(queue.get("server_speeds", [1.0])))
    if "speeds" in queue or isinstance(servers, list):
        raise ValueError("the manual gives listed rates no meaning beside speeds or shifts")
    servers = MOST_CUSTOMERS if servers == "inf" else servers
    lengths = range(1, max(len(total_rates), servers) + 1)
    return [entry_or_last(total_rates, length - 1) / min(length, servers) for length in lengths]


def phase_law(event, speed):
    if "stages" in event:
        stages = [speed * rate for rate in event["stages"]]
        return {"law": "coxian", "stages": stages, "onward": event.get("onward")}
    generator = [[speed * rate for rate in row] for row in event["generator"]]
    return {"law": "phase-type", "generator": generator, "initial": event.get("initial")}
