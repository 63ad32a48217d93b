"""The model of a network that is not spelt as counts, and the methods that sample it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.derivatives import Directions, ScoredSample, directional_derivatives
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model, has_quick_sampler
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.sampler import Sampler
from jaxsim.core.text import counted
from jaxsim.models.chains.converting import converted_method
from jaxsim.models.chains.tabulated import tabulated_methods
from jaxsim.models.queueing import leaves
from jaxsim.models.queueing.counts.from_spec import counts_for, has_only_counts
from jaxsim.models.queueing.counts.metrics import totals_of
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.customers.building import simulator_of
from jaxsim.models.queueing.customers.simulator import Simulator
from jaxsim.models.queueing.figures import MetricSet
from jaxsim.models.queueing.formulas import product_structure
from jaxsim.models.queueing.formulas.product_form import ProductForm
from jaxsim.models.queueing.formulas.product_samples import (
    ProductSampler,
    open_flows,
    routing_of,
    state_reading,
)
from jaxsim.models.queueing.formulas.single_queue import is_single_queue, single_queue_reading
from jaxsim.models.queueing.listed import sample_forms
from jaxsim.models.queueing.listed.counting import (
    MAX_STATES,
    QUICK_STATES,
    STATE_WORK,
    size_obstacle,
    state_estimate,
)
from jaxsim.models.queueing.listed.listing import Listing, full_listing
from jaxsim.models.queueing.listed.local_chains import local_chains
from jaxsim.models.queueing.listed.queue_sets import queue_sets_sampler
from jaxsim.models.queueing.recipes import Recipe
from jaxsim.models.queueing.reporting import metrics_of, report_of
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.loads import check_stability, top_speeds
from jaxsim.models.queueing.spec.normalising import normalised
from jaxsim.models.queueing.spec.parsing import Described, NamedRate
from jaxsim.models.queueing.spec.parts import Rates, flat_rates
from jaxsim.models.queueing.spec.soundness import check_spec
from jaxsim.models.queueing.tandem.chain import ZONES, TandemChain
from jaxsim.models.queueing.tandem.counters import Tandem, tandem_of

_NO_COUPLING = "the product form needs no coupling"


@pytree
class GeneralNetwork(Model):
    """Each rate is one over a law's mean. The first three are queues by classes, or one for each
    queue. The others are None in a network that has no use for them.

    Attributes:
        event_rate: Of the events that are no spelling of a queue's keys, in order.
        failure_rate, repair_rate: For each queue, of the breakdowns of a server.
        route_probability: Those that were traced when the network was built.
        one_rate: For each queue, whether its classes were given the same service rate.
    """

    arrival_rate: Values
    service_rate: Values
    abandon_rate: Values
    event_rate: Values | None = None
    failure_rate: Values | None = None
    repair_rate: Values | None = None
    route_probability: Values | None = None
    spec: NetworkSpec = static()
    one_rate: tuple[bool, ...] = static()
    named_rates: tuple[NamedRate, ...] = static(default=())
    recipe: Recipe = static(default=Recipe())

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "closed_network" if self.spec.closed.all() else "open_network"

    def describe(self) -> str:
        spec = self.spec
        word = "closed" if spec.closed.all() else "mixed" if spec.closed.any() else "open"
        classes = f" and {len(spec.classes)} classes" if len(spec.classes) > 1 else ""
        return f"{word} network of {counted(len(spec.names), 'queue')}{classes}"

    def rates(self, xp: ModuleType = jnp) -> Rates:
        """With NumPy for `xp` they are in float64, and must not be traced."""
        return leaves.as_rates(xp, self.spec, vars(self))

    def flat_rates(self, xp: ModuleType = jnp) -> Any:
        return flat_rates(xp, self.rates(xp))

    def validate(self) -> None:
        leaves.check(self.spec, self.one_rate, vars(self))
        rates = self.rates(np)
        check_stability(self.spec.with_routes(rates.route), rates)

    def parameters_valid(self) -> Flag:
        """The part of `validate` that can be done on traced rates."""
        valid = leaves.are_valid(self.spec, self.one_rate, rates := self.rates())
        if self._product_obstacle():
            return valid
        work = open_flows(self.spec, rates) / jnp.where(rates.service > 0, rates.service, jnp.inf)
        return valid & jnp.all(work.sum(axis=1) < top_speeds(self.spec))

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        """With the rate `QUEUE.KEY`, `QUEUE.KEY.CLASS` or `EVENT.rate` changed; `*` is every
        queue."""
        changes = leaves.changed(self.spec, self.named_rates, vars(self), parameter, value)
        return self.replace(**changes)

    def metric_set(self) -> MetricSet:
        return report_of(self.spec)

    def labels(self) -> dict[str, tuple[str, ...]]:
        return self.metric_set().labels()

    def metrics(self) -> dict[str, Metric]:
        by_departures = not self._product_obstacle()
        return metrics_of(self.spec, self._read, self.rates(), by_departures=by_departures)

    def columns(self) -> tuple[str, ...]:
        names, classes = self.spec.names, self.spec.classes
        counts = tuple(f"{name}/{kind}" for name in names for kind in classes) or names
        return counts + (
            sample_forms.further_columns(self.spec) if self._product_obstacle() else ()
        )

    def methods(self) -> list[Method]:
        """Its own, and where it is a network of counts in another spelling, that one's too."""
        direct = [self._by_product_form(), *self._by_listing()]
        coupled = [self._by_zones(), self._by_queue_sets()]
        fitting = {method.name for method in (*direct, *coupled) if method.fits}
        borrowed = [method for method in self._by_counts() if method.name not in fitting]
        taken = {method.name for method in borrowed}
        direct, coupled = ([m for m in own if m.name not in taken] for own in (direct, coupled))
        return [*direct, *borrowed, *coupled]

    def default_samples(self) -> int:
        slow = any(method.fits for method in self.methods()) and not has_quick_sampler(self)
        return super().default_samples() // (10 if slow else 1)

    @cached_property
    def as_counts(self) -> CountedNetwork | None:
        """The same network, if counts can follow it."""
        return counts_for(self.spec, leaves.as_rates(None, self.spec, vars(self)), self.one_rate)

    def simulator(self, timed: bool = False, synchronised: bool = False) -> Simulator:
        return simulator_of(
            self.spec,
            self.rates(self._numpy()),
            description=self.describe(),
            valid=self.parameters_valid() if is_traced(self) else np.True_,
            timed=timed,
            synchronised=synchronised,
        )

    def tandem_chain(self) -> TandemChain | None:
        """The same network as a chain with perfect starts, if it is a tandem."""
        if isinstance(self._tandem(), str):
            return None
        return TandemChain(
            rates=self.flat_rates(self._numpy()),
            valid=self.parameters_valid() if is_traced(self) else np.True_,
            spec=self.spec,
            description=self.describe(),
        )

    def has_formula(self) -> bool:
        return not self._product_obstacle() or is_single_queue(self.spec)

    def formula(self) -> Formula | None:
        """None also if the network is unstable, as traced rates may turn out to be."""
        if not self.has_formula():
            return None
        rates = self.rates(np)
        spec = self.spec.with_routes(rates.route)
        try:
            check_stability(spec, rates)
        except InputError:
            return None
        if self._product_obstacle():
            totals = single_queue_reading(spec, rates.arrival, rates.service)
            return "Pollaczek-Khinchine formula", self.metric_set().means(totals)
        totals = ProductForm(spec, rates.arrival, rates.service).reading()
        return "product form (BCMP)", self.metric_set().means(totals)

    def listing_work(self) -> float:
        if (estimate := state_estimate(self.spec)) <= MAX_STATES:
            return estimate * STATE_WORK
        return self.state_count() * STATE_WORK

    def listing_obstacle(self) -> str | None:
        too_many = f"its states are too many to list (the limit is {MAX_STATES:,})"
        return None if self._listing() else size_obstacle(self.spec) or too_many

    def state_count(self) -> int | float:
        return len(found.states) if (found := self._listing()) else math.inf

    def states(self) -> np.ndarray:
        return self._listed().checked().states

    def moves(self, state: Array) -> tuple[Array, Array]:
        rows, rates = self._listed().moves.of(state[-1], self.flat_rates())
        return lax.optimization_barrier(jnp.asarray(self._listed().states))[rows], rates

    def host_moves(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, rates = self._listed().moves.on_host(states[:, -1], self.flat_rates(np))
        return self._listed().states[rows], rates

    def host_means(self, states: np.ndarray, law: np.ndarray) -> dict[str, np.ndarray]:
        totals = self._listed().mean_reading(self.spec, law, self.flat_rates(np))
        return self.metric_set().means(totals)

    def _numpy(self) -> ModuleType:
        """That which can hold the rates."""
        return jnp if is_traced(self) else np

    def _axis_names(self, field: str) -> tuple[tuple[str, ...], ...]:
        return leaves.axis_names(self.spec, field)

    def _product_obstacle(self) -> str | None:
        return product_structure.obstacle(self.spec, self.one_rate)

    def _tandem(self) -> Tandem | str:
        return tandem_of(self.spec) if self._product_obstacle() else _NO_COUPLING

    def _listing(self) -> Listing | None:
        return full_listing(self.spec) if self._product_obstacle() else None

    def _listed(self) -> Listing:
        if not (found := self._listing()):
            raise InputError(f"{self.listing_obstacle()}; use jaxsim analyse")
        return found

    def _read(self, state: Array, fields: list[str]) -> list[Array]:
        if not self._product_obstacle():
            totals = state_reading(self.spec, self.rates(), state)
        elif jnp.size(state) == len(self.spec.places) and self.as_counts:
            totals = totals_of(self.as_counts.layout, self.as_counts.unit_rates(), state)
        else:
            totals = sample_forms.reading_of(self.spec, state, self.flat_rates())
        return [getattr(totals, field) for field in fields]

    def _by_product_form(self) -> Method:
        obstacle = self._product_obstacle()
        return Method(
            name="product-form",
            fits=not obstacle,
            reason=obstacle or "its law is a product over the queues (BCMP), and needs no coupling",
            sampler=self._product_sampler,
            gradient_sampler=self._scored_sampler,
        )

    def _by_listing(self) -> list[Method]:
        if not self._product_obstacle():
            reason = "the product form needs no list of states"
        elif found := sample_forms.drawn_listing(self.spec):
            samples = sample_forms.of_listed(self.spec)
            methods = tabulated_methods(self, samples, found.band, self.parameters_valid)
            return [replace(method, validate=found.checked) for method in methods]
        elif QUICK_STATES < state_estimate(self.spec) <= MAX_STATES:
            reason = "its states would take long to list"
        else:
            reason = self.listing_obstacle() or "coupling gives its samples sooner"
        return [Method(name, False, reason) for name in ("solved", "all-states")]

    def _by_counts(self) -> list[Method]:
        counts = self.as_counts if self._product_obstacle() else None
        if not (counts and has_only_counts(counts)):
            return []
        finish = partial(sample_forms.from_counts, self.spec)
        return [
            converted_method(method, self, lambda model: model.as_counts, finish)
            for method in counts.methods()
            if method.fits
        ]

    def _by_zones(self) -> Method:
        if isinstance(tandem := self._tandem(), str):
            return Method("zones", False, tandem)

        def sampler() -> Sampler:
            chain = cast(TandemChain, self.tandem_chain())
            return chain.sampler(partial(sample_forms.from_counters, tandem))

        return Method("zones", True, ZONES, sampler=sampler, slow=True)

    def _by_queue_sets(self) -> Method:
        found = local_chains(self.spec) if self._product_obstacle() else _NO_COUPLING
        if isinstance(found, str):
            return Method("queue-sets", False, found)

        def sampler() -> Sampler:
            finish = partial(sample_forms.from_local_rows, self.spec)
            return queue_sets_sampler(self.spec, self.flat_rates(), self.parameters_valid(), finish)

        reason = "couples by keeping the set of states that each queue may be in"
        return Method("queue-sets", True, reason, sampler=sampler, slow=True)

    def _product_sampler(self, finish: Callable[[Array], object] = lambda state: state) -> Sampler:
        return ProductSampler(self.spec, self.rates(), self.parameters_valid(), finish)

    def _scored_sampler(self, directions: Directions) -> Sampler:
        """The score lacks the constant's derivative, which a covariance does not notice."""

        def log_demands(model: GeneralNetwork) -> Array:
            rates = model.rates()
            visits = open_flows(self.spec, rates) + routing_of(self.spec, rates).closed_visits
            visits, service = (jnp.where(each > 0, each, 1) for each in (visits, rates.service))
            return (jnp.log(visits) - jnp.log(service)).ravel()

        slopes = directional_derivatives(log_demands, jax.tree.map(jnp.asarray, self), directions)
        return self._product_sampler(
            lambda state: ScoredSample(state, jnp.sum(slopes * state.reshape(1, -1), 1))
        )


def general_network(described: Described) -> GeneralNetwork:
    """From a description whose synonyms already have one form."""
    described = normalised(described)
    check_spec(described.spec)
    network = GeneralNetwork(
        **leaves.of(described),
        spec=described.spec,
        one_rate=leaves.have_one_rate(described),
        named_rates=described.named_rates,
    )
    if not is_traced(network):
        network.validate()
    return network
