"""Model files for closed queueing networks."""

from collections.abc import Callable
from typing import Any

from pydantic import Field

from jaxsim.config.networks import CountOrInfinite, Tokens, match_keys, match_tokens, name_matcher
from jaxsim.config.schema import Count, Keyword, ModelFile, Name, Number, Schema, either
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.models.queueing.closed.building import Sync, closed_network
from jaxsim.models.queueing.queues import Queue, in_queue

NumberOrTable: Any = either(Number, dict[Name, Number])
Population: Any = either(Count | None, dict[Name, Count])


class ClosedQueueTable(Schema):
    name: Name
    service_rate: NumberOrTable = None
    capacity: CountOrInfinite = None
    servers: CountOrInfinite = 1
    routes: dict[Name, NumberOrTable] = Field(default_factory=dict)
    when_full: Keyword = "block"
    discipline: Keyword = "random"

    def build(self, queue: Callable[[str], str], kind: Callable[[str], str], synced: bool) -> Queue:
        values: dict[str, Any] = dict(self) | {
            "servers": "inf" if self.servers is None else self.servers
        }
        with in_queue(self.name):
            if self.service_rate is None and (self.routes or not synced):
                raise InputError("service_rate is missing; add it")
            rate = self.service_rate or 0.0
            values["service_rate"] = match_keys(rate, kind) if isinstance(rate, dict) else rate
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
        return closed_network(
            [table.build(queue, kind, bool(self.sync)) for table in self.queue],
            groups or self.customers,
            syncs=[
                Sync(table.rate, match_tokens(table.take, queue), match_tokens(table.give, queue))
                for table in self.sync
            ],
        )
