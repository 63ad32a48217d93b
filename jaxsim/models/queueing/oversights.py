"""Warnings of what a network allows, but its author probably did not mean."""

import difflib
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.errors import OversightWarning, shown
from jaxsim.core.pytree import is_traced
from jaxsim.models.queueing.counts.metrics import roles_of
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.network import GeneralNetwork
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.parsing import NetworkInputs
from jaxsim.models.queueing.spec.parts import UNLIMITED

_MOST_WARNINGS = 5


def warn_of_oversights(
    network: CountedNetwork | GeneralNetwork, written: NetworkSpec, inputs: NetworkInputs
) -> None:
    if not is_traced(network):
        found = chain(_misspelt_classes(inputs, written.classes), _oversights(network, written))
        for text in islice(found, _MOST_WARNINGS):
            warnings.warn(text, OversightWarning, stacklevel=4)


def _oversights(network: CountedNetwork | GeneralNetwork, written: NetworkSpec) -> Iterator[str]:
    queues, capacities = written.stations, written.column("admitted_below").max(axis=1)
    for queue, capacity in zip(queues, capacities, strict=True):
        if capacity < (servers := min(queue.servers)) < UNLIMITED:
            yield (
                f"queue {shown(queue.name)} has {servers:,} servers but a capacity of "
                f"{capacity:,}, which includes those in service, so the other servers never "
                "work; for a waiting room, add the servers to it"
            )
    open_classes = [
        name for name, n in zip(written.classes, written.customers, strict=False) if n is None
    ]
    for event in written.events:
        brings_customers = not event.origins and event.type != "negative"
        if brings_customers and event.kind is None and len(open_classes) > 1:
            yield (
                f"{event.label} has one rate, so it brings class {shown(open_classes[0])} alone; "
                "give rate as a table by class"
            )
    for server in network.layout.phases if isinstance(network, CountedNetwork) else ():
        if not server.only_service:
            name = shown(queues[server.queue].name)
            yield (
                f"queue {name} has both a service_rate and a phase_service, "
                "which run at once; remove one"
            )
    for at in np.flatnonzero(_has_idle_patience(network)).tolist():
        yield (
            f"queue {shown(queues[at].name)} serves everyone at once, so nobody waits and nobody "
            'gives up; for a line served in any order, use discipline = "random-order"'
        )
    for at in np.flatnonzero(~_is_entered(network)).tolist():
        yield (
            f"no customer can reach queue {shown(queues[at].name)}; "
            "give it arrivals or a route, or remove it"
        )


def _misspelt_classes(inputs: NetworkInputs, classes: Sequence[str]) -> Iterator[str]:
    """Naming a class makes it, unless `classes` lists them all."""
    if len(classes) < 2 or len(inputs.classes):
        return
    parts = [*inputs.queues, *inputs.events, *inputs.regions]
    values = [value for part in parts for key, value in vars(part).items() if key != "name"]
    named: Counter[str] = Counter()
    for text in _texts([inputs.customers, inputs.reference, values]):
        named[text if text in classes else text.rpartition("/")[2]] += 1
    # Names such as part_a and part_b, or job and job2, differ on purpose.
    stems = {name: re.sub(r"\d+|[\W_][^\W_]$|(?<=[a-z])[A-Z]$", "", name) for name in classes}
    for at, name in enumerate(classes):
        if named[name] != 1:
            continue
        others = [
            other
            for position, other in enumerate(classes)
            if stems[other] != stems[name] and (position < at or named[other] > 1)
        ]
        for other in difflib.get_close_matches(name, others, n=1, cutoff=0.8):
            if abs(len(other) - len(name)) <= 1:
                yield (
                    f"class {shown(name)} is named only once, and is nearly {shown(other)}; "
                    "correct it, or if both are meant, list every class in classes"
                )


def _texts(value: object) -> Iterator[str]:
    """The keys of the tables in a value, and its words."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for entry in value:
            if not isinstance(entry, float):
                yield from _texts(entry)


def _has_idle_patience(network: CountedNetwork | GeneralNetwork) -> np.ndarray:
    """For each queue, whether it shares its servers and yet has abandonment."""
    if isinstance(network, GeneralNetwork):
        spec = network.spec
        shares = np.array([bool(station.discipline.shares) for station in spec.stations])
        return shares & [any(p.patience for p in spec.at(at)) for at in range(len(shares))]
    roles, shares = roles_of(network.layout), network.layout.shares
    return shares & np.isin(np.arange(len(shares)), roles.queue[roles.abandoned])


def _is_entered(network: CountedNetwork | GeneralNetwork) -> np.ndarray:
    if isinstance(network, GeneralNetwork):
        return np.asarray(network.spec.live.any(axis=1))
    count, roles = len(network.layout.names), roles_of(network.layout)
    if network.layout.groups:  # a closed one is refused unless it is connected
        return np.ones(count, bool)
    rule, term = np.nonzero(
        roles.entering & (np.asarray(network.rates_of(roles.rules, np)) > 0)[:, None]
    )
    origins = np.where(roles.outside[rule, 0], count, roles.queue[rule, 0])
    graph = sparse.csr_array(
        (np.ones(len(rule)), (origins, roles.queue[rule, term])), (count + 1,) * 2
    )
    return np.isin(np.arange(count), csgraph.breadth_first_order(graph, count)[0])
