"""Model files for queueing networks."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field

from jaxsim.config.reading import TomlTable
from jaxsim.config.schema import Count, Keyword, ModelFile, Name, Number, Schema, either, fold
from jaxsim.core.errors import InputError, shown
from jaxsim.core.model import Model
from jaxsim.models.queueing.building import closed_network, open_network
from jaxsim.models.queueing.recipes import Measure
from jaxsim.models.queueing.spec.inputs import Event, Queue, Region, Sync, in_queue
from jaxsim.models.queueing.spec.keys import by_class
from jaxsim.models.queueing.spec.laws import is_law, keys_remedy, law_name

T = TypeVar("T")
#: From a reference in a file to the name that it means.
Matcher = Callable[[str], str]


def _infinite_as_none(value: object) -> object:
    return None if fold(value) in ("inf", "infinite", "infinity", float("inf")) else value


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


CountOrInfinite = Annotated[Count | None, BeforeValidator(_infinite_as_none)]
Tokens: Any = either(Annotated[list[Name], BeforeValidator(_listed)], dict[Name, Count])
Rates: Any = either(Number, list[Number], list)
Population: Any = either(Count | None, dict[Name, Count])


def name_matcher(names: Iterable[str]) -> Matcher:
    """Maps a reference to the name that it means: itself, or the only one like it but for case."""
    exact = set(names)
    alike: dict[str, list[str]] = {}
    for name in exact:
        alike.setdefault(name.casefold(), []).append(name)

    def match(reference: str) -> str:
        candidates = alike.get(reference.casefold(), [])
        return candidates[0] if reference not in exact and len(candidates) == 1 else reference

    return match


def match_keys(table: dict[str, T], match: Matcher) -> dict[str, T]:
    """A table keyed by references, keyed by the names that they mean."""
    matched = {match(reference): value for reference, value in table.items()}
    if len(matched) < len(table):
        raise InputError(f"{shown(list(table))} names one thing twice; keep one spelling")
    return matched


def match_tokens(tokens: list[str] | dict[str, T], match: Matcher) -> list[str] | dict[str, T]:
    """A list of references, or a table of them with counts, by the names that they mean."""
    return match_keys(tokens, match) if isinstance(tokens, dict) else list(map(match, tokens))


class LawTable(Schema):
    example = '{ law = "exponential", mean = 5 }'
    law: Keyword | None = None
    mean: Number | None = None
    rate: Number | None = None
    scv: Number | None = None
    sd: Number | None = None
    sigma: Number | None = None
    shape: Number | None = None
    scale: Number | None = None
    minimum: Number | None = None
    low: Number | None = None
    high: Number | None = None
    phases: Count | None = None
    probabilities: list[Number] | None = None
    rates: list[Rates] | None = None
    stages: list[Number] | None = None
    onward: list[Number] | None = None
    initial: list[Number] | None = None
    generator: list[list[Number]] | None = None
    values: list[Number] | None = None
    file: str | None = None
    column: Name | None = None

    @classmethod
    def unknown_key(cls, key: str, table: TomlTable) -> InputError:
        """The nearest key of all may be another law's, so this names those of the law given."""
        name = law_name(fold(table.get("law", "fitted")))
        remedy = keys_remedy(name, table.keys() - {"law"})
        return InputError(f"unknown key {shown(key)}; {remedy}")


def _or_by_class(plain: Any) -> Any:
    return either(plain, dict[Name, plain])


Laws: Any = either(LawTable | None, dict[Name, LawTable], lambda value: not is_law(value))
ClassRates: Any = either(Rates, dict[Name, Rates])
ClassCounts: Any = _or_by_class(CountOrInfinite)
ClassKeywords: Any = _or_by_class(Keyword | None)
Destinations: Any = either(list[Name], dict[Name, Number])
RouteEntry: Any = either(Number, Destinations, dict | list)
Routes: Any = either(dict[Name, RouteEntry], list[Name], list)
Servers: Any = either(CountOrInfinite, list[Count], list)
References: Any = either(Name | None, dict[Name, Name])


class BreakdownTable(Schema):
    example = "{ up = { mean = 50, scv = 1 }, repair = { mean = 5, scv = 0.5 } }"
    up: LawTable
    repair: LawTable


class QueueTable(Schema):
    name: Name
    service_rate: ClassRates = None
    capacity: ClassCounts = None
    servers: Servers = 1
    arrival_rate: ClassRates = None
    routes: Routes = Field(default_factory=dict)
    when_full: ClassKeywords = None
    discipline: Keyword | None = None
    service: Laws = None
    arrivals: Laws = None
    patience: Laws = None
    class_capacity: ClassCounts = None
    if_full: ClassKeywords = None
    routing: ClassKeywords = None
    join: bool | None = None
    ranks: dict[Name, Count] | None = None
    weights: dict[Name, Number] | None = None
    speeds: list[Number] | None = None
    server_speeds: list[Number] | None = None
    batch: Count | None = None
    joining: list[Number] | None = None
    breakdown: BreakdownTable | None = None
    handover: bool | None = None

    def build(self, queue: Matcher, kind: Matcher, emptied: bool) -> Queue:
        """One that only events or syncs take from needs no service."""

        def place(name: str) -> str:
            head, slash, tail = name.rpartition("/")
            return (
                queue(head) + slash + kind(tail) if slash and queue(name) == name else queue(name)
            )

        def destinations(routes: Any) -> Any:
            return match_tokens(routes, place) if isinstance(routes, dict | list) else routes

        values: dict[str, Any] = self.given() | {
            "servers": "inf" if self.servers is None else self.servers
        }
        with in_queue(self.name):
            if self.service_rate is None and self.service is None and (self.routes or not emptied):
                raise InputError("service_rate is missing; add it, or a service law")
            for key, value in values.items():
                if key != "routes" and isinstance(value, dict):
                    values[key] = {
                        name: _plain(each) for name, each in match_keys(value, kind).items()
                    }
                values[key] = _plain(values[key])
            if by_class("routes", routes := values["routes"]):
                values["routes"] = {
                    name: destinations(to) for name, to in match_keys(routes, kind).items()
                }
            else:
                values["routes"] = destinations(routes)
        return Queue(**values)


def _plain(value: object) -> object:
    if not isinstance(value, Schema):
        return value
    return {key: _plain(each) for key, each in value.given().items()}


class RegionTable(Schema):
    queues: list[Name]
    capacity: CountOrInfinite = None
    class_capacity: dict[Name, Count] | None = None
    if_full: ClassKeywords = None
    ranks: dict[Name, Count] | None = None
    name: Name | None = None

    def build(self, queue: Matcher, kind: Matcher) -> Region:
        values: dict[str, Any] = {
            key: match_keys(value, kind) if isinstance(value, dict) else value
            for key, value in self.given().items()
        }
        return Region(list(map(queue, values.pop("queues"))), **values)


class EventTable(Schema):
    type: Keyword
    rate: ClassRates = None
    origin: Tokens = None
    to: Tokens = None
    when_full: ClassKeywords = None
    size: Count | None = None
    weights: list[Number] | None = None
    index: list[list[Number]] | None = None
    choices: Count | None = None
    routes: dict[Name, Number] | None = None
    initial: list[Number] | None = None
    generator: list[list[Number]] | None = None
    stages: list[Number] | None = None
    onward: list[Number] | None = None
    name: Name | None = None

    def build(self, match: Matcher, kind: Matcher) -> Event:
        values = dict(self)
        for key in ("rate", "when_full"):
            if isinstance(values[key], dict):
                values[key] = match_keys(values[key], kind)
        for key in ("origin", "to", "routes"):
            values[key] = values[key] and match_tokens(values[key], match)
        return Event(**values)


class MeasureTable(Schema):
    name: Name
    sum: dict[str, Number] | None = None
    per: dict[str, Number] = Field(default_factory=dict)
    left_out: str = ""


class WhatIfTable(Schema):
    name: Name
    values: list[Number]
    settings: dict[str, list[Any]]


class NetworkFile(ModelFile):
    """The keys that open and closed networks share."""

    queue: list[QueueTable]
    customers: Population = None
    event: list[EventTable] = Field(default_factory=list)
    region: list[RegionTable] = Field(default_factory=list)
    classes: list[Name] = Field(default_factory=list)
    reference: References = None
    period: Number | None = None
    measure: list[MeasureTable] = Field(default_factory=list)
    what_if: WhatIfTable | None = None

    def measured(self, network: Any) -> Model:
        """The network, with the figures that the file asks for."""
        measures = tuple(
            Measure(each.name, each.sum, each.per, each.left_out) for each in self.measure
        )
        return replace(network, recipe=replace(network.recipe, measures=measures))

    def arguments(self, synced: bool = False) -> dict[str, Any]:
        """Those of either constructor, but for the customers."""
        tables = [
            self.customers,
            *(each for q in self.queue for each in (q.arrival_rate, q.arrivals)),
            *(event.rate for event in self.event if not event.origin),
        ]
        kinds = [
            *self.classes,
            *(name for table in tables if isinstance(table, dict) for name in table),
        ]
        queue, kind = name_matcher(table.name for table in self.queue), name_matcher(kinds)
        events = [table.build(queue, kind) for table in self.event]
        emptied = {name for event in events for name in event.origin or ()}
        reference = self.reference
        if isinstance(reference, dict):
            reference = {kind(name): queue(at) for name, at in reference.items()}
        return {
            "queues": [
                table.build(queue, kind, synced or table.name in emptied) for table in self.queue
            ],
            "events": events,
            "regions": [table.build(queue, kind) for table in self.region],
            "classes": self.classes,
            "reference": queue(reference) if isinstance(reference, str) else reference,
            "period": self.period,
        }


class OpenNetworkFile(NetworkFile):
    def build(self) -> Model:
        return self.measured(open_network(customers=self.customers, **self.arguments()))


class GroupTable(Schema):
    queues: list[Name]
    customers: Count
    name: Name = ""


class SyncTable(Schema):
    rate: Number
    take: Tokens
    give: Tokens
    name: Name = ""


class ClosedNetworkFile(NetworkFile):
    group: list[GroupTable] = Field(default_factory=list)
    sync: list[SyncTable] = Field(default_factory=list)

    def build(self) -> Model:
        if (self.customers is None) == (not self.group):
            raise InputError("customers must be given once: at the top, or in each [[group]]")
        queue = name_matcher(table.name for table in self.queue)
        groups = {tuple(map(queue, table.queues)): table.customers for table in self.group}
        if len(groups) < len(self.group):
            raise InputError("group: two list the same queues; remove one")
        syncs = [
            Sync(table.rate, match_tokens(table.take, queue), match_tokens(table.give, queue))
            for table in self.sync
        ]
        arguments = self.arguments(bool(syncs))
        return self.measured(
            closed_network(customers=groups or self.customers, syncs=syncs, **arguments)
        )
