"""One server with Poisson arrivals and any law: Pollaczek-Khinchine, and Cobham for ranks."""

import numpy as np

from jaxsim.models.queueing.figures import QueueTotals
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.spec.loads import mean_times
from jaxsim.models.queueing.spec.parts import OUTSIDE

SINGLE_QUEUE = Lowering(
    name="One queue",
    supports=frozenset(
        {
            Feature.OPEN,
            Feature.CLASSES,
            Feature.UNBOUNDED,
            Feature.PHASE_SERVICE,
            Feature.GENERAL_SERVICE,
            Feature.INSTANT_SERVICE,
            Feature.PRIORITIES,
            Feature.TRACED_LAWS,
        }
    ),
    limited=frozenset({Feature.ORDERS, Feature.PREEMPTION, Feature.IF_FULL}),
)


def is_single_queue(spec: NetworkSpec) -> bool:
    if len(spec.names) > 1 or SINGLE_QUEUE.refusal(spec):
        return False
    rule = spec.stations[0].discipline
    all_leave = all(place.routes == ((OUTSIDE, 1),) for place in spec.at(0))
    return all_leave and (not rule.preempts or rule.order == "fifo")


def single_queue_reading(
    spec: NetworkSpec, arrival_rate: np.ndarray, service_rate: np.ndarray
) -> QueueTotals:
    (rates,), (times,), (ranks,) = arrival_rate, mean_times(service_rate), spec.column("rank")
    squares = np.array(
        [place.service.second_moment() if place.service else 0 for place in spec.places]
    )
    loads, preempts = rates * times, spec.stations[0].discipline.preempts
    ahead, level = loads @ (ranks[:, None] < ranks), loads @ (ranks[:, None] <= ranks)
    # The classes whose service an arrival must let end.
    seen = (ranks[:, None] <= ranks) | (not preempts)
    residual = np.sum(np.where(seen, (loads * times * squares)[:, None] / 2, 0), axis=0)
    waits = np.where(rates > 0, residual / ((1 - ahead) * (1 - level)), 0)
    present = rates * (waits + times / (1 - ahead * preempts))
    flows = {"completed": arrival_rate, "entered": arrival_rate, "finished": arrival_rate}
    lengths = {"present": present[None], "jobs": present[None], "waiting": (rates * waits)[None]}
    return QueueTotals(busy=loads[None], delayed=(rates * (loads @ seen))[None], **flows, **lengths)
