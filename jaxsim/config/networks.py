"""Model files for queueing networks."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from jaxsim.config.schema import Count, Keyword, ModelFile, Name, Number, Schema, either, fold
from jaxsim.core.errors import InputError, shown
from jaxsim.core.model import Model
from jaxsim.models.queueing.events import Event
from jaxsim.models.queueing.open.building import open_network
from jaxsim.models.queueing.queues import Queue, in_queue


def _infinite_as_none(value: Any) -> Any:
    return None if fold(value) in ("inf", "infinite", "infinity", float("inf")) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


CountOrInfinite = Annotated[Count | None, BeforeValidator(_infinite_as_none)]
Tokens: Any = either(Annotated[list[Name], BeforeValidator(_listed)], dict[Name, Count])
Rates: Any = either(Number, list[Number], list)


def name_matcher(names: Iterable[str]) -> Callable[[str], str]:
    """Maps a reference to the name that it means: itself, or the only one like it but for case."""
    exact = set(names)
    alike: dict[str, list[str]] = {}
    for name in exact:
        alike.setdefault(name.casefold(), []).append(name)

    def match(reference: str) -> str:
        candidates = alike.get(reference.casefold(), [])
        return candidates[0] if reference not in exact and len(candidates) == 1 else reference

    return match


def match_keys(table: dict[str, Any], match: Callable[[str], str]) -> dict[str, Any]:
    """A table keyed by references, keyed by the names that they mean."""
    matched = {match(reference): value for reference, value in table.items()}
    if len(matched) < len(table):
        raise InputError(f"{shown(list(table))} names one thing twice; keep one spelling")
    return matched


def match_tokens(tokens: Any, match: Callable[[str], str]) -> Any:
    """A list of references, or a table of them with counts, by the names that they mean."""
    return match_keys(tokens, match) if isinstance(tokens, dict) else list(map(match, tokens))


class OpenQueueTable(Schema):
    name: Name
    service_rate: Number | None = None
    capacity: CountOrInfinite = None
    servers: CountOrInfinite = 1
    arrival_rate: Number = 0.0
    routes: dict[Name, Number] = Field(default_factory=dict)
    when_full: Keyword = "lose"

    def build(self, match: Callable[[str], str], emptied: bool) -> Queue:
        with in_queue(self.name):
            if self.service_rate is None and (self.routes or not emptied):
                raise InputError("service_rate is missing; add it")
            routes = match_keys(self.routes, match)
        servers = "inf" if self.servers is None else self.servers
        values: dict[str, Any] = dict(self) | {"routes": routes, "servers": servers}
        values["service_rate"] = self.service_rate or 0.0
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

    def build(self, match: Callable[[str], str]) -> Event:
        values: dict[str, Any] = dict(self)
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
        return open_network(
            [queue.build(match, queue.name in emptied) for queue in self.queue], events
        )
