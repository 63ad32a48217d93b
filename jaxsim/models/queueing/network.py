"""The model of a network that is not spelt as counts."""

import math
from functools import cached_property
from types import ModuleType
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model, has_quick_sampler
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.text import counted
from jaxsim.models.queueing import leaves
from jaxsim.models.queueing.counts.from_spec import counts_for
from jaxsim.models.queueing.counts.metrics import totals_of
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.customers.building import simulator_of
from jaxsim.models.queueing.customers.simulator import Simulator
from jaxsim.models.queueing.figures import MetricSet
from jaxsim.models.queueing.formulas import product_structure
from jaxsim.models.queueing.formulas.product_form import ProductForm
from jaxsim.models.queueing.formulas.product_samples import (
    open_flows,
    state_reading,
)
from jaxsim.models.queueing.formulas.single_queue import is_single_queue, single_queue_reading
from jaxsim.models.queueing.formulas.two_chains import has_two_large_chains, two_chains_reading
from jaxsim.models.queueing.listed import sample_forms
from jaxsim.models.queueing.listed.counting import (
    MAX_STATES,
    STATE_WORK,
    size_obstacle,
    state_estimate,
)
from jaxsim.models.queueing.listed.listing import Listing, full_listing
from jaxsim.models.queueing.methods import NO_COUPLING, methods_of
from jaxsim.models.queueing.recipes import Recipe, is_in_table, with_values
from jaxsim.models.queueing.reporting import metrics_of, report_of
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.loads import check_stability, top_speeds
from jaxsim.models.queueing.spec.normalising import normalised
from jaxsim.models.queueing.spec.parsing import Described, NamedRate
from jaxsim.models.queueing.spec.parts import Rates, flat_rates
from jaxsim.models.queueing.spec.soundness import check_spec
from jaxsim.models.queueing.tandem.chain import TandemChain
from jaxsim.models.queueing.tandem.counters import Tandem, tandem_of

#: The most queues times classes, for everything but a product form with fixed routes.
MAX_PLACES = 4096


@pytree
class GeneralNetwork(Model):
    """Each rate is one over a law's mean. The first three are queues by classes, or one for each
    queue. The others are None in a network that has no use for them.

    Attributes:
        event_rate: Of the events that are no spelling of a queue's keys, in order.
        failure_rate, repair_rate: For each queue, of the breakdowns of a server.
        law_entries: Of the laws whose shapes were traced when the network was built.
        route_probability: Those that were traced when the network was built.
        one_rate: For each queue, whether its classes were given the same service rate.
    """

    arrival_rate: Values
    service_rate: Values
    abandon_rate: Values
    event_rate: Values | None = None
    failure_rate: Values | None = None
    repair_rate: Values | None = None
    law_entries: Values | None = None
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
        check_stability(self.spec.with_values(rates), rates)

    def parameters_valid(self) -> Flag:
        """The part of `validate` that can be done on traced rates."""
        valid = leaves.are_valid(self.spec, self.one_rate, rates := self.rates())
        if self.product_obstacle():
            return valid
        work = open_flows(self.spec, rates) / jnp.where(rates.service > 0, rates.service, jnp.inf)
        return valid & jnp.all(work.sum(axis=1) < top_speeds(self.spec))

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        """With the rate `QUEUE.KEY`, `QUEUE.KEY.CLASS` or `EVENT.rate` changed, or a number in a
        law or in routes, as in `QUEUE.service.scv`; `*` is every queue."""
        if is_in_table(self, parameter):
            return cast(Self, with_values(self, {parameter: value}))
        changes = leaves.changed(self.spec, self.named_rates, vars(self), parameter, value)
        return self.replace(**changes)

    def metric_set(self) -> MetricSet:
        return report_of(self.spec)

    def labels(self) -> dict[str, tuple[str, ...]]:
        return self.metric_set().labels()

    def metrics(self) -> dict[str, Metric]:
        by_departures = not self.product_obstacle()
        return metrics_of(self.spec, self._read, self.rates(), by_departures=by_departures)

    def columns(self) -> tuple[str, ...]:
        names, classes = self.spec.names, self.spec.classes
        counts = tuple(f"{name}/{kind}" for name in names for kind in classes) or names
        return counts + (sample_forms.further_columns(self.spec) if self.product_obstacle() else ())

    def methods(self) -> list[Method]:
        return methods_of(self)

    def default_samples(self) -> int:
        slow = any(method.fits for method in self.methods()) and not has_quick_sampler(self)
        return super().default_samples() // (10 if slow else 1)

    @cached_property
    def as_counts(self) -> CountedNetwork | None:
        """The same network, if counts can follow it."""
        return counts_for(self.spec, leaves.as_rates(None, self.spec, vars(self)), self.one_rate)

    def simulator(self, timed: bool = False, synchronised: bool = False) -> Simulator:
        _check_size(self.spec, "to simulate it")
        if is_traced(self.law_entries):
            raise InputError(
                "the simulator cannot take a law whose shape is traced; trace only its mean"
            )
        return simulator_of(
            self.spec.with_laws(self.law_entries),  # type: ignore[arg-type]
            self.rates(self._numpy()),
            description=self.describe(),
            valid=self.parameters_valid() if is_traced(self) else np.True_,
            timed=timed,
            synchronised=synchronised,
        )

    def tandem_chain(self) -> TandemChain | None:
        """The same network as a chain with perfect starts, if it is a tandem."""
        if isinstance(self.tandem(), str):
            return None
        return TandemChain(
            arrival_rate=self.arrival_rate,
            service_rate=self.service_rate,
            law_entries=self.law_entries,
            valid=jnp.asarray(self.parameters_valid(), float) if is_traced(self) else np.ones(()),
            spec=self.spec,
            description=self.describe(),
        )

    def has_formula(self) -> bool:
        if not self.product_obstacle() or is_single_queue(self.spec):
            return True
        return has_two_large_chains(self.spec, self.one_rate)

    def formula(self) -> Formula | None:
        """None also if the network is unstable, as traced rates may turn out to be."""
        if not self.has_formula():
            return None
        rates = self.rates(np)
        spec = self.spec.with_values(rates)
        try:
            check_stability(spec, rates)
        except InputError:
            return None
        if has_two_large_chains(self.spec, self.one_rate):
            totals = two_chains_reading(spec, rates.service)
            return "product form (mean value analysis)", self.metric_set().means(totals)
        if self.product_obstacle():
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

    def product_obstacle(self) -> str | None:
        return product_structure.obstacle(self.spec, self.one_rate)

    def tandem(self) -> Tandem | str:
        return tandem_of(self.spec) if self.product_obstacle() else NO_COUPLING

    def _listing(self) -> Listing | None:
        return full_listing(self.spec) if self.product_obstacle() else None

    def _listed(self) -> Listing:
        if not (found := self._listing()):
            raise InputError(f"{self.listing_obstacle()}; use jaxsim analyse")
        return found

    def _read(self, state: Array, fields: list[str]) -> list[Array]:
        if not self.product_obstacle():
            totals = state_reading(self.spec, self.rates(), state)
        elif jnp.size(state) == len(self.spec.places) and self.as_counts:
            totals = totals_of(self.as_counts.layout, self.as_counts.unit_rates(), state)
        else:
            totals = sample_forms.reading_of(self.spec, state, self.flat_rates())
        return [getattr(totals, field) for field in fields]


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
    if network.spec.has_traced_routes:
        _check_size(network.spec, "to trace its routes")
    if len(network.spec.places) > MAX_PLACES and (obstacle := network.product_obstacle()):
        _check_size(network.spec, f"without a product form ({obstacle})")
    if not is_traced(network):
        network.validate()
    return network


def _check_size(spec: NetworkSpec, purpose: str) -> None:
    if len(spec.places) > MAX_PLACES:
        raise InputError(
            f"queues times classes is over {MAX_PLACES:,}, the limit {purpose}; use fewer"
        )
