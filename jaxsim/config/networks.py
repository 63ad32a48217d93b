"""Model files for queueing networks."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field

from jaxsim.config.schema import Count, Keyword, ModelFile, Name, Number, Schema, either, fold
from jaxsim.core.errors import InputError, shown
from jaxsim.core.model import Model
from jaxsim.models.queueing.closed.building import Sync, closed_network
from jaxsim.models.queueing.events import Event
from jaxsim.models.queueing.open.building import open_network
from jaxsim.models.queueing.queues import Queue, in_queue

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
NumberOrTable: Any = either(Number, dict[Name, Number])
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


class QueueTable(Schema):
    """The keys that open and closed networks share."""

    name: Name
    service_rate: Number | None = None
    capacity: CountOrInfinite = None
    servers: CountOrInfinite = 1

    def arguments(self, needs_service: bool) -> dict[str, Any]:
        """Those of `Queue`. One that only events or syncs take from needs no service rate."""
        if self.service_rate is None and needs_service:
            raise InputError("service_rate is missing; add it")
        servers = "inf" if self.servers is None else self.servers
        return dict(self) | {"servers": servers, "service_rate": self.service_rate or 0.0}


class OpenQueueTable(QueueTable):
    arrival_rate: Number = 0.0
    routes: dict[Name, Number] = Field(default_factory=dict)
    when_full: Keyword = "lose"

    def build(self, match: Matcher, emptied: bool) -> Queue:
        with in_queue(self.name):
            values = self.arguments(needs_service=bool(self.routes) or not emptied)
            values["routes"] = match_keys(self.routes, match)
        return Queue(**values)


class EventTable(Schema):
    type: Keyword
    rate: Rates = None
    origin: Tokens = None
    to: Tokens = None
    when_full: Keyword | None = None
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

    def build(self, match: Matcher) -> Event:
        values = dict(self)
        for key in ("origin", "to", "routes"):
            values[key] = values[key] and match_tokens(values[key], match)
        return Event(**values)


class OpenNetworkFile(ModelFile):
    queue: list[OpenQueueTable]
    event: list[EventTable] = Field(default_factory=list)

    def build(self) -> Model:
        match = name_matcher(queue.name for queue in self.queue)
        events = [table.build(match) for table in self.event]
        emptied = {name for event in events for name in event.origin or ()}
        queues = [queue.build(match, queue.name in emptied) for queue in self.queue]
        return open_network(queues, events)


class ClosedQueueTable(QueueTable):
    service_rate: NumberOrTable = None
    routes: dict[Name, NumberOrTable] = Field(default_factory=dict)
    when_full: Keyword = "block"
    discipline: Keyword = "random"

    def build(self, queue: Matcher, kind: Matcher, synced: bool) -> Queue:
        with in_queue(self.name):
            values = self.arguments(needs_service=bool(self.routes) or not synced)
            if isinstance(values["service_rate"], dict):
                values["service_rate"] = match_keys(values["service_rate"], kind)
            nested = any(isinstance(entry, dict) for entry in self.routes.values())
            values["routes"] = {
                name: match_keys(entry, queue) if isinstance(entry, dict) else entry
                for name, entry in match_keys(self.routes, kind if nested else queue).items()
            }
        return Queue(**values)


class GroupTable(Schema):
    queues: list[Name]
    customers: Count
    name: Name = ""


class SyncTable(Schema):
    rate: Number
    take: Tokens
    give: Tokens
    name: Name = ""


class ClosedNetworkFile(ModelFile):
    queue: list[ClosedQueueTable]
    customers: Population = None
    group: list[GroupTable] = Field(default_factory=list)
    sync: list[SyncTable] = Field(default_factory=list)

    def build(self) -> Model:
        if (self.customers is None) == (not self.group):
            raise InputError("customers must be given once: at the top, or in each [[group]]")
        queue = name_matcher(table.name for table in self.queue)
        kind = name_matcher(self.customers if isinstance(self.customers, dict) else ())
        groups = {tuple(map(queue, table.queues)): table.customers for table in self.group}
        if len(groups) < len(self.group):
            raise InputError("group: two list the same queues; remove one")
        queues = [table.build(queue, kind, bool(self.sync)) for table in self.queue]
        syncs = [
            Sync(table.rate, match_tokens(table.take, queue), match_tokens(table.give, queue))
            for table in self.sync
        ]
        return closed_network(queues, groups or self.customers, syncs=syncs)
