"""Builds the simulator of a network, with arrays and a warm-up of the size that it needs."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.core.arrays import Flag
from jaxsim.core.dynamics import Outlook
from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced
from jaxsim.models.queueing.customers.approximation import approximate
from jaxsim.models.queueing.customers.indexed import SUPPORTED_FLAGS
from jaxsim.models.queueing.customers.lowering import lower
from jaxsim.models.queueing.customers.outlook import crowded_counts, outlook_of, traced_outlook
from jaxsim.models.queueing.customers.simulator import MAX_RECORDS, Simulator
from jaxsim.models.queueing.customers.time_scales import pacing_of, traced_pacing
from jaxsim.models.queueing.reporting import peaks_of, report_of, room_of
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.laws import EXPONENTIAL
from jaxsim.models.queueing.spec.loads import may_grow, usual_customers
from jaxsim.models.queueing.spec.parts import Rates
from jaxsim.models.queueing.spec.soundness import initial_counts

_TRACED_RECORDS = 512
# Each place of a synchronised run draws for every step, so only so many are worth it.
_MOST_SYNCHRONISED = 24
# With fewer records and places, it is quicker to look at all of them in every step.
_FEWEST_INDEXED = 160


def simulator_of(
    spec: NetworkSpec,
    rates: Rates,
    *,
    description: str,
    valid: Flag,
    timed: bool,
    synchronised: bool,
) -> Simulator:
    """`rates` are on the host unless they are traced."""
    if traced := is_traced(rates):
        pacing = traced_pacing(spec, rates)
        outlook, usual = traced_outlook(spec, pacing), _traced_size(spec)
    else:
        pacing = pacing_of(rough := approximate(spec, rates))
        outlook = outlook_of(spec, rates, rough, pacing)
        usual = usual_customers(rough.spec, rough.arrivals, rough.services) + rough.backlog
    if (crowded := crowded_counts(spec)) is not None:
        usual, crowded = max(usual, int(crowded.sum()) + 1), crowded.reshape(spec.state_shape)
    if usual > MAX_RECORDS:
        raise InputError(
            f"it holds about {usual:,} customers, over the simulator's limit of {MAX_RECORDS:,}; "
            "make it smaller, or keep to features that jaxsim solve has a formula for"
        )
    features, tables = lower(spec, rates, pacing)
    flags = set(features.flags)
    if timed:
        flags.add("timed")
    if synchronised and features.places <= _MOST_SYNCHRONISED:
        flags.add("synchronised")
    records = _rounded_up(usual + tables.period_slot + 1)
    is_large = records + features.places >= _FEWEST_INDEXED
    if is_large and flags <= SUPPORTED_FLAGS and not traced and _keeps_short_times(rates, outlook):
        flags.add("indexed")
    report = report_of(spec)
    is_poisson = all(place.arrivals in (None, EXPONENTIAL) for place in spec.places)
    has_memory = spec.closed.any() or flags & {
        "schedule",
        "round_robin",
        "fastest_service",
        "shortest_stay",
        "breakdowns",
        "batch_arrivals",
    }
    return Simulator(
        tables=tables,
        most=jax.tree.map(jnp.asarray if traced else np.float32, peaks_of(spec, rates)),
        room=room_of(spec),
        servers=report.servers,
        valid=valid,
        features=features._replace(flags=frozenset(flags)),
        report=report._replace(servers=None),
        description=description,
        initial=initial_counts(spec).reshape(spec.state_shape),
        crowded=crowded,
        outlook=outlook,
        records=records,
        unbounded=may_grow(spec),
        regenerates=is_poisson and not has_memory,
    )


def _keeps_short_times(rates: Rates, outlook: Outlook) -> bool:
    """Indexed clocks count from the start of a block in float32, which must not round away the
    shortest mean time. At this limit they keep it to a thousandth."""
    fastest = max(np.max(each) for each in (rates.arrival, rates.service, rates.abandon))
    return bool(fastest <= 8 * outlook.steps_per_time)


def _traced_size(spec: NetworkSpec) -> int:
    """With no rates to go by: the fixed customers, and a fair allowance for the others."""
    room = spec.room[spec.live[:, ~spec.closed].any(axis=1)].sum()
    fixed = usual_customers(spec, *(np.zeros(spec.shape),) * 2)
    return fixed + _TRACED_RECORDS * may_grow(spec) + int(min(room, _TRACED_RECORDS))


def _rounded_up(size: int) -> int:
    """To 16, 32, 48, 64, 96, 128, 192, ..., so that like networks share a compilation."""
    step = max(16, 1 << (size - 1).bit_length() - 2)
    return -(-size // step) * step
