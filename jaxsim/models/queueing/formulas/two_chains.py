"""The means of a product form with two closed chains that are too large for tables of its law."""

import numpy as np

from jaxsim.models.queueing.counts.closed.mean_values import mean_values, suits_mean_values
from jaxsim.models.queueing.figures import QueueTotals
from jaxsim.models.queueing.formulas.product_form import product_reading
from jaxsim.models.queueing.formulas.product_structure import (
    TOO_LARGE,
    Routing,
    obstacle,
    own_returns,
    structure,
)
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.loads import mean_times


def has_two_large_chains(spec: NetworkSpec, one_rate: tuple[bool, ...]) -> bool:
    if obstacle(spec, one_rate) not in (None, TOO_LARGE) or not spec.closed.all():
        return False
    for station, returns in zip(spec.stations, own_returns(spec), strict=True):
        may_pass_the_line = returns.any() and station.discipline.order != "fifo"
        if station.speeds != (1,) or may_pass_the_line:
            return False
    return suits_mean_values(structure(spec).totals, _servers(spec), spec.room)


def two_chains_reading(spec: NetworkSpec, service_rate: np.ndarray) -> QueueTotals:
    form = structure(spec)
    groups = form.groups.clip(max=1)  # a class with no customers has no visits either
    work = form.visits * mean_times(service_rate)
    demands = work @ (groups[:, None] == np.arange(2))
    found = mean_values(demands, _servers(spec) > 1, form.totals)
    completed = form.visits * found.throughputs[groups]
    return product_reading(
        np,
        spec,
        Routing.of(spec),
        present=work * (found.lengths * mean_times(demands))[:, groups],
        busy=work * found.throughputs[groups],
        completed=completed,
        delayed=completed * found.delay_chances[:, groups],
    )


def _servers(spec: NetworkSpec) -> np.ndarray:
    return np.array([station.servers[0] for station in spec.stations])
