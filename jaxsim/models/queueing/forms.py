"""What the layers above ask of a network, so that none of them need know its class.

Each function takes any model, and gives the plain answer for one that is no network.
"""

from contextlib import suppress
from typing import NamedTuple

from jaxsim.core.errors import InputError
from jaxsim.core.model import Model, has_quick_sampler
from jaxsim.models.queueing.counts.from_spec import description_of
from jaxsim.models.queueing.counts.metrics import roles_of
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.customers.lowering import SIMULATOR
from jaxsim.models.queueing.customers.simulator import Simulator
from jaxsim.models.queueing.figures import MetricSet
from jaxsim.models.queueing.network import GeneralNetwork, general_network
from jaxsim.models.queueing.passages.tagging import can_tag
from jaxsim.models.queueing.spec.synonyms import without_synonyms
from jaxsim.models.queueing.tandem.zones import least_pilot_work

# Beyond this, the simulator of customers is so much quicker than a tandem's chain that it is used.
_MOST_EVENTS_PER_CHANGE = 8


def cheapest_form(model: Model) -> Model:
    """The model to use for a call that returns no states: its counts, wherever those give all its
    metrics and lose no formula. So two spellings of a network take the same routes."""
    if not isinstance(model, GeneralNetwork) or not (counts := model.as_counts):
        return model
    has_every_metric = model.labels().keys() <= counts.labels().keys()
    has_every_wait = not counts.metric_set().unknown_waits
    loses_formula = model.has_formula() and not counts.has_product_form()
    return counts if has_every_metric and has_every_wait and not loses_formula else model


def gradient_form(model: Model) -> Model:
    """For the derivative of a named metric from samples. A tandem that only zones can sample
    becomes the chain of its counters, in which occurrences can be forced."""
    if isinstance(model, GeneralNetwork) and not has_quick_sampler(model):
        return model.tandem_chain() or model
    return model


def counts_form(model: Model) -> Model:
    """The same, but only if a start, which is a table of counts, means the same for both."""
    form = cheapest_form(model)
    return model if isinstance(form, CountedNetwork) and form.layout.phases else form


def solvable_form(model: Model) -> Model:
    """The model, unless only its counts can be solved."""
    if isinstance(model, GeneralNetwork) and not model.has_formula() and model.listing_obstacle():
        return model.as_counts or model
    return model


def quickest_formula_form(model: Model) -> Model:
    """For means at many sizes. The formula of closed counts compiles for each, and the general
    one compiles nothing."""
    if isinstance(model, CountedNetwork) and model.layout.groups and model.has_product_form():
        with suppress(InputError):
            if (general := general_form(model)).has_formula():
                return general
    return model


def general_form(model: Model) -> GeneralNetwork:
    """The same network, in the form that has a simulator of customers."""
    if isinstance(model, GeneralNetwork):
        return model
    if not isinstance(model, CountedNetwork):
        raise InputError(f"this {model.describe()} has no customers")
    described = without_synonyms(description_of(model))
    if reason := SIMULATOR.refusal(described.spec):
        raise InputError(f"its customers cannot be followed one by one, as {reason}")
    return general_network(described)


def metric_set_of(model: Model) -> MetricSet | None:
    return model.metric_set() if isinstance(model, GeneralNetwork | CountedNetwork) else None


def has_system_time(model: Model) -> bool:
    """Forks and joins of counts do not say which copies belong together."""
    return not isinstance(model, CountedNetwork) or roles_of(model.layout).keeps_identity


def is_tagged(model: Model) -> bool:
    """Whether a customer can be tagged in its states. Other networks need the simulator."""
    return isinstance(model, CountedNetwork) and can_tag(model.layout)


def is_timed(model: Model) -> bool:
    """Whether it is a simulator that logs the times of its customers."""
    return isinstance(model, Simulator) and model.is_timed


def simulated_labels(model: Model) -> dict[str, tuple[str, ...]]:
    """The entries of the metrics that only its simulator has."""
    if not isinstance(model, GeneralNetwork) or model.spec.periods == 1:
        return {}
    return {name: metric.labels for name, metric in model.simulator().metrics().items()}


class ForwardChain(NamedTuple):
    """A chain with perfect starts that can run in a model's place, unless there is a `refusal`."""

    chain: Model
    refusal: str | None


def forward_chain(model: Model, start_work: float) -> ForwardChain | None:
    """That of a tandem. `start_work` is the most that its starts may take."""
    if not isinstance(model, GeneralNetwork) or not (chain := model.tandem_chain()):
        return None
    if least_pilot_work(chain.tandem) > start_work:
        return ForwardChain(chain, "it has too many stages for a quick perfect start")
    if chain.events_per_change() > _MOST_EVENTS_PER_CHANGE:
        return ForwardChain(chain, "its rates are too far apart for runs from perfect starts")
    return ForwardChain(chain, None)
