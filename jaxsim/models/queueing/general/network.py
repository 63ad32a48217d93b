"""The general network model, and the highest route that fits it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import Flag, Values
from jaxsim.core.derivatives import Directions, ScoredSample, directional_derivatives
from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model, has_quick_sampler
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.sampler import Sampler
from jaxsim.core.text import counted
from jaxsim.core.validation import check_rates
from jaxsim.models.chains.tabulated import tabulated_methods
from jaxsim.models.queueing.customers.simulator import Simulator, simulator_of
from jaxsim.models.queueing.general import product_form
from jaxsim.models.queueing.general import sample_forms as forms
from jaxsim.models.queueing.general.counting import (
    MAX_STATES,
    QUICK_STATES,
    size_obstacle,
    state_estimate,
)
from jaxsim.models.queueing.general.design import Design
from jaxsim.models.queueing.general.listing import Listing, full_listing
from jaxsim.models.queueing.general.loads import check_stability, top_speeds
from jaxsim.models.queueing.general.local_chains import local_chains
from jaxsim.models.queueing.general.product_samples import ProductSampler, open_flows, state_reading
from jaxsim.models.queueing.general.queue_sets import queue_sets_sampler
from jaxsim.models.queueing.general.reporting import metrics_of, report_of
from jaxsim.models.queueing.general.single_queue import is_single_queue, single_queue_reading
from jaxsim.models.queueing.queues import in_queue
from jaxsim.models.queueing.recipes import Recipe
from jaxsim.models.queueing.tandem.chain import ZONES, TandemChain
from jaxsim.models.queueing.tandem.counters import Tandem, tandem_of

_RATES = "arrival_rate", "service_rate", "abandon_rate"
_NO_COUPLING = "the product form needs no coupling"


@pytree
class GeneralNetwork(Model):
    """Its rates are queues by classes, or one for each queue. Each is one over a law's mean.

    Attributes:
        one_rate: For each queue, whether its classes were given the same service rate.
    """

    arrival_rate: Values
    service_rate: Values
    abandon_rate: Values
    design: Design = static()
    one_rate: tuple[bool, ...] = static()
    recipe: Recipe = static(default=Recipe())

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "closed_network" if self.design.closed.all() else "open_network"

    def describe(self) -> str:
        design = self.design
        word = "closed" if design.closed.all() else "mixed" if design.closed.any() else "open"
        classes = f" and {len(design.classes)} classes" * (len(design.classes) > 1)
        return f"{word} network of {counted(len(design.names), 'queue')}{classes}"

    def rates(self) -> tuple[Array, Array, Array]:
        """Each as queues by classes."""
        return tuple(
            jnp.reshape(jnp.asarray(getattr(self, key), float), self.design.shape) for key in _RATES
        )  # type: ignore[return-value]

    def host_rates(self) -> tuple[np.ndarray, ...]:
        """The same in float64, where they are not traced."""
        return tuple(
            np.array(getattr(self, key), float).reshape(self.design.shape) for key in _RATES
        )

    def validate(self) -> None:
        design = self.design
        for key, used in zip(_RATES, self._used(), strict=True):
            if np.shape(getattr(self, key)) != design.state_shape:
                raise InputError(f"{key} must keep the shape {design.state_shape}")
            rates = np.reshape(getattr(self, key), design.shape)
            for queue, name in enumerate(design.names):
                with in_queue(name):
                    check_rates(key, rates[queue].squeeze())
                    if np.any(((rates[queue] > 0) != used[queue]) & design.live[queue]):
                        raise InputError(f"{key} changes to or from 0; build the network anew")
                    differs = len(set(rates[queue][design.live[queue]].tolist())) > 1
                    if key == "service_rate" and self.one_rate[queue] and differs:
                        raise InputError(f"{key} now differs by class; build the network anew")
        check_stability(design, *self.host_rates()[:2])

    def parameters_valid(self) -> Flag:
        """The part of `validate` that can be done on traced rates."""
        rates, design = jnp.stack(self.rates()), self.design
        valid = jnp.all(
            jnp.isfinite(rates) & (rates >= 0) & (((rates > 0) == self._used()) | ~design.live)
        )
        fastest = jnp.where(design.live, rates[1], 0).max(axis=1, keepdims=True)
        valid &= jnp.all((rates[1] == fastest) | ~design.live | ~np.array(self.one_rate)[:, None])
        if self._product_obstacle():
            return valid
        work = open_flows(design, rates[0]) / jnp.where(rates[1] > 0, rates[1], jnp.inf)
        return valid & jnp.all(work.sum(axis=1) < top_speeds(design))

    def metrics(self) -> dict[str, Metric]:
        by_departures = not self._product_obstacle()
        return metrics_of(self.design, self._read, *self.rates(), by_departures=by_departures)

    def methods(self) -> list[Method]:
        why_not = self._product_obstacle()
        reason = why_not or "its law is a product over the queues (BCMP), and needs no coupling"
        ways = {"sampler": self._product_sampler, "gradient_sampler": self._scored_sampler}
        product = Method("product-form", not why_not, reason, **ways)  # type: ignore[arg-type]
        if why_not and (found := forms.drawn_listing(self.design)):
            samples = forms.of_listed(self.design)
            listed = tabulated_methods(self, samples, found.band, self.parameters_valid)
            listed = [replace(method, validate=found.checked) for method in listed]
        else:
            reason = "the product form needs no list of states"
            reason = self.listing_obstacle(quickly=True) or reason if why_not else reason
            listed = [Method(name, False, reason) for name in ("solved", "all-states")]
        return [product, *listed, self._by_zones(), self._by_queue_sets()]

    def default_samples(self) -> int:
        slow = any(method.fits for method in self.methods()) and not has_quick_sampler(self)
        return super().default_samples() // (10 if slow else 1)

    def has_formula(self) -> bool:
        return not self._product_obstacle() or is_single_queue(self.design)

    def formula(self) -> Formula | None:
        """None also if the network is unstable, as traced rates may turn out to be."""
        if not self.has_formula():
            return None
        try:
            check_stability(self.design, *(rates := self.host_rates()[:2]))
        except InputError:
            return None
        if self._product_obstacle():
            name, reading = "Pollaczek-Khinchine formula", single_queue_reading(self.design, *rates)
        else:
            name, reading = (
                "product form (BCMP)",
                product_form.ProductForm(self.design, *rates).reading(),
            )
        return name, report_of(self.design).means(reading)

    def simulator(self, *features: str) -> Simulator:
        """`features` may be "timed" and "synchronised": see `Simulator`."""
        return simulator_of(self, frozenset(features))

    def tandem_chain(self) -> TandemChain | None:
        """The same network as a chain with perfect starts, if it is a tandem."""
        if isinstance(self._tandem(), str):
            return None
        traced = is_traced(self)
        return TandemChain(
            rates=self._flat_rates() if traced else np.ravel(self.host_rates()),
            valid=self.parameters_valid() if traced else np.True_,
            design=self.design,
            description=self.describe(),
        )

    def listing_obstacle(self, quickly: bool) -> str | None:
        """Why its states cannot be listed, or cannot in a few seconds."""
        if quickly and QUICK_STATES < state_estimate(self.design) <= MAX_STATES:
            return "its states would take long to list"
        too_many = f"its states are too many to list (the limit is {MAX_STATES:,})"
        return None if self._listing() else size_obstacle(self.design) or too_many

    def state_count(self) -> int | float:
        return len(found.states) if (found := self._listing()) else math.inf

    def states(self) -> np.ndarray:
        return self._listed().checked().states

    def moves(self, state: Array) -> tuple[Array, Array]:
        rows, rates = self._listed().moves.of(state[-1], self._flat_rates())
        return lax.optimization_barrier(jnp.asarray(self._listed().states))[rows], rates

    def labels(self) -> dict[str, tuple[str, ...]]:
        return report_of(self.design).labels()

    def host_moves(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, rates = self._listed().moves.on_host(states[:, -1], np.ravel(self.host_rates()))
        return self._listed().states[rows], rates

    def host_means(self, states: np.ndarray, law: np.ndarray) -> dict[str, np.ndarray]:
        reading = self._listed().mean_reading(self.design, law, np.ravel(self.host_rates()))
        return report_of(self.design).means(reading)

    def columns(self) -> tuple[str, ...]:
        names, classes = self.design.names, self.design.classes
        counts = tuple(f"{name}/{kind}" for name in names for kind in classes) or names
        return counts + (forms.further_columns(self.design) if self._product_obstacle() else ())

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        """With the rate `QUEUE.KEY` or `QUEUE.KEY.CLASS` changed; `*` is every queue."""
        design, parameter = self.design, parameter.removeprefix("queue.")
        for key, used in zip(_RATES, self._used(), strict=True):
            name, found, kind = parameter.partition(f".{key}")
            if not found:
                continue
            if name != "*" and name not in design.names:
                raise unknown("queue", name, design.names)
            if kind and kind[1:] not in design.classes:
                raise unknown("class", kind[1:], design.classes)
            queues = np.array([[name in ("*", other)] for other in design.names])
            classes = np.array([kind[1:] in ("", other) for other in design.classes or [""]])
            if not (chosen := (used & queues & classes).reshape(design.state_shape)).any():
                raise InputError(
                    f"{shown(parameter)} is not in use; build the network anew with it"
                )
            where = jnp.where if is_traced((value, getattr(self, key))) else np.where
            return self.replace(**{key: where(chosen, value, getattr(self, key))})
        raise InputError(
            f"parameter is {shown(parameter)}; name a queue's rate, as in "
            f"{shown(f'{design.names[0]}.service_rate')}, or pass a function that builds the model"
        )

    def _axis_names(self, field: str) -> tuple[tuple[str, ...], ...]:
        return (self.design.names, self.design.classes) if field in _RATES else ()

    def _flat_rates(self) -> Array:
        return jnp.stack(self.rates()).ravel()

    def _used(self) -> np.ndarray:
        """Which of the three arrays' entries must be above 0."""
        laws = [[bool(place.arrivals), bool(place.patience)] for place in self.design.places]
        arrivals, patience = np.transpose(laws).reshape(2, *self.design.shape)
        return np.stack([arrivals, self.design.live & ~self.design.instant, patience])

    def _product_obstacle(self) -> str | None:
        return product_form.obstacle(self.design, self.one_rate)

    def _tandem(self) -> Tandem | str:
        return tandem_of(self.design) if self._product_obstacle() else _NO_COUPLING

    def _by_zones(self) -> Method:
        if isinstance(tandem := self._tandem(), str):
            return Method("zones", False, tandem)

        def sampler() -> Sampler:
            chain = cast(TandemChain, self.tandem_chain())
            return chain.sampler(partial(forms.from_counters, tandem))

        return Method("zones", True, ZONES, sampler=sampler, slow=True)

    def _by_queue_sets(self) -> Method:
        found = local_chains(self.design) if self._product_obstacle() else _NO_COUPLING
        if isinstance(found, str):
            return Method("queue-sets", False, found)

        def sampler() -> Sampler:
            finish = partial(forms.from_local_rows, self.design)
            rates, valid = self._flat_rates(), self.parameters_valid()
            return queue_sets_sampler(self.design, rates, valid, finish)

        reason = "couples by keeping the set of states that each queue may be in"
        return Method("queue-sets", True, reason, sampler=sampler, slow=True)

    def _listing(self) -> Listing | None:
        return full_listing(self.design) if self._product_obstacle() else None

    def _listed(self) -> Listing:
        if not (found := self._listing()):
            raise InputError(f"{self.listing_obstacle(False)}; use jaxsim analyse")
        return found

    def _read(self, state: Array, fields: list[str]) -> list[Array]:
        if self._product_obstacle():
            reading = forms.reading_of(self.design, state, self._flat_rates())
        else:
            reading = state_reading(self.design, *self.rates()[:2], state)
        return [getattr(reading, field) for field in fields]

    def _product_sampler(self, finish: Callable[[Array], object] = lambda state: state) -> Sampler:
        return ProductSampler(self.design, self.rates()[:2], self.parameters_valid(), finish)

    def _scored_sampler(self, directions: Directions) -> Sampler:
        """The score lacks the constant's derivative, which a covariance does not notice."""

        def log_demands(model: GeneralNetwork) -> Array:
            arrivals, services, _ = model.rates()
            visits = open_flows(self.design, arrivals)
            logs = (jnp.log(jnp.where(each > 0, each, 1)) for each in (visits, services))
            return (next(logs) - next(logs)).ravel()

        slopes = directional_derivatives(log_demands, jax.tree.map(jnp.asarray, self), directions)
        return self._product_sampler(
            lambda state: ScoredSample(state, jnp.sum(slopes * state.reshape(1, -1), 1))
        )
