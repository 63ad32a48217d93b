"""JMT's blocking after service (BAS), in terms of holding.

In JMT a job that finds a station full has left its sender, which only waits to hear that it was
admitted. What a sender does meanwhile depends on its kind.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from jaxsim.config.jmt.elements import lacking
from jaxsim.config.jmt.laws import Law
from jaxsim.config.jmt.nodes import JmtNode, Place, at_station
from jaxsim.config.jmt.routing import Routes
from jaxsim.config.jmt.stations import capacity_keys

_INTERRUPTING = "lifo-preemptive", "priority", "processor-sharing", "class-sharing"


class Blocking:
    """Who is blocked by whom. `regions` lists the nodes of each, whether or not it has a limit.

    Attributes:
        senders: The nodes that a full station can block.
        unblocking: The places under BAS whose senders all carry on, as under `waiting queue`.
    """

    def __init__(
        self,
        nodes: Mapping[str, JmtNode],
        routes: Mapping[Place, Routes],
        regions: list[list[str]],
    ) -> None:
        self.nodes = nodes
        self.region_of = {name: at for at, names in enumerate(regions) for name in names}
        origins = defaultdict[Place, list[str]](list)
        for (name, _), own in routes.items():
            for target in own.targets:
                origins[target] += [name] if name != target[0] else []
        senders, self.unblocking = list[str](), set[Place]()
        for (name, kind), sending in origins.items():
            with at_station(name):
                if capacity_keys(nodes[name], [kind]).get("if_full") != {kind: "hold"}:
                    continue
                blocked = [each for each in sending if not self._carries_on(each, name)]
                if not blocked:
                    self.unblocking.add((name, kind))
                # A class switch or a join has a server for every job, so it may as well hold them.
                elif any(nodes[at].has("Fork") or self._enters_region(at, name) for at in sending):
                    raise lacking(
                        "BAS for jobs from stations together with jobs from a fork or from "
                        "outside the region",
                        "use the rule 'waiting queue' there",
                    )
                senders += blocked
        self.senders = list(dict.fromkeys(senders))
        for (name, _), own in routes.items():
            if own.routing in ("fastest-service", "shortest-stay"):
                with at_station(name):
                    self._check_compared(own)

    def _check_compared(self, routes: Routes) -> None:
        """JMT would count a blocked job, and its time, at another station than we do."""
        for name, kind in routes.targets:
            rule = capacity_keys(self.nodes[name], [kind]).get("if_full", {}).get(kind, "lose")
            if name in self.senders or rule != "lose":
                raise lacking("routing by time among stations that block or are blocked")

    def _enters_region(self, sender: str, target: str) -> bool:
        return self.region_of.get(target) not in (None, self.region_of.get(sender))

    def _carries_on(self, sender: str, target: str) -> bool:
        node = self.nodes[sender]
        return node.has("ClassSwitch", "Fork", "Join") or self._enters_region(sender, target)

    def amended(
        self, node: JmtNode, keys: dict[str, Any], arrivals: Mapping[str, Law]
    ) -> dict[str, Any]:
        """The keys of a node's queue, once blocking is allowed for."""
        keys, is_blocked = dict(keys), node.name in self.senders
        rules = {
            kind: "wait" if (node.name, kind) in self.unblocking else rule
            for kind, rule in keys.get("if_full", {}).items()
        }
        interrupts = keys.get("discipline") in _INTERRUPTING
        if is_blocked and interrupts:
            raise lacking(
                "BAS that blocks a station which shares or interrupts its services",
                "use the rule 'waiting queue' at the next station",
            )
        if is_blocked and node.has("RandomSource"):
            return _stopped_source(arrivals)
        if is_blocked and node.has("ServiceTunnel", "LogTunnel"):
            keys["servers"] = 1
        if not rules:
            return keys
        # JMT lets the next job in before it chooses whom to serve.
        chooses = "ranks" in keys or keys.get("discipline", "fifo") != "fifo"
        admits_first = chooses and not interrupts and set(rules.values()) != {"lose"}
        return (
            keys | {"if_full": rules} | ({"handover": True} if is_blocked or admits_first else {})
        )


def _stopped_source(arrivals: Mapping[str, Law]) -> dict[str, Any]:
    """One job of each class may wait behind the one that is blocked, and then that class stops.
    To turn arrivals away is the same as to stop them only if they have no memory."""
    if any(law["law"] != "exponential" for law in arrivals.values()):
        raise lacking(
            "BAS that stops a source whose times are not exponential",
            "put a queue between them, or use the rule 'waiting queue'",
        )
    if len(arrivals) == 1:
        return {"servers": 1, "capacity": 2, "joining": [1, 1, 0]}
    return {"servers": 1, "class_capacity": dict.fromkeys(arrivals, 1), "handover": True}


def way_out(delay: JmtNode, taken: Collection[str]) -> JmtNode:
    """A node of no time, with a name that is not taken."""
    if capacity_keys(delay, []):
        raise lacking("BAS that blocks a delay of finite capacity")
    name = f"{delay.name} (way out)"
    while name in taken:
        name += "'"
    element = Element("node", name=name)
    SubElement(element, "section", className="ServiceTunnel")
    return JmtNode(element, delay.classes, delay.outputs)


def check_regions(
    queues: list[dict[str, Any]], regions: list[dict[str, Any]], routes: Mapping[Place, Routes]
) -> None:
    """In JMT a job that waits for a full station is in that station's region. Ours is in its
    sender's if it is held, and otherwise in none."""
    region_of = {name: at for at, region in enumerate(regions) for name in region["queues"]}
    rules = {queue["name"]: queue.get("if_full", {}) for queue in queues}
    for (sender, _), own in routes.items():
        for name, kind in own.targets:
            rule = rules[name].get(kind)
            ours = region_of.get(sender) if rule == "hold" else None
            if rule in ("hold", "wait") and ours != region_of.get(name):
                with at_station(name):
                    raise lacking("wait for a full station that is in a region, or just after one")
    for queue in queues:
        if queue["name"] in region_of:
            with at_station(queue["name"]):
                if queue.get("handover"):
                    raise lacking("finite station in a region that is blocked or chooses by rank")
                if "wait" in rules[queue["name"]].values():
                    raise lacking("wait for a full station that is in a region, or just after one")
