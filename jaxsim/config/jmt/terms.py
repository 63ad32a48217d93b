"""The sums of metrics that JMT's measures are made of."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from jaxsim.config.jmt.jsim import JsimFile
from jaxsim.config.jmt.nodes import Place
from jaxsim.config.jmt.tables import rule_if_full

#: Metrics or their entries, each with a weight.
Sum = dict[str, float]
#: A sum, and any other that it is divided by.
Ratio = tuple[Sum, Sum]
ZERO: Ratio = {}, {}


class LeftOutError(Exception):
    """No sum of metrics gives JMT's figure. The message says why."""


def added(*sums: Sum) -> Sum:
    total = defaultdict[str, float](float)
    for each in sums:
        for name, weight in each.items():
            total[name] += weight
    return {name: weight for name, weight in total.items() if weight}


def scaled(terms: Sum, factor: float) -> Sum:
    return {name: factor * weight for name, weight in terms.items()}


def at_places(metric: str, places: Iterable[Place]) -> Sum:
    return {f"class_{metric}.{at}/{kind}": 1 for at, kind in places}


class MeasureTerms:
    """The sums for one class, or with an empty `kind` for all."""

    def __init__(self, model: JsimFile, table: dict[str, Any], kind: str) -> None:
        self.model, self.kind = model, kind
        self.queues = {queue["name"]: queue for queue in table["queue"]}
        self.regions: list[dict[str, Any]] = table.get("region", [])

    def includes(self, kind: str) -> bool:
        return self.kind in ("", kind)

    def places(self, stations: Iterable[str]) -> list[Place]:
        return [(at, k) for at in stations for k in self.model.kinds_at(at) if self.includes(k)]

    def total(self, metric: str, stations: Iterable[str], weight: float = 1) -> Sum:
        if self.kind:
            return scaled(at_places(metric, self.places(stations)), weight)
        return {f"{metric}.{at}": weight for at in stations}

    def system(self, metric: str) -> Sum:
        return {f"class_{metric}.{self.kind}" if self.kind else metric: 1}

    def past_the_sources(self) -> list[str]:
        """A source that is stopped turns arrivals away in our model, where JMT draws none."""
        return [at for at in self.queues if at not in self.model.stopped_sources]

    def in_the_system(self) -> Sum:
        sources = self.model.stopped_sources
        unsent = self.total("queue_length", sources, -1) | self.total("held_length", sources)
        return self.system("system_length") | unsent

    def may_lose(self, place: Place) -> bool:
        drops = "lose" in (self.rule(place), self.region_rule(place))
        return drops or "patience" in self.queues[place[0]]

    def rule(self, place: Place) -> str | None:
        """What a job does that finds its station full, if that can be."""
        return rule_if_full(self.queues[place[0]], place[1])

    def region_rule(self, place: Place) -> str | None:
        """The same for a job that comes here from outside a region, if any does."""
        at, kind = place
        for region in self.regions:
            senders = {origin for origin, _ in self.senders([place])}
            is_entry = place in self.model.arrivals or senders - set(region["queues"])
            if at in region["queues"] and is_entry:
                return region["if_full"][kind]
        return None

    def senders(self, places: Collection[Place]) -> list[Place]:
        routes = self.model.routes
        return [origin for origin in routes if any(to in places for to in routes[origin].targets)]

    def flow(self, origins: Iterable[Place], places: Collection[Place]) -> Sum:
        """The jobs or copies that are sent to `places` in a unit of time."""
        flow: Sum = {}
        for origin in origins:
            routing, targets = self.model.routes[origin]
            share = sum(n for to, n in targets.items() if to in places)
            if routing not in ("probabilities", "fork"):
                share /= sum(targets.values())
                if routing != "round-robin" and 0 < share < 1:
                    raise LeftOutError("no metric says how many jobs take each route")
            if share:
                flow |= scaled(at_places("throughput", [origin]), share)
        return flow

    def holders(self, place: Place) -> set[Place]:
        """The places that a job may be blocked on its way to, after its service here."""
        targets = self.model.routes[place].targets
        return {to for to in targets if to[0] != place[0] and self.rule(to) == "hold"}

    def blocked(self, stations: Collection[str]) -> Sum:
        """What to add to their `queue_length`, since JMT counts a job that is blocked after
        service at the station that it waits to enter."""
        own = set(self.places(stations))
        found: Sum = {}
        for origin, routes in self.model.routes.items():
            awaited = self.holders(origin)
            if awaited & own and (awaited - own or routes.routing == "fork"):
                raise LeftOutError("no metric says which station a blocked job waits for")
            if awaited and (weight := (awaited <= own) - (origin in own)):
                found |= scaled(at_places("held_length", [origin]), weight)
        return found

    def awaiting_room(self, stations: Iterable[str]) -> Sum:
        """Those who wait outside because the station itself is full, and hold no server."""
        waiting = [place for place in self.places(stations) if self.rule(place) in ("wait", "hold")]
        if any(self.region_rule(place) == "wait" for place in waiting):
            raise LeftOutError("no metric tells a station's line from its region's")
        return at_places("outside_length", waiting)

    def chain(self) -> set[str]:
        """This class, and all that it switches to or from."""
        routes = self.model.routes
        switches = [{origin[1], to[1]} for origin in routes for to in routes[origin].targets]
        chain = {self.kind}
        while more := [pair for pair in switches if pair & chain and pair - chain]:
            chain = chain.union(*more)
        return chain

    def jobs_finished(self) -> Sum:
        """What a residence time is divided by."""
        if len(self.chain()) > 1:
            raise LeftOutError("JMT's versions differ on the jobs of a class that switches")
        return self.system("system_throughput")

    def exits(self, place: Place) -> bool:
        """Whether a job may leave the network after its service here."""
        routing, targets = self.model.routes[place]
        return routing == "probabilities" and sum(targets.values()) < 1 - 1e-9
