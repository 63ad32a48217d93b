"""The measures that a JSIM model asks for, by JMT's definitions, as sums and ratios of metrics."""

from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element

from jaxsim.config.jmt.jsim import JsimFile
from jaxsim.config.jmt.tables import rule_if_full

Sum = dict[str, float]
#: A sum, and any other that it is divided by. None stands for a measure that we cannot give.
Ratio = tuple[Sum, Sum] | None
_OF_A_STATION = {
    "number of customers": "queue_length",
    "queue length": "queue_length",
    "queue time": "waiting_time",
    "response time": "response_time",
    "residence time": "residence_time",
    "utilization": "utilisation",
    "effective utilization": "utilisation",
    "throughput": "throughput",
    "throughput per sink": "throughput",
    "arrival rate": "arrival_rate",
    "drop rate": "loss_rate",
    "reneging rate": "abandonment_rate",
}
_OF_THE_SYSTEM = {
    "system number of customers": "system_length",
    "customer number": "system_length",
    "system response time": "system_response_time",
    "system throughput": "system_throughput",
}
_COUNTING = "queue_length", "response_time", "waiting_time", "residence_time"
# A model that has these features is refused, so in any other they are 0.
_NONE = (
    "balking rate",
    "retrial rate",
    "retrial orbit size",
    "retrial orbit residence time",
    "reneging rate",
)


def measures_of(model: JsimFile, table: dict[str, Any]) -> list[dict[str, Any]]:
    found = {}
    for each in model.sim.findall("measure"):
        sort, where, kind = (
            each.get(key, "").strip() for key in ("type", "referenceNode", "referenceUserClass")
        )
        name = "/".join(filter(None, [where, kind])) + ": " * bool(where or kind) + sort
        ratio = _Measure(model, table, kind).ratio(
            sort.lower(), where, each.get("nodeType") == "region"
        )
        found[name] = {"name": name} | (
            {"sum": ratio[0]} | ({"per": ratio[1]} if ratio[1] else {}) if ratio else {}
        )
    return list(found.values())


class _Measure:
    """For one class, or with an empty `kind` for all."""

    def __init__(self, model: JsimFile, table: dict[str, Any], kind: str) -> None:
        self.model, self.kind = model, kind
        self.queues = {queue["name"]: queue for queue in table["queue"]}

    def total(self, metric: str, stations: Iterable[str], weight: float = 1) -> Sum:
        comes = [at for at in stations if not self.kind or (at, self.kind) in self.model.routes]
        return {
            f"class_{metric}.{at}/{self.kind}" if self.kind else f"{metric}.{at}": weight
            for at in comes
        }

    def system(self, metric: str) -> Sum:
        return {f"class_{metric}.{self.kind}" if self.kind else metric: 1}

    def ratio(self, sort: str, where: str, is_region: bool) -> Ratio:
        if self.kind and self.kind not in self.model.kinds:
            return {}, {}
        if sort in _OF_THE_SYSTEM:
            return self.system(_OF_THE_SYSTEM[sort]), {}
        if sort == "system power":
            return self.system("system_throughput"), self.system("system_response_time")
        if sort in ("system drop rate", "system reneging rate"):
            stations = [
                at for at, queue in self.queues.items() if "drop" in sort or "patience" in queue
            ]
            return self.total(_OF_A_STATION[sort.removeprefix("system ")], stations), {}
        if is_region:
            regions = [
                each
                for each in self.model.sim.findall("blockingRegion")
                if each.get("name", "").strip() == where
            ]
            return self._of_a_region(sort, regions[0]) if regions else None
        if where not in self.queues or (
            sort.removeprefix("system ") in _NONE and "patience" not in self.queues[where]
        ):
            return (
                ({}, {})
                if where in self.model.nodes or sort.removeprefix("system ") in _NONE
                else None
            )
        return self._of_a_station(sort, where)

    def _of_a_station(self, sort: str, at: str) -> Ratio:
        model, node = self.model, self.model.nodes[at]
        if sort == "response time per sink":
            sinks = [
                name
                for name, other in model.nodes.items()
                if other.has("JobSink")
                and any(name in model.nodes[s].outputs for s in model.stations)
            ]
            return (
                (self.system("system_response_time"), {})
                if len(sinks) == 1 and (self.kind or not model.customers)
                else None
            )
        if sort.startswith("fork join"):
            return self._of_a_fork(sort, at)
        if sort not in _OF_A_STATION:
            return ({}, {}) if sort in _NONE else None
        metric = _OF_A_STATION[sort]
        if metric in _COUNTING and (extra := self._blocked_at(at)) != {}:
            if extra is None:
                return None
            present, servers = extra | self.total("queue_length", [at]), self.queues[at]["servers"]
            if metric == "waiting_time":
                present |= self.total("utilisation", [at], -1 if servers == "inf" else -servers)
            per = (
                self.system("system_throughput")
                if metric == "residence_time"
                else self.total("throughput", [at])
            )
            return present, {} if metric == "queue_length" else per
        if node.has("Join") and metric in (
            "response_time",
            "waiting_time",
        ):  # of a copy, not of a job
            return self.total("queue_length", [at]), self._flow_into([at])
        return (
            None if node.has("Join") and metric == "utilisation" else (self.total(metric, [at]), {})
        )

    def _blocked_at(self, at: str) -> Sum | None:
        """JMT counts a job that finds no room at the station that it is waiting to enter. None if
        some station holds jobs for this one and for others."""
        routes, found = self.model.routes, dict[str, float]()
        for (origin, kind), own in routes.items():
            holds = {
                to for to, other in own.targets if to != origin and self._rule(to, other) == "hold"
            }
            if holds and self.kind in ("", kind) and at in {origin, *holds}:
                if origin != at and len(holds) > 1:
                    return None
                found[f"class_held_length.{origin}/{kind}"] = -1 if origin == at else 1
        waits = any(self._rule(at, kind) for kind in self.model.kinds_at(at))
        return found | (self.total("outside_length", [at]) if waits else {})

    def _rule(self, at: str, kind: str) -> str | None:
        rule = rule_if_full(self.queues[at], kind)
        return None if rule == "lose" else rule

    def _flow_into(self, stations: list[str]) -> Sum:
        """From other stations, with choices that are not by chance taken to be even."""
        flow: Sum = {}
        for (at, kind), (routing, targets) in self.model.routes.items():
            share = sum(
                n
                for (to, other), n in targets.items()
                if to in stations and self.kind in ("", other)
            )
            if share and at not in stations:
                flow[f"class_throughput.{at}/{kind}"] = share / (
                    1 if routing in ("probabilities", "fork") else sum(targets.values())
                )
        return flow

    def _of_a_fork(self, sort: str, at: str) -> Ratio:
        """The jobs that are forked are those that are nowhere else."""
        forks = [place for place, routes in self.model.routes.items() if routes.routing == "fork"]
        if {name for name, _ in forks} != {at}:
            return None
        inside = {name for fork in forks for name, _ in self.model.between(fork)}
        forked = self.system("system_length") | self.total(
            "queue_length", [name for name in self.queues if name not in inside], -1
        )
        return forked, self.total("throughput", [at]) if "time" in sort else {}

    def _of_a_region(self, sort: str, region: Element) -> Ratio:
        members, leaving = self.model.members(region), dict[str, float]()
        for (at, kind), (routing, targets) in self.model.routes.items():
            staying = sum(n for (to, _), n in targets.items() if to in members) / (
                1 if routing == "probabilities" else sum(targets.values())
            )
            if at in members and self.kind in ("", kind) and staying < 1 - 1e-12:
                leaving[f"class_throughput.{at}/{kind}"] = 1 - staying
        present, outside = (
            self.total("queue_length", members),
            self.total("outside_length", members),
        )
        ratios: dict[str, Ratio] = {
            "number of customers": (present, {}),
            "response time": (present, leaving),
            "queue time": (outside, leaving),
            "residence time": (present, self.system("system_throughput")),
            "throughput": (leaving, {}),
            "drop rate": (self.total("loss_rate", members), {}),
        }
        return ratios.get(sort)
