"""A JSIM model as one of our tables. A node that takes no time becomes a queue that takes none."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree.ElementTree import Element

from jaxsim.config.jmt.blocking import Blocking, check_regions, way_out
from jaxsim.config.jmt.elements import lacking, name_of, whole
from jaxsim.config.jmt.joins import reached_routes
from jaxsim.config.jmt.laws import NO_TIME, Law, stretched
from jaxsim.config.jmt.nodes import JmtNode, Place, at_station
from jaxsim.config.jmt.regions import region_table
from jaxsim.config.jmt.routing import Routes, routes_of, written_routes
from jaxsim.config.jmt.stations import queue_keys
from jaxsim.config.jmt.tables import Changes, network_table, timing_keys
from jaxsim.core.errors import InputError, located, shown

_BY_CHANCE = "probabilities"


class JsimFile:
    """The stations, classes and routes of a JSIM file. A place is a station and a class.

    Attributes:
        customers: Of each closed class.
        routes: The routes from each place that a customer can reach.
        arrivals: The law of each source's classes, by the place where they first stay.
        ways_out: For each delay that can be blocked, the queue that we add after it. One job is
            held there, and in JMT those who wait behind it are still in the delay.
        stopped_sources: Those that can be blocked. One job is held there, and in JMT those who
            wait behind it, or are lost there, have not yet come into the system.
    """

    def __init__(self, sim: Element) -> None:
        self.sim = sim
        classes = {name_of(each): each for each in sim.findall("userClass")}
        self.classes = list(classes)
        outputs = defaultdict[str, list[str]](list)
        for link in sim.findall("connection"):
            outputs[name_of(link, "source")].append(name_of(link, "target"))
        nodes = [
            JmtNode(each, self.classes, list(dict.fromkeys(outputs[name_of(each)])))
            for each in sim.findall("node")
        ]
        self.nodes = {node.name: node for node in nodes}
        if len(self.nodes) < len(nodes) or len(classes) < len(sim.findall("userClass")):
            raise InputError("two stations or two classes have the same name; rename one")
        for name in {to for node in nodes for to in node.outputs} - self.nodes.keys():
            raise InputError(f"a connection leads to {shown(name)}, which is no station; remove it")
        self.priorities = {
            name: whole(each.get("priority", "0"), "a priority") for name, each in classes.items()
        }
        closed = {name: each for name, each in classes.items() if each.get("type") == "closed"}
        preload = _preload(sim)
        self.customers = _populations(closed, preload)
        self.references = {
            name: each.get("referenceSource", "").strip() for name, each in closed.items()
        }
        self.arrivals: dict[Place, Law] = {}
        for node in nodes:
            with at_station(node.name):
                self.arrivals |= {
                    (node.name, kind): law
                    for kind, law in node.arrivals().items()
                    if kind in classes and kind not in closed
                }
        closed_starts = [(self.references[kind], kind) for kind, n in self.customers.items() if n]
        self.routes = self._explore([*self.arrivals, *closed_starts])
        self._check_preload(preload)
        self.ways_out: dict[str, str] = {}
        self._blocking = self._add_ways_out()
        self.stopped_sources = [
            name for name in self._blocking.senders if self.nodes[name].has("RandomSource")
        ]
        measured = {each.get("referenceNode", "").strip() for each in sim.findall("measure")}
        self._fold_sinks(measured)
        self._fold_sources(measured | set(self.stopped_sources))
        self.stations = [name for name in self.nodes if any(at == name for at, _ in self.routes)]
        self.kinds = [name for name in self.classes if any(kind == name for _, kind in self.routes)]

    def table(self, changes: Changes) -> dict[str, Any]:
        customers = {
            kind: changes.customers.get(kind, n)
            for kind, n in self.customers.items()
            if kind in self.kinds
        }
        references = {
            kind: at for kind in customers if (at := self.references[kind]) in self.stations
        }
        queues = []
        for name in self.stations:
            with at_station(name):
                queues.append(self._queue(self.nodes[name], changes, customers))
        regions = list(self._regions(customers))
        check_regions(queues, regions, self.routes)
        return network_table(self.kinds, customers, references, queues, regions)

    def kinds_at(self, name: str) -> list[str]:
        return [kind for kind in self.kinds if (name, kind) in self.routes]

    def between(self, fork: Place) -> set[Place]:
        """The places that a fork's copies can visit, up to and including their joins."""
        seen = set[tuple[Place, int]]()
        left = [(to, 1) for to in self.routes[fork].targets]
        while left:
            place, depth = entry = left.pop()
            if entry not in seen and depth <= len(self.nodes):
                seen.add(entry)
                depth += (self.routes[place].routing == "fork") - self.nodes[place[0]].has("Join")
                left += [(to, depth) for to in self.routes[place].targets if depth]
        return {place for place, _ in seen}

    def kinds_of_copies(self, fork: Place) -> set[str]:
        """The classes that they take in JMT, where no copy switches back as it comes to a join."""
        senders = [place for place in self.between(fork) if not self.nodes[place[0]].has("Join")]
        written = (self._routes(self.nodes[name], kind) for name, kind in (fork, *senders))
        return {kind for routes in written for _, kind in routes.targets}

    def _explore(self, starts: list[Place]) -> dict[Place, Routes]:
        if starts:
            return reached_routes(starts, self.nodes, self._routes)
        for node in self.nodes.values():
            with at_station(node.name):
                node.check_known()
        raise InputError("the model has no customers; add a class with a source or a population")

    def _routes(self, node: JmtNode, kind: str) -> Routes:
        node.check_known()
        switches = node.switches(kind)
        targets = defaultdict[Place, float](float)
        for other, chance in switches.items():
            onward = [self.nodes[to] for to in node.outputs]
            is_open = other not in self.customers
            routes = routes_of(
                node, other, [to for to in onward if is_open or not to.has("JobSink")]
            )
            if len(switches) == 1 and (other == kind or routes.routing != "round-robin"):
                return routes
            if routes.routing != _BY_CHANCE:
                raise lacking(
                    "class switch that also routes in turn or by length", "put a router after it"
                )
            for place, share in routes.targets.items():
                targets[place] += chance * share
        return Routes(_BY_CHANCE, dict(targets))

    def _check_preload(self, preload: Mapping[Place, int]) -> None:
        """Where customers start matters only if they could not otherwise get there."""
        for name, kind in preload:
            if name in self.nodes and (name, kind) not in self.routes:
                with at_station(name):
                    self.nodes[name].check_known()
                    if kind in self.customers:
                        raise lacking("preload at a station that its class never comes to")

    def _add_ways_out(self) -> Blocking:
        """A delay passes on one job at a time, so it needs a queue after it if that can be held."""
        for name in self._find_blocking().senders:
            if not self.nodes[name].has("Delay"):
                continue
            with at_station(name):
                node = way_out(self.nodes[name], self.nodes)
            self.nodes[node.name], self.ways_out[name] = node, node.name
            for kind in [kind for at, kind in self.routes if at == name]:
                self.routes[node.name, kind] = self.routes[name, kind]
                self.routes[name, kind] = Routes(_BY_CHANCE, {(node.name, kind): 1})
        return self._find_blocking()

    def _find_blocking(self) -> Blocking:
        regions = [self._nodes_in(region) for region in self.sim.findall("blockingRegion")]
        return Blocking(self.nodes, self.routes, regions)

    def _fold_sinks(self, measured: set[str]) -> None:
        """A sink is just the way out, unless it is measured, or is chosen other than by chance."""
        kept = measured | {
            to
            for each in self.routes.values()
            if each.routing != _BY_CHANCE
            for to, _ in each.targets
        }
        gone = {
            place
            for place in self.routes
            if self.nodes[place[0]].has("JobSink") and place[0] not in kept
        }
        self.routes = {
            place: routes._replace(
                targets={to: share for to, share in routes.targets.items() if to not in gone}
            )
            for place, routes in self.routes.items()
            if place not in gone
        }

    def _fold_sources(self, measured: set[str]) -> None:
        """Arrivals go straight to their queue, if they have only one and no other source has it."""
        for source in [place for place in self.arrivals if place[0] not in measured]:
            routing, targets = self.routes[source]
            to = next(iter(targets), source)
            if (
                routing == _BY_CHANCE
                and list(targets.values()) == [1]
                and to not in self.arrivals
                and to[1] == source[1]
            ):
                self.arrivals[to] = self.arrivals.pop(source)
                del self.routes[source]

    def _queue(
        self, node: JmtNode, changes: Changes, customers: Mapping[str, int]
    ) -> dict[str, Any]:
        name = node.name
        kinds = self.kinds_at(node.name)
        keys: dict[str, Any] = (
            queue_keys(node, kinds, self.priorities)
            if not node.has("RandomSource", "JobSink")
            else {"servers": "inf"}
        )
        if (
            set(kinds) <= customers.keys()
            and keys.get("capacity", 0) >= sum(customers.values())
            and not any(r.routing == "fork" for r in self.routes.values())
        ):
            keys = {key: value for key, value in keys.items() if key not in ("capacity", "if_full")}
        for kind in kinds:
            if kind in customers and (
                keys.get("if_full", {}).get(kind) == "lose" or kind in keys.get("patience", ())
            ):
                raise InputError(
                    f"it drops jobs of the closed class {shown(kind)}, which would die out; "
                    "let them wait or block"
                )
        arrivals = {
            kind: stretched(law, changes.gaps.get(kind, 1))
            for (at, kind), law in self.arrivals.items()
            if at == name
        }
        keys = self._blocking.amended(node, keys, arrivals)
        services = {
            kind: stretched(
                node.service(kind) if not node.has("JobSink") else NO_TIME,
                changes.times.get((name, kind), 1),
            )
            for kind in kinds
        }
        routes = {kind: written_routes(self.routes[name, kind], kind) for kind in kinds}
        routing = {
            kind: way for kind in kinds if (way := self.routes[name, kind].routing) != _BY_CHANCE
        }
        moves = {"routing": routing, "routes": {kind: to for kind, to in routes.items() if to}}
        return {
            "name": name,
            **timing_keys("arrival_rate", "arrivals", arrivals),
            **timing_keys("service_rate", "service", services),
            **keys,
            **{key: value for key, value in moves.items() if value},
        }

    def _regions(self, customers: Mapping[str, int]) -> Iterator[dict[str, Any]]:
        for region in self.sim.findall("blockingRegion"):
            with located(f"region {shown(name_of(region))}"):
                members = self.members(region)
                kinds = {kind for name in members for kind in self.kinds_at(name)}
                priorities = {kind: self.priorities[kind] for kind in self.kinds if kind in kinds}
                if table := region_table(region, members, priorities, customers):
                    yield table

    def members(self, region: Element) -> list[str]:
        return [name for name in self._nodes_in(region) if name in self.stations]

    def _nodes_in(self, region: Element) -> list[str]:
        names = [name_of(each, "nodeName") for each in region.findall("regionNode")]
        return names + [self.ways_out[name] for name in names if name in self.ways_out]


def _preload(sim: Element) -> dict[Place, int]:
    """The places where some customers start."""
    counts = defaultdict[Place, int](int)
    for station in sim.iter("stationPopulations"):
        for each in station.findall("classPopulation"):
            place = name_of(station, "stationName"), name_of(each, "refClass")
            counts[place] += whole(each.get("population"), "a preload")
    return {place: count for place, count in counts.items() if count}


def _populations(closed: Mapping[str, Element], preload: Mapping[Place, int]) -> dict[str, int]:
    """JMT's engine has only those whom it preloads. A file with none says how many it means."""
    stated = {
        name: whole(each.get("customers"), f"the customers of {shown(name)}")
        for name, each in closed.items()
    }
    loaded = {name: sum(n for (_, kind), n in preload.items() if kind == name) for name in closed}
    return loaded if any(loaded.values()) else stated
