"""The open network model, and the choice of its samplers."""

from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import MonotonePair, pair_kernel
from jaxsim.cftp.envelopes import Envelope
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import InputError
from jaxsim.core.model import Method
from jaxsim.core.pytree import pytree, static
from jaxsim.core.text import counted
from jaxsim.models.chains.box import Box
from jaxsim.models.chains.coupled import Verdict, box_methods, event_method
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.move_kernels import move_kernel
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.open import choosing
from jaxsim.models.queueing.counts.open.formula import exact_means
from jaxsim.models.queueing.counts.open.jackson import Marginals
from jaxsim.models.queueing.counts.open.loads import Loads
from jaxsim.models.queueing.counts.open.unbounded import unbounded_network
from jaxsim.models.queueing.counts.packed import Packing
from jaxsim.models.queueing.counts.table import RESET, as_moves, monotone
from jaxsim.models.queueing.counts.transition import Transition
from jaxsim.models.queueing.recipes import Recipe
from jaxsim.variates.alias import AliasTable


@pytree
class OpenNetwork(CountedNetwork):
    """Queues with Poisson arrivals.

    Attributes:
        arrival_rate: One entry per queue.
        event_rate: The rates of the further events, in order.
    """

    kind: ClassVar[str] = "open_network"

    arrival_rate: Values
    service_rate: Values
    route_probability: Values
    event_rate: Values
    layout: Layout = static()
    recipe: Recipe = static(default=Recipe())

    def describe(self) -> str:
        return f"open network of {counted(len(self.layout.names), 'queue')}"

    def flow_rates(self, xp: ModuleType = jnp) -> Array:
        parts = self.arrival_rate, self.route_rates(xp), self.event_rate
        return xp.concatenate([xp.asarray(part) for part in parts])

    def state_space(self) -> Box:
        return Box(0 * self.layout.highest, self.layout.highest, self.layout.unbounded)

    def validate(self) -> None:
        queues, events = (len(self.layout.names),), (len(self.layout.rate_names),)
        self.check_rates(arrival_rate=queues, service_rate=queues, event_rate=events)
        rates = self.rates_of(self.tables.rules, np)
        if np.any(rates < 0):
            raise InputError(
                "event_rate changes the order of a list of rates; build the network anew"
            )
        if np.any(rates[self.tables.drawn_rules :]):
            raise InputError(
                "service_rate adds a service beside a phase_service; build the network anew"
            )
        if not np.any(rates * self.tables.event_counts):
            raise InputError("every rate is 0; give some queue a positive arrival_rate")
        if self.layout.unbounded:
            choosing.check_stability(self)

    def parameters_valid(self) -> Flag:
        stable = (
            Marginals(self, unbounded_network(self.layout)).valid if self.layout.unbounded else True
        )
        return CountedNetwork.parameters_valid(self) & stable

    def methods(self) -> list[Method]:
        if self.layout.unbounded:
            return choosing.unbounded_methods(self)
        pair = event_method(self, "monotone", self._order_verdict(), self._pair_kernel)
        envelope = True, "a box encloses every state, but may never close"
        return choosing.bounded_methods(self, box_methods(self, pair, envelope, self._envelope))

    def has_formula(self) -> bool:
        return self.has_product_form()

    def has_product_form(self) -> bool:
        unbounded = unbounded_network(self.layout)
        return not (self.layout.binds.any() or unbounded.obstacle) and unbounded.exact

    def formula(self) -> Formula | None:
        """None also if the network is unstable, as traced rates may turn out to be."""
        if (
            not self.has_formula()
            or (loads := Loads(self, unbounded_network(self.layout))).instability()
        ):
            return None
        return "product form (Jackson)", exact_means(self, loads)

    def band(self) -> int:
        terms, highest = self.tables.rules.terms, self.layout.highest.astype(float)
        strides = np.cumprod(np.append(1, highest[:0:-1] + 1))[::-1]
        reach = np.where(terms.role == RESET, highest[terms.place], np.abs(terms.change))
        return int(min(np.sum(reach * strides[terms.place], axis=1).max(), self.state_count() - 1))

    def _order_verdict(self) -> Verdict:
        rules, first = self.tables.rules, self.tables.first_further
        for rate in np.unique(rules.plus[~monotone(rules) & (rules.plus >= first)])[:1]:
            return False, f"{self.layout.labels[rate - first]} is not monotone"
        return True, "every event keeps states in order, so the empty and the full one bound all"

    def _pair_kernel(self, table: AliasTable) -> BlockKernel:
        if not self.layout.further:
            kernel = move_kernel(table, as_moves(self.tables.events), self.layout.highest)
            if kernel:
                return kernel
        transition, pair = self._pair()
        return pair_kernel(TableEvents(table, transition.row), pair)

    def _envelope(self, table: AliasTable) -> tuple[TableEvents, Envelope]:
        transition, pair = self._pair()
        return TableEvents(table, transition.row), Envelope(pair, transition.envelope)

    def _pair(self) -> tuple[Transition, MonotonePair]:
        """For any events: on packed words if the state fits them, and on an array if not."""
        layout, packing = self.layout, Packing(self.layout.highest)
        storage = packing if packing.fits else None
        transition = Transition(self.tables.events, layout.ranks.array, storage)
        pair = MonotonePair(transition.step, 0 * layout.highest, layout.highest, storage)
        return transition, pair
