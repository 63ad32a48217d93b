"""A JMVA model as one of our tables. It has visits and no routes, so routes with those visits are
made up. They decide no mean."""

from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from jaxsim.config.jmt.elements import lacking, name_of, number, whole
from jaxsim.config.jmt.laws import NO_TIME
from jaxsim.config.jmt.nodes import at_station
from jaxsim.config.jmt.tables import (
    Changes,
    network_table,
    population_changes,
    timing_keys,
    what_if_table,
)
from jaxsim.core.errors import InputError, shown

_STATIONS = "listation", "delaystation", "ldstation"
_ADDED = {"Number of Customers": "queue_length", "Residence Time": "residence_time"}


class Analytic:
    """A class whose visits include none of exactly 1 passes through one more queue, `hub`, which
    takes no time and counts its cycles or its arrivals.

    Where there are closed classes, JMVA replaces c servers by one that is c times as fast, and a
    delay for the rest of the service. `delays` has the name of each such station's delay.
    """

    def __init__(self, model: Element) -> None:
        classes = {name_of(each): each for each in model.findall("parameters/classes/*")}
        if len({each.get("priority", "0") for each in classes.values()}) > 1:
            raise lacking(
                "priorities in a JMVA model",
                "draw it in JSIM, or convert it without them and set ranks",
            )
        self.customers = {
            k: whole(c.get("population"), f"the population of {shown(k)}")
            for k, c in classes.items()
            if c.tag == "closedclass"
        }
        self.rates = {
            k: number(c.get("rate"), f"the rate of {shown(k)}")
            for k, c in classes.items()
            if k not in self.customers
        }
        self.stations = {name_of(each): each for each in model.findall("parameters/stations/*")}
        self.references = {
            name_of(each): each.get("refStation", "").strip()
            for each in model.findall("parameters/ReferenceStation/Class")
        }
        self.hub = next(
            name
            for count in range(len(self.stations) + 1)
            if (name := "reference" + "'" * count) not in self.stations
        )
        self.visits, self.times = (
            {kind: dict[str, float]() for kind in classes if self.rates.get(kind, 1)},
            dict[tuple[str, str], list[float]](),
        )
        self.delays: dict[str, str] = {}
        if len(self.stations) < len(model.findall("parameters/stations/*")):
            raise InputError("two stations have the same name; rename one")
        for name, station in self.stations.items():
            with at_station(name):
                self._read(name, station)
        self.visits = {kind: visits for kind, visits in self.visits.items() if visits}
        if not self.visits:
            raise InputError("the model has no customers; add a class that visits a station")

    def _read(self, name: str, station: Element) -> None:
        if station.tag not in _STATIONS:
            raise lacking(f"station of type {shown(station.tag)}")
        times = {
            name_of(each, "customerclass"): each.text or ""
            for each in station.findall("servicetimes/*")
        }
        for visit in station.findall("visits/*"):
            kind, count = name_of(visit, "customerclass"), number(visit.text, "a number of visits")
            if kind in self.visits and count:
                self.visits[kind][name] = count
                self.times[name, kind] = [
                    number(text, "a service time")
                    for text in times.get(kind, "").strip().strip(";").split(";")
                ]
                if min(count, *self.times[name, kind]) < 0:
                    raise InputError("a visit or a time is negative; correct it")

        servers = whole(station.get("servers", "1"), "servers")
        if self.customers and servers > 1 and station.tag != "delaystation":
            self._split(name, servers)

    def _split(self, name: str, servers: int) -> None:
        delay = f"{name} (delay)"
        while delay in self.stations:
            delay += "'"
        self.delays[name] = delay
        for kind, visits in self.visits.items():
            if name in visits:
                time, *others = self.times[name, kind]
                if others:
                    raise lacking("load dependence with several servers")
                visits[delay] = visits[name]
                self.times[name, kind] = [time / servers]
                self.times[delay, kind] = [time - time / servers]

    def measures(self) -> list[dict[str, Any]]:
        """JMVA's figures for the stations that it splits in two."""
        found = []
        for name, delay in self.delays.items():
            kinds = [kind for kind, visits in self.visits.items() if name in visits]
            for kind in kinds:
                for sort, metric in _ADDED.items():
                    terms = {f"class_{metric}.{at}/{kind}": 1 for at in (name, delay)}
                    found.append({"name": f"{name}/{kind}: {sort}", "sum": terms})
        return found

    def table(self, changes: Changes) -> dict[str, Any]:
        customers = {
            kind: changes.customers.get(kind, n)
            for kind, n in self.customers.items()
            if kind in self.visits
        }
        visits, starts = dict(self.visits), {}
        for kind, own in self.visits.items():
            once = [
                at for at, count in own.items() if count == 1 or (count > 1 and kind in self.rates)
            ]
            named = self.references.get(kind) if kind in customers else None
            starts[kind] = named if named in own else next(iter(once), self.hub)
            visits[kind] = own | ({self.hub: 1.0} if starts[kind] == self.hub else {})
        queues = []
        for name in [*self.stations, *self.delays.values(), self.hub]:
            if kinds := [kind for kind in visits if name in visits[kind]]:
                rates = {
                    kind: self.rates[kind] / changes.gaps.get(kind, 1)
                    for kind in kinds
                    if kind in self.rates and starts[kind] == name
                }
                routes = {
                    kind: to
                    for kind in kinds
                    if (to := _routes(visits[kind], starts[kind] if kind in self.rates else None))
                }
                with at_station(name):
                    keys = {
                        "name": name,
                        "arrival_rate": rates,
                        **self._service(name, kinds, changes),
                        "routes": routes,
                    }
                queues.append({key: value for key, value in keys.items() if value})
        return network_table(
            list(visits), customers, {kind: starts[kind] for kind in customers}, queues, []
        )

    def _service(self, name: str, kinds: list[str], changes: Changes) -> dict[str, Any]:
        own = next((at for at, delay in self.delays.items() if delay == name), name)
        times = {
            kind: np.array(self.times.get((name, kind), [0])) * changes.times.get((own, kind), 1)
            for kind in kinds
        }
        laws = {
            kind: {"law": "exponential", "rate": float(1 / time[0])} if time[0] else dict(NO_TIME)
            for kind, time in times.items()
        }
        keys, station = timing_keys("service_rate", "service", laws), self.stations.get(name)
        if station is None or station.tag == "delaystation":
            return keys | {"servers": "inf"}
        keys |= {
            "servers": 1 if name in self.delays else whole(station.get("servers", "1"), "servers"),
            "discipline": "processor-sharing",
        }
        if (
            not (timed := [time for time in times.values() if time.any()])
            or max(map(len, timed)) == 1
        ):
            return keys
        if keys["servers"] > 1 or any(
            len(t) != len(timed[0])
            or not (t.all() and np.allclose(t / t[0], timed[0] / timed[0][0], 1e-9, 0))
            for t in timed
        ):
            raise lacking(
                "load dependence that differs by class, has a time of 0, or has several servers"
            )
        return keys | {"speeds": (timed[0][0] / timed[0]).tolist()}

    def what_if(self, element: Element) -> dict[str, Any]:
        sort, kind, station = (
            element.get(key, "").strip() for key in ("type", "className", "stationName")
        )
        values = [
            number(text, "a value") for text in element.get("values", "").strip(";").split(";")
        ]
        customers, whose = (
            {name: n for name, n in self.customers.items() if name in self.visits},
            f" of {kind}" if kind else ", as a multiple",
        )
        if sort in ("Population Mix", "Customer Numbers"):
            changes = population_changes(customers, kind or None, sort == "Population Mix")
            total = 1 if kind else sum(customers.values())
            return what_if_table(
                sort.lower() + whose, values, lambda x: changes(x * total), self.table
            )
        if (
            sort == "Arrival Rates"
            and (
                rates := {
                    k: rate if kind else 1 for k, rate in self.rates.items() if kind in ("", k)
                }
            )
            and min(values) > 0
        ):
            return what_if_table(
                f"arrival rates{whose}",
                values,
                lambda x: Changes(gaps={k: rate / x for k, rate in rates.items()}),
                self.table,
            )
        delayed = {k: t[0] for (at, k), t in self.times.items() if at == self.delays.get(station)}
        demands = {
            p: self.visits[p[1]][station] * (t[0] + delayed.get(p[1], 0)) if kind else 1
            for p, t in self.times.items()
            if p[0] == station and kind in ("", p[1]) and t[0]
        }
        if sort == "Service Demands" and demands:
            return what_if_table(
                f"service demand at {station}{whose}",
                values,
                lambda x: Changes(times={p: x / d for p, d in demands.items()}),
                self.table,
            )
        raise lacking(
            f"what-if analysis of type {shown(sort)} for that class and station",
            "give --param and a range",
        )


def _routes(visits: dict[str, float], entry: str | None) -> dict[str, float]:
    """The same from every station: each next one in proportion to its visits, less any on entry."""
    total = sum(visits.values())
    return {at: share for at, count in visits.items() if (share := (count - (at == entry)) / total)}
