"""The open network model."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.bounds import AllStates
from jaxsim.cftp.envelopes import box_methods, enveloped
from jaxsim.core.derivatives import Sensitive, along
from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.pytree import is_traced, pytree, single_precision, static
from jaxsim.core.sampler import Sampler
from jaxsim.core.text import counted
from jaxsim.core.validation import check_rates, near_one, real_array
from jaxsim.models.box import box_size, box_states
from jaxsim.models.coupled import CoupledChain
from jaxsim.models.open_network import unbounded
from jaxsim.models.open_network.event_metrics import event_metrics
from jaxsim.models.open_network.layout import Layout
from jaxsim.models.open_network.metrics import network_metrics
from jaxsim.models.open_network.packed import MovePair, Packing, TermPair
from jaxsim.models.open_network.terms import UNLIMITED, monotone
from jaxsim.models.open_network.transition import transition
from jaxsim.models.queues import in_queue, with_queue_rate
from jaxsim.variates.alias import alias_table
from jaxsim.variates.direct import Direct


@pytree
class OpenNetwork(CoupledChain):
    """Queues with Poisson arrivals. A state is the queue lengths, then any servers' phases.

    Attributes:
        arrival_rate, service_rate: One entry per queue.
        route_probability: One entry per pair in `layout.routes`, exits included.
        event_rate: The rates of the further events, in order.
    """

    kind: ClassVar[str] = "open_network"
    integer_kernel: ClassVar[bool] = True

    arrival_rate: Any
    service_rate: Any
    route_probability: Any
    event_rate: Any
    layout: Layout = static()

    def describe(self) -> str:
        return f"open network of {counted(len(self.layout.names), 'queue')}"

    def validate(self) -> None:
        layout = self.layout
        for key in ("arrival_rate", "service_rate"):
            rates = real_array(key, getattr(self, key))
            if rates.shape != (len(layout.names),):
                raise InputError(f"{key} has shape {rates.shape}; give one rate for each queue")
            for name, rate in zip(layout.names, rates, strict=True):
                with in_queue(name):
                    check_rates(key, rate)
        origin, _ = layout.route_ends
        probability = check_rates("route_probability", self.route_probability)
        if probability.shape != origin.shape or not np.allclose(
            np.bincount(origin, probability), 1
        ):
            raise InputError(
                "route_probability must list each queue's routes and then its exit, summing to 1"
            )
        if check_rates("event_rate", self.event_rate).shape != (len(layout.rate_names),):
            raise InputError(f"event_rate must keep the shape {(len(layout.rate_names),)}")
        rates = self._rates(np)
        if np.any(rates < 0):
            raise InputError(
                "event_rate changes the order of a list of rates; build the network anew"
            )
        if not np.any(rates):
            raise InputError("every rate is 0; give some queue a positive arrival_rate")
        if layout.unbounded:
            unbounded.check_stability(self)

    def is_sensible(self) -> Array:
        stable = unbounded.Marginals(self).valid if self.layout.unbounded else True
        origin, count = self.layout.route_ends[0], len(self.layout.names)
        sums = jnp.zeros(count).at[origin].add(self.route_probability)
        return CoupledChain.is_sensible(self) & stable & near_one(sums, np.bincount(origin).max())

    def with_value(self, parameter: str, value: Any) -> Self:
        name = parameter.removeprefix("event.").removesuffix(".rate")
        if not parameter.endswith(".rate") or self.layout.rate_names.count(name) != 1:
            return with_queue_rate(self, self.layout.names, parameter, value)
        where = jnp.where if is_traced((value, self.event_rate)) else np.where
        return self.replace(
            event_rate=where(np.array(self.layout.rate_names) == name, value, self.event_rate)
        )

    def methods(self) -> list[Method]:
        layout = self.layout
        if layout.unbounded:
            finite = [
                name
                for name, room in zip(layout.names, layout.capacity, strict=True)
                if room < UNLIMITED
            ]
            reason = "no queue has a capacity, so the law is a product and needs no coupling"
            direct = Method(
                "product-form",
                not finite,
                f"queue {shown(finite[0])} loses customers" if finite else reason,
            )
            return [
                direct,
                Method("dominated", True, "the stable network without capacities bounds this one"),
            ]
        reason = "every event keeps states in order, so the empty and the full network bound all"
        pair = Method("monotone", True, reason)
        if (
            layout.events
            and not (orderly := monotone(layout.table)[len(layout.moves.flow) :]).all()
        ):
            pair = Method("monotone", False, f"{layout.labels[np.argmin(orderly)]} is not monotone")
        envelope = Method("envelope", True, "a box encloses every state, but may never close")
        return box_methods(pair, envelope, self.state_count())

    def bound(self, method: str) -> Bound:
        if self.layout.unbounded:
            return unbounded.Dominated(self)
        table = alias_table(single_precision(self).event_rates())
        if method == "all-states":
            return AllStates(table, self.step, jnp.asarray(self.states()))
        if method == "monotone" and not self.layout.events and Packing(self.layout.highest).fits:
            return MovePair(table, self.layout)
        pair = TermPair(table, self.layout)
        return pair if method == "monotone" else enveloped(method, pair, pair.kernel.envelope)

    def scored_bound(self, method: str, directions: Any) -> Bound:
        if self.layout.unbounded:
            return unbounded.Dominated(self).scored(directions)
        return super().scored_bound(method, directions)

    def sampler(self, method: str) -> Sampler:
        if method != "product-form":
            return super().sampler(method)
        marginals = unbounded.Marginals(self)
        return Direct(marginals.draw, marginals.valid)

    def gradient_sampler(self, method: str, directions: Any, pathwise: bool) -> Sampler:
        if method != "product-form":
            return super().gradient_sampler(method, directions, pathwise)
        marginals, slopes = unbounded.Marginals(self), along(unbounded.log_busy, self, directions)

        def one(stream: Any) -> Sensitive:
            state = marginals.draw(stream)
            return Sensitive(state, jnp.sum(slopes * state[None], axis=1))

        return Direct(one, marginals.valid)

    def metrics(self) -> dict[str, Metric]:
        layout, route_rate = self.layout, self._route_rate(jnp)
        if not layout.events:
            return network_metrics(layout, jnp.asarray(self.arrival_rate), route_rate)
        origin, destination = layout.route_ends
        loops = jnp.zeros(len(layout.names)).at[origin].add(route_rate * (origin == destination))
        return event_metrics(layout, self.event_rates(), loops)

    def formula(self) -> tuple[str, dict[str, Any]] | None:
        if min(self.layout.capacity) < UNLIMITED:
            return None
        return "product form (Jackson)", unbounded.jackson_means(self)

    def columns(self) -> tuple[str, ...]:
        names = self.layout.names
        return names + tuple(f"{names[queue]}.phase" for queue, _ in self.layout.phases)

    def box(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        return np.zeros_like(self.layout.highest), self.layout.highest

    def state_count(self) -> Any:
        return math.inf if self.layout.unbounded else box_size(*self.box())

    def states(self) -> NDArray[np.int32]:
        return box_states(*self.box())

    def initial_state(self) -> NDArray[np.int32]:
        return self.box()[0]

    def step(self, state: Array, event: Array) -> Array:
        return transition(self.layout, state, event)

    def event_rates(self) -> Array:
        return self._rates(jnp)

    def _rates(self, xp: Any) -> Any:
        flows = xp.concatenate([xp.asarray(self.arrival_rate), self._route_rate(xp)])
        if not self.layout.events:
            return flows[self.layout.moves.flow]
        table, own = self.layout.table, xp.asarray(self.event_rate)
        rates = xp.concatenate([flows, own, xp.zeros(1, flows.dtype)])
        return (rates[table.plus] - rates[table.minus]) * table.share.astype(flows.dtype)

    def _route_rate(self, xp: Any) -> Any:
        return xp.asarray(self.service_rate)[self.layout.route_ends[0]] * xp.asarray(
            self.route_probability
        )
