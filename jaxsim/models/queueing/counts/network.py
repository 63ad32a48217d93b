"""What open and closed networks share: rates on a layout, one transition and one set of metrics."""

from abc import abstractmethod
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.cftp.kernel import BlockKernel
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.derivatives import is_dormant
from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.pytree import is_traced, single_precision
from jaxsim.core.validation import check_rates, near_one, real_array
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.walks import Walk, WalkOptions
from jaxsim.models.queueing.counts import walks
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.lowering import RuleTables, tables_of
from jaxsim.models.queueing.counts.metrics import (
    network_labels,
    network_means,
    network_metrics,
    paces,
    report_of,
)
from jaxsim.models.queueing.counts.slowness import slowness
from jaxsim.models.queueing.counts.table import RuleTable
from jaxsim.models.queueing.counts.transition import OnHost, Transition
from jaxsim.models.queueing.figures import MetricSet
from jaxsim.models.queueing.recipes import Recipe
from jaxsim.models.queueing.spec.inputs import in_queue
from jaxsim.variates.alias import AliasTable, alias_table

MAX_EVENTS, MAX_CLASS_EVENTS = (1 << 20) + (1 << 17), 1 << 16


class CountedNetwork(EventChain):
    """A state is the queue lengths, by class if there are classes, then any servers' phases.

    Attributes:
        service_rate: Of one server, for each queue and any class.
        route_probability: One entry for each of `layout.routes`.
    """

    service_rate: Values
    route_probability: Values
    layout: Layout
    recipe: Recipe

    @abstractmethod
    def flow_rates(self, xp: ModuleType = jnp) -> Array:
        """The vector that the tables index: any arrivals, the routes, then the further rates."""

    @abstractmethod
    def has_product_form(self) -> bool:
        """Whatever its rates."""

    @property
    def tables(self) -> RuleTables:
        return tables_of(self.layout)

    def route_rates(self, xp: ModuleType = jnp) -> Array:
        """Of one server along each route."""
        origin, _, kind = self.layout.route_table
        rates = xp.asarray(self.service_rate).reshape(self.layout.visitors.shape)
        return rates[origin, kind] * xp.asarray(self.route_probability)

    def rates_of(self, table: RuleTable, xp: ModuleType = jnp) -> Array:
        """The rate of each row of the rules or of the events."""
        flows = self.flow_rates(xp)
        flows = xp.concatenate([flows, xp.zeros(1, flows.dtype)])
        return (flows[table.plus] - flows[table.minus]) * table.share.astype(flows.dtype)

    def event_rates(self) -> Array:
        return self.rates_of(self.tables.events)

    def event_obstacle(self) -> str | None:
        most = MAX_CLASS_EVENTS if self.layout.classes else MAX_EVENTS
        if self.tables.event_counts.sum() <= most:
            return None
        return f"its servers, classes and waiting places make over {most:,} events"

    def unit_rates(self) -> Array:
        return self.rates_of(self.tables.rules)

    def move_count(self) -> int:
        return len(self.tables.rules.pace)

    def paces(self, state: Array) -> Array:
        return paces(self.layout, state.reshape(-1))

    def dormant_moves(self) -> Array:
        rates = self.unit_rates()
        return is_dormant(rates, jnp.max(rates * (self.tables.event_counts > 0)))

    def make_move(self, state: Array, move: Array) -> Array:
        transition = Transition(self.tables.rules, self.layout.ranks.array)
        return transition.step(state, transition.row(move))

    def total_event_rate(self) -> float:
        """Of all the events together, for concrete rates."""
        return float(self.rates_of(self.tables.rules, np) @ self.tables.greatest_paces)

    def fastest_service(self) -> np.ndarray:
        """The most customers that each queue can pass on in a unit of time, for concrete rates."""
        rules, queues = self.tables.rules, len(self.layout.names)
        origin = rules.terms.place[:, 0] // self.layout.visitors.shape[1]
        leaving = (rules.terms.change[:, 0] < 0) & (origin < queues)
        rates = self.rates_of(rules, np) * self.tables.greatest_paces
        return np.bincount(origin[leaving], rates[leaving], queues)

    def guessed_horizon(self) -> float:
        """The events during which the slowest queue drains; 0 if the rates are traced."""
        if is_traced(self):
            return 0
        fastest = self.fastest_service()
        return self.total_event_rate() * np.max(
            self.layout.room / np.where(fastest > 0, fastest, np.inf)
        )

    def forward_kernel(self, table: AliasTable) -> BlockKernel:
        return walks.event_kernel(self.layout, table)

    def prefers_jumps(self) -> bool:
        if (obstacle := self.event_obstacle()) or is_traced(self):
            return bool(obstacle)
        jumps = walks.usual_jump_rate(
            np, self.layout, np.asarray(self.rates_of(self.tables.rules, np))
        )
        return bool(0 < jumps * walks.jump_cost(self.layout) < self.total_event_rate())

    def walk(self, options: WalkOptions, table: AliasTable | None = None) -> Walk:
        if options.by_jumps:
            return walks.jump_walk(self.layout, self.unit_rates(), options.fused)
        return EventChain.walk(self, options, table)

    def slowness(self) -> str | None:
        return slowness(self.layout, self.fastest_service())

    def drawn_rates(self) -> Array:
        rates, count = self.event_rates(), self.tables.drawn_events
        if count == len(rates):
            return rates
        return jnp.where(rates[count:].any(), jnp.nan, rates[:count])

    def event_table(self) -> AliasTable:
        return alias_table(single_precision(self).drawn_rates())

    def step(self, state: Array, event: Array) -> Array:
        transition = Transition(self.tables.events, self.layout.ranks.array)
        return transition.step(state, transition.row(event))

    def moves(self, state: Array) -> tuple[Array, Array]:
        transition = Transition(self.tables.rules, self.layout.ranks.array)
        moved, rates = (
            jax.vmap(transition.step, (None, 0))(state, transition.row()),
            self.unit_rates(),
        )
        return moved, rates * self.paces(state).astype(rates.dtype)

    def metrics(self) -> dict[str, Metric]:
        return network_metrics(self.layout, self.rates_of(self.tables.rules))

    def metric_set(self) -> MetricSet:
        return report_of(self.layout)

    def labels(self) -> dict[str, tuple[str, ...]]:
        return network_labels(self.layout)

    def host_moves(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        transition = Transition(self.tables.rules, self.layout.ranks.array, OnHost())
        flat: Any = states.reshape(len(states), -1)
        rates = self.rates_of(self.tables.rules, np) * paces(self.layout, flat, np)
        return np.asarray(transition.step(flat, transition.row())), np.asarray(rates)

    def host_means(self, states: np.ndarray, law: np.ndarray) -> dict[str, np.ndarray]:
        rates = np.asarray(self.rates_of(self.tables.rules, np))
        return network_means(self.layout, rates, states.reshape(len(states), -1), law)

    def columns(self) -> tuple[str, ...]:
        names, classes = self.layout.names, self.layout.classes
        counts = tuple(f"{name}/{kind}" for name in names for kind in classes) or names
        return counts + tuple(f"{names[server.queue]}.phase" for server in self.layout.phases)

    def parameters_valid(self) -> Flag:
        origin, _, kind = self.layout.route_table
        sums = jnp.zeros(self.layout.visitors.shape).at[origin, kind].add(self.route_probability)
        routed = near_one(sums[origin, kind], np.bincount(origin, minlength=1).max())
        spares = self.unit_rates()[self.tables.drawn_rules :]
        return EventChain.parameters_valid(self) & routed & ~spares.any()

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        """With the rate `QUEUE.KEY` or `EVENT.rate` changed, or `*.KEY` in every queue."""
        names, (name, _, key) = self.layout.names, parameter.removeprefix("queue.").rpartition(".")
        keys = [key for key in ("service_rate", "arrival_rate") if hasattr(self, key)]
        if key == "rate" and self.layout.rate_names.count(name.removeprefix("event.")) == 1:
            names, name, key = self.layout.rate_names, name.removeprefix("event."), "event_rate"
        elif key not in keys or not name:
            raise InputError(
                f"parameter is {shown(parameter)}; name a queue's {' or '.join(keys)}, as in "
                f"{shown(f'{names[0]}.service_rate')}, or pass a function that builds the model"
            )
        if name != "*" and name not in names:
            raise unknown("queue", name, names)
        chosen, rates = np.array([name in ("*", other) for other in names]), getattr(self, key)
        where = jnp.where if is_traced((value, rates)) else np.where
        chosen = chosen.reshape(-1, *[1] * (rates.ndim - 1))
        return self.replace(**{key: where(chosen, value, rates)})

    def _axis_names(self, field: str) -> tuple[tuple[str, ...], ...]:
        if field == "event_rate":
            return (self.layout.rate_names,)
        return (
            (self.layout.names, self.layout.classes)
            if field in ("arrival_rate", "service_rate")
            else ()
        )

    def check_rates(self, **shapes: tuple[int, ...]) -> None:
        """The leaves have these shapes and hold rates, and each queue's routes sum to 1."""
        layout, (origin, _, kind) = self.layout, self.layout.route_table
        for key, shape in (shapes | {"route_probability": origin.shape}).items():
            rates = real_array(key, getattr(self, key))
            if rates.shape != shape:
                raise InputError(f"{key} has shape {rates.shape}; it must keep the shape {shape}")
            if key in ("arrival_rate", "service_rate"):
                for name, rate in zip(layout.names, rates, strict=True):
                    with in_queue(name):
                        check_rates(key, rate)
            check_rates(key, rates)
        totals = np.zeros(layout.visitors.shape)
        np.add.at(totals, (origin, kind), np.asarray(self.route_probability))
        if not np.allclose(totals[origin, kind], 1):
            raise InputError(
                "route_probability must sum to 1 from each queue, for each class; in an open "
                "network it lists each queue's routes and then its exit"
            )
