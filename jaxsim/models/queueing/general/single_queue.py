"""One server with Poisson arrivals and any law: Pollaczek-Khinchine, and Cobham for ranks."""

import numpy as np

from jaxsim.models.queueing.figures import Reading
from jaxsim.models.queueing.general.design import Design, Station
from jaxsim.models.queueing.general.laws import EXPONENTIAL
from jaxsim.models.queueing.general.loads import mean_times
from jaxsim.models.queueing.table import OUTSIDE


def is_single_queue(design: Design) -> bool:
    station, rule = design.stations[0], design.stations[0].discipline
    plain = station == Station(station.name, (1,), rule) and not (design.refusals or rule.shares)
    simple = (
        place.arrivals == EXPONENTIAL and place.routes == ((OUTSIDE, 1),) and not place.patience
        for place in design.at(0)
    )
    in_order = not rule.preempts or rule.order == "fifo"
    return len(design.names) == design.periods == 1 and plain and in_order and all(simple)


def single_queue_reading(
    design: Design, arrival_rate: np.ndarray, service_rate: np.ndarray
) -> Reading:
    (rates,), (times,), (ranks,) = arrival_rate, mean_times(service_rate), design.column("rank")
    squares = np.array(
        [place.service.second_moment() if place.service else 0 for place in design.places]
    )
    loads, preempts = rates * times, design.stations[0].discipline.preempts
    ahead, level = loads @ (ranks[:, None] < ranks), loads @ (ranks[:, None] <= ranks)
    # The classes whose service an arrival must let end.
    seen = (ranks[:, None] <= ranks) | (not preempts)
    residual = np.sum(np.where(seen, (loads * times * squares)[:, None] / 2, 0), axis=0)
    waits = np.where(rates > 0, residual / ((1 - ahead) * (1 - level)), 0)
    present = rates * (waits + times / (1 - ahead * preempts))
    flows = {"completed": arrival_rate, "entered": arrival_rate, "finished": arrival_rate}
    lengths = {"present": present[None], "jobs": present[None], "waiting": (rates * waits)[None]}
    return Reading(busy=loads[None], delayed=(rates * (loads @ seen))[None], **flows, **lengths)
