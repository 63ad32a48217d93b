"""The constructors of networks."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import cast

from jaxsim.core.errors import BeyondCountsError, InputError
from jaxsim.models.queueing.counts.closed.building import CLOSED_COUNTS, MAX_QUEUES, closed_counts
from jaxsim.models.queueing.counts.closed.network import ClosedNetwork
from jaxsim.models.queueing.counts.open.building import OPEN_COUNTS, open_counts
from jaxsim.models.queueing.counts.open.network import OpenNetwork
from jaxsim.models.queueing.customers.lowering import SIMULATOR
from jaxsim.models.queueing.network import GeneralNetwork, general_network
from jaxsim.models.queueing.oversights import warn_of_oversights
from jaxsim.models.queueing.recipes import with_recipe
from jaxsim.models.queueing.released_classes import is_spelt_as_counts
from jaxsim.models.queueing.spec.features import features_of
from jaxsim.models.queueing.spec.inputs import Event, Queue, Region, Sync
from jaxsim.models.queueing.spec.parsing import Described, NetworkInputs, parse
from jaxsim.models.queueing.spec.synonyms import without_synonyms

AnyNetwork = OpenNetwork | ClosedNetwork | GeneralNetwork


def open_network(
    queues: Sequence[Queue],
    events: Sequence[Event] = (),
    *,
    customers: Mapping[str, int] | None = None,
    classes: Sequence[str] = (),
    reference: str | Mapping[str, str] | None = None,
    regions: Sequence[Region] = (),
    period: float | None = None,
) -> OpenNetwork | GeneralNetwork:
    """An open network from its queues and any further events. Rates may be traced.

    Args:
        queues: Each with its arrivals, its service and its routes.
        events: Overflow, abandonment, forks, joins and the like.
        customers: The number in each closed class, for a mixed network.
        classes: Their order, if it is not that in which they are first listed.
        reference: The queue at which each closed class starts, and counts its cycles.
        regions: Sets of queues that share a limit.
        period: How long each entry of a schedule lasts; 1 by default.

    Returns:
        The model. A state is the queue lengths, then the phase of any phase-type server.

    >>> network = open_network(
    ...     [Queue("near", capacity=4, service_rate=1), Queue("far", capacity=9, service_rate=0.5)],
    ...     [Event("route", 1.2, to=["near", "far"])],
    ... )
    >>> network.describe()
    'open network of 2 queues'
    """
    inputs = NetworkInputs(
        is_closed=False,
        queues=queues,
        events=events,
        customers=customers,
        classes=classes,
        reference=reference,
        regions=regions,
        period=period,
    )
    return cast(OpenNetwork | GeneralNetwork, network_from(inputs))


def closed_network(
    queues: Sequence[Queue],
    customers: int | Mapping[str, int] | Mapping[tuple[str, ...], int],
    *,
    syncs: Sequence[Sync] = (),
    events: Sequence[Event] = (),
    classes: Sequence[str] = (),
    reference: str | Mapping[str, str] | None = None,
    regions: Sequence[Region] = (),
    period: float | None = None,
) -> ClosedNetwork | GeneralNetwork:
    """A network whose customers never leave. One who finds the next queue full is served again.

    Args:
        queues: With routes that sum to 1. With classes, `service_rate` may map each class to its
            rate, and `routes` each class to its routes.
        customers: A number; or class name to number, in order of priority; or a tuple of queue
            names to number, for groups of queues that each keep their own total.
        syncs: Synchronised moves, for a network without classes.
        events, classes, reference, regions, period: As for `open_network`.

    Returns:
        The model. A state is the queue lengths, or queues by classes.

    >>> ring = closed_network([
    ...     Queue("cpu", service_rate=2, routes={"disk": 1}),
    ...     Queue("disk", service_rate=1, capacity=2, routes={"cpu": 1}),
    ... ], customers=5)
    >>> ring.state_count()
    3
    """
    inputs = NetworkInputs(
        is_closed=True,
        queues=queues,
        events=events,
        syncs=syncs,
        customers=customers,
        classes=classes,
        reference=reference,
        regions=regions,
        period=period,
    )
    return cast(ClosedNetwork | GeneralNetwork, network_from(inputs))


def network_from(inputs: NetworkInputs) -> AnyNetwork:
    written = parse(inputs)
    network = _lowered(written, is_spelt_as_counts(inputs))
    warn_of_oversights(network, written.spec, inputs)
    return with_recipe(network, network_from, inputs)


def _lowered(written: Described, prefers_counts: bool) -> AnyNetwork:
    refusal = None
    if prefers_counts:
        try:
            return _counts(written)
        except BeyondCountsError as error:
            refusal = error
    described = without_synonyms(written)
    if SIMULATOR.refusal(described.spec):
        return _only_by_counts(written, described)
    # Where counts refuse it for its size alone, any other fault is the one to name.
    if not refusal or len(described.spec.names) > MAX_QUEUES:
        return general_network(described)
    with suppress(InputError):
        return general_network(described)
    raise refusal


def _counts(described: Described) -> OpenNetwork | ClosedNetwork:
    return closed_counts(described) if described.spec.closed.all() else open_counts(described)


def _only_by_counts(written: Described, described: Described) -> OpenNetwork | ClosedNetwork:
    """For a network with a feature that the simulator lacks. A refusal names that feature, and
    the one that counts lack."""
    lacking_in_simulator = SIMULATOR.unsupported(described.spec)
    first, where = next(iter(lacking_in_simulator.items()))
    counts = (
        CLOSED_COUNTS if first in CLOSED_COUNTS.supports | CLOSED_COUNTS.limited else OPEN_COUNTS
    )
    if lacking := counts.unsupported(described.spec):
        uses = ", ".join(f"{feature} ({place})" for feature, place in lacking.items())
        raise InputError(
            f"{where} has {first}, which cannot be combined with {uses}; remove one side. The "
            "manual's table of features says which go together"
        )
    try:
        return _counts(written)
    except BeyondCountsError as error:
        limited = [
            each
            for each in features_of(described.spec)
            if each != first and (each in counts.limited or each in lacking_in_simulator)
        ]
        beside = f", here beside {' and '.join(limited)}" if limited else ""
        raise InputError(
            f"{where} has {first}, which only counts can follow{beside}: {error}"
        ) from None
