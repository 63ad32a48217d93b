"""The methods that sample a network which is not spelt as counts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.score import log_shares, scored_table_kernel
from jaxsim.core.abilities import Listable
from jaxsim.core.arrays import Flag
from jaxsim.core.derivatives import Directions, ScoredSample, directional_derivatives
from jaxsim.core.model import Method, Model
from jaxsim.core.sampler import Sampler
from jaxsim.models.chains.converting import converted_method
from jaxsim.models.chains.tabulated import tabulated_methods
from jaxsim.models.queueing.counts.from_spec import has_only_counts
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.formulas.product_samples import ProductSampler, log_demands
from jaxsim.models.queueing.listed import sample_forms
from jaxsim.models.queueing.listed.counting import MAX_STATES, QUICK_STATES, state_estimate
from jaxsim.models.queueing.listed.local_chains import local_chains
from jaxsim.models.queueing.listed.queue_sets import queue_sets_sampler
from jaxsim.models.queueing.listed.scores import with_scores
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.parts import Rates
from jaxsim.models.queueing.tandem.chain import ZONES, TandemChain
from jaxsim.models.queueing.tandem.counters import Tandem
from jaxsim.models.queueing.tandem.zones import zone_kernel

NO_COUPLING = "the product form needs no coupling"


class SampledNetwork(Listable, Protocol):
    """What the methods read of a `GeneralNetwork`."""

    @property
    def spec(self) -> NetworkSpec: ...
    @property
    def as_counts(self) -> CountedNetwork | None: ...
    def rates(self) -> Rates: ...
    def flat_rates(self) -> Array: ...
    def parameters_valid(self) -> Flag: ...
    def product_obstacle(self) -> str | None: ...
    def listing_obstacle(self) -> str | None: ...
    def tandem(self) -> Tandem | str: ...
    def tandem_chain(self) -> TandemChain | None: ...


def methods_of(network: SampledNetwork) -> list[Method]:
    """Its own, and where it is a network of counts in another spelling, that one's too."""
    direct = [_by_product_form(network), *_by_listing(network)]
    coupled = [_by_zones(network), _by_queue_sets(network)]
    fitting = {method.name for method in (*direct, *coupled) if method.fits}
    borrowed = [method for method in _by_counts(network) if method.name not in fitting]
    taken = {method.name for method in borrowed}
    direct, coupled = ([m for m in own if m.name not in taken] for own in (direct, coupled))
    return [*direct, *borrowed, *coupled]


def _slopes(
    function: Callable[[SampledNetwork], Array], network: SampledNetwork, along: Directions
) -> Array:
    return directional_derivatives(function, jax.tree.map(jnp.asarray, network), along)


def _by_product_form(network: SampledNetwork) -> Method:
    def sampler(finish: Callable[[Array], object] = lambda state: state) -> Sampler:
        return ProductSampler(network.spec, network.rates(), network.parameters_valid(), finish)

    def gradient_sampler(directions: Directions) -> Sampler:
        """The score lacks the constant's derivative, which a covariance does not notice."""
        slopes = _slopes(lambda at: log_demands(at.spec, at.rates()), network, directions)
        return sampler(lambda state: ScoredSample(state, jnp.sum(slopes * state.reshape(1, -1), 1)))

    obstacle = network.product_obstacle()
    return Method(
        name="product-form",
        fits=not obstacle,
        reason=obstacle or "its law is a product over the queues (BCMP), and needs no coupling",
        sampler=sampler,
        gradient_sampler=None if obstacle else gradient_sampler,
        direct=True,
    )


def _by_listing(network: SampledNetwork) -> list[Method]:
    spec = network.spec
    if not network.product_obstacle():
        reason = "the product form needs no list of states"
    elif found := sample_forms.drawn_listing(spec):
        samples = sample_forms.of_listed(spec)
        solved, coupled = tabulated_methods(network, samples, found.band, network.parameters_valid)
        solved = with_scores(solved, found, type(network).flat_rates, network)
        return [replace(method, validate=found.checked) for method in (solved, coupled)]
    elif QUICK_STATES < state_estimate(spec) <= MAX_STATES:
        reason = "its states would take long to list"
    else:
        reason = network.listing_obstacle() or "coupling gives its samples sooner"
    return [Method(name, False, reason) for name in ("solved", "all-states")]


def _by_counts(network: SampledNetwork) -> list[Method]:
    counts = network.as_counts if network.product_obstacle() else None
    if not (counts and has_only_counts(counts)):
        return []
    finish = partial(sample_forms.from_counts, network.spec)
    return [
        converted_method(method, cast(Model, network), lambda model: model.as_counts, finish)
        for method in counts.methods()
        if method.fits
    ]


def _by_zones(network: SampledNetwork) -> Method:
    if isinstance(tandem := network.tandem(), str):
        return Method("zones", False, tandem)

    def chain_of(network: SampledNetwork) -> TandemChain:
        return cast(TandemChain, network.tandem_chain())

    def kernel() -> BlockKernel:
        finish = partial(sample_forms.from_counters, tandem)
        return zone_kernel(tandem, finish, chain_of(network).event_table())

    def gradient_sampler(directions: Directions) -> Sampler:
        """These samples are not counters, so no occurrence can be forced in them. The score
        therefore covers even the rarest event."""
        slopes = _slopes(lambda at: log_shares(chain_of(at).event_rates()), network, directions)
        return Coupling(scored_table_kernel(kernel(), slopes.T))

    return Method(
        name="zones",
        fits=True,
        reason=ZONES,
        sampler=lambda: Coupling(kernel()),
        gradient_sampler=gradient_sampler,
        slow=True,
    )


def _by_queue_sets(network: SampledNetwork) -> Method:
    spec = network.spec
    found = local_chains(spec) if network.product_obstacle() else NO_COUPLING
    if isinstance(found, str):
        return Method("queue-sets", False, found)

    def sampler() -> Sampler:
        finish = partial(sample_forms.from_local_rows, spec)
        return queue_sets_sampler(spec, network.flat_rates(), network.parameters_valid(), finish)

    reason = "couples by keeping the set of states that each queue may be in"
    return Method("queue-sets", True, reason, sampler=sampler, slow=True)
