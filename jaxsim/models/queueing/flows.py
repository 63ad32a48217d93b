"""The flows between a network's queues, for its picture, from its exact or estimated means."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from jaxsim.models.queueing.counts.metrics import roles_of
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.network import GeneralNetwork
from jaxsim.models.queueing.spec.parts import ADAPTIVE_ROUTINGS, OUTSIDE, UNLIMITED

#: By origin and destination. A flow that the metrics do not give is NaN.
Flows = dict[tuple[int, int], float]
Means = Mapping[str, np.ndarray]


def ample_queues(network: CountedNetwork | GeneralNetwork) -> np.ndarray:
    """Whether each has infinitely many servers."""
    if isinstance(network, GeneralNetwork):
        return np.array([max(station.servers) >= UNLIMITED for station in network.spec.stations])
    return np.array([queue.servers is None for queue in network.layout.stations])


def flows_of(network: CountedNetwork | GeneralNetwork, means: Means) -> Flows:
    """What each queue sends on, including any that is then lost."""
    served = np.ravel(means.get("class_throughput", means["throughput"]))
    if isinstance(network, GeneralNetwork):
        flows = _by_routes(network, served)
        can_balance = not network.spec.forks and "abandonment_rate" not in means
        can_balance &= not network.spec.removable.any()
    else:
        flows, roles = _by_rules(network, served), roles_of(network.layout)
        can_balance = roles.keeps_identity and not roles.abandoned.any()
    return _balanced(flows, means) if can_balance else flows


def _by_routes(network: GeneralNetwork, served: np.ndarray) -> Flows:
    rates, flows = network.rates(np), defaultdict[tuple[int, int], float](float)
    spec, classes = network.spec.with_routes(rates.route), network.spec.shape[1]
    shared = {spec.event_places(event)[0] for event in spec.events}
    for at, place in enumerate(spec.places):
        is_unknown = place.routing in ADAPTIVE_ROUTINGS or at in shared
        for target, share in place.routes:
            flow = np.nan if is_unknown else served[at] * share
            flows[at // classes, max(target // classes, OUTSIDE)] += flow
    for queue in np.flatnonzero(rates.arrival.any(axis=1)).tolist():
        flows[OUTSIDE, queue] += rates.arrival[queue].sum()
    for event in spec.events:
        targets = [target // classes for target in spec.event_places(event)[1]]
        is_known = not (event.origins or event.by_length) and len(targets) == 1
        flow = rates.event[event.rates[0]] * event.size if is_known else np.nan
        for target in targets or ([OUTSIDE] if event.origins else []):
            flows[event.origin, target] += flow
    return dict(flows)


def _by_rules(network: CountedNetwork, served: np.ndarray) -> Flows:
    roles, rates = roles_of(network.layout), np.asarray(network.rates_of(network.tables.rules, np))
    places, flows = roles.rules.terms.place, defaultdict[tuple[int, int], float](float)
    totals = roles.total(rates, roles.served, roles.amount).ravel()
    blocking = roles.total(rates, roles.served & roles.blocks, roles.amount).ravel()
    # If only some of a queue's rules can block, their rates do not say how its flow divides.
    unequal = blocking % np.where(totals > 0, totals, 1) > 1e-12
    for rule in np.flatnonzero(rates > 0):
        terms = np.flatnonzero(roles.served[rule] | roles.abandoned[rule] & roles.goes_on[rule])
        shares = {}
        for term in terms:
            place = places[rule, term]
            share = served[place] * roles.amount[rule, term] / (totals[place] or np.nan)
            shares[int(roles.queue[rule, term])] = share
        if not shares and roles.entering[rule].any():
            shares = {OUTSIDE: 1}
        chooses = roles.candidate[rule].sum() > 1
        is_unknown = chooses or roles.abandoned[rule].any() or unequal[places[rule, terms]].any()
        targets = roles.queue[rule, roles.entering[rule] | roles.loops[rule]].tolist() or [OUTSIDE]
        for origin, share in shares.items():
            for target in targets:
                flows[origin, target] += np.nan if is_unknown else share * rates[rule]
    return dict(flows)


def _balanced(flows: Flows, means: Means) -> Flows:
    """With each unknown flow that is the only one into a queue, or out of one, worked out."""
    flows, totals = dict(flows), (means["throughput"], means["arrival_rate"])
    for _ in range(sum(map(np.isnan, flows.values()))):
        for pair in [pair for pair, flow in flows.items() if np.isnan(flow)]:
            for end in (end for end in (0, 1) if pair[end] != OUTSIDE):
                others = [flow for at, flow in flows.items() if at[end] == pair[end] and at != pair]
                if np.isfinite(known := sum(others)):
                    flows[pair] = max(totals[end][pair[end]] - known, 0)
    return flows
