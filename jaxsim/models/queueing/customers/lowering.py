"""From the description of a network to the simulator's tables, and the flags to compile."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph

from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError
from jaxsim.models.queueing.customers import ties
from jaxsim.models.queueing.customers.draws import Choices, recipes
from jaxsim.models.queueing.customers.event_tables import (
    breakdown_tables,
    event_tables,
)
from jaxsim.models.queueing.customers.tables import BLOCK, HOLD, NO_RULE, SimulatorTables, StepShape
from jaxsim.models.queueing.customers.time_scales import Pacing, ticks_per_period
from jaxsim.models.queueing.reporting import counts_cycles
from jaxsim.models.queueing.spec import parts as rules
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.features import Feature, Lowering
from jaxsim.models.queueing.spec.laws import Law, usual_phases
from jaxsim.models.queueing.spec.parts import OUTSIDE, ROUTINGS, UNLIMITED, WHEN_FULL, Rates

SIMULATOR = Lowering(
    name="Simulator",
    supports=frozenset(
        {
            Feature.OPEN,
            Feature.CLOSED,
            Feature.CLASSES,
            Feature.SWITCHING,
            Feature.CAPACITIES,
            Feature.UNBOUNDED,
            Feature.CLASS_LIMITS,
            Feature.REGIONS,
            Feature.REGION_RANKS,
            Feature.HANDOVER,
            Feature.SERVERS,
            Feature.BLOCKING,
            Feature.HOLDING,
            Feature.WAITING_OUTSIDE,
            Feature.IF_FULL,
            Feature.PHASE_SERVICE,
            Feature.GENERAL_SERVICE,
            Feature.INSTANT_SERVICE,
            Feature.PHASE_ARRIVALS,
            Feature.GENERAL_ARRIVALS,
            Feature.PATIENCE,
            Feature.GENERAL_PATIENCE,
            Feature.SCHEDULES,
            Feature.ORDERS,
            Feature.PRIORITIES,
            Feature.PREEMPTION,
            Feature.SHARING,
            Feature.WEIGHTS,
            Feature.SPEEDS,
            Feature.UNEQUAL_SERVERS,
            Feature.BULK_SERVICE,
            Feature.BAULKING,
            Feature.BREAKDOWNS,
            Feature.ROUND_ROBIN,
            Feature.SHORTEST_QUEUE,
            Feature.LEAST_WORK,
            Feature.FASTEST_SERVICE,
            Feature.SHORTEST_STAY,
            Feature.OVERFLOW,
            Feature.INDEX_ROUTING,
            Feature.FORKS,
            Feature.TRACED_ROUTES,
            Feature.BATCH_ARRIVALS,
            Feature.FURTHER_ARRIVALS,
            Feature.NEGATIVE_CUSTOMERS,
            Feature.FURTHER_ROUTES,
            Feature.MOVING_ON,
        }
    ),
    limited=frozenset({Feature.TRACED_LAWS}),
)


def lower(
    spec: NetworkSpec, rates: Rates, pacing: Pacing | None
) -> tuple[StepShape, SimulatorTables]:
    if reason := SIMULATOR.refusal(spec):
        raise InputError(f"it cannot be simulated customer by customer, as {reason}")
    xp, ticks = np if isinstance(rates.service, np.ndarray) else jnp, ticks_per_period(spec, pacing)
    places, stations, classes = spec.places, spec.stations, spec.shape[1]
    arrival_columns, arrivals = recipes([place.arrivals for place in places], rates.arrival)
    service_columns, services = recipes([place.service for place in places], rates.service)
    patience_columns, patience = recipes([place.patience for place in places], rates.abandon)
    breakdown_columns, breakdowns = breakdown_tables(spec, rates)

    def cyclic(lists: list) -> np.ndarray:
        return np.transpose([np.resize(each, spec.periods) for each in lists])

    targets = _padded([[to for to, _ in place.routes] or [OUTSIDE] for place in places])
    schedules = [p.arrival_schedule for p in places] + [p.service_schedule for p in places]
    regions = [
        rules.Limit(
            capacity=UNLIMITED,
            class_capacity=(UNLIMITED,) * classes,
            if_full=(rules.WAIT,) * classes,
        ),
        *spec.regions,
    ]
    whole = {
        "sources": [at for at, place in enumerate(places) if place.arrivals],
        "routing": [ROUTINGS.index(place.routing) for place in places],
        "targets": targets,
        "target_count": [len(place.routes) for place in places],
        "fork_rule": [_fork_rule(spec, at) for at in range(len(places))],
        "copy_limits": _copy_limits(spec, targets.shape[1]),
        "modulated": [bool(p.arrivals and p.arrivals.family == "modulated") for p in places],
        "ticks": ticks,
        "admitted_below": spec.column("admitted_below").ravel(),
        "class_capacity": spec.column("class_capacity").ravel(),
        "when_full": [WHEN_FULL.index(place.when_full or rules.LOSE) for place in places],
        "if_full": [WHEN_FULL.index(p.if_full) if p.if_full else NO_RULE for p in places],
        "rank": spec.column("rank").ravel(),
        "ends_cycle": counts_cycles(spec).ravel(),
        "servers": cyclic([station.servers for station in stations]),
        "order": [{"fifo": 1, "lifo": -1, "random": 0}[each.discipline.order] for each in stations],
        "preempts": [station.discipline.preempts for station in stations],
        "shares": [(None, "customers", "classes").index(s.discipline.shares) for s in stations],
        "unequal": [bool(station.server_speeds) for station in stations],
        "batch": [station.batch for station in stations],
        "join": [station.join for station in stations],
        "handover": [station.handover for station in stations],
        "entry_rank": np.ravel([regions[s.region + 1].ranks or [0] * classes for s in stations]),
        "region": [station.region + 1 for station in stations],
        "region_capacity": [region.capacity for region in regions],
        "region_class_capacity": [region.class_capacity for region in regions],
        "region_rule": [list(map(WHEN_FULL.index, region.if_full)) for region in regions],
    }
    real = {
        "weight": spec.column("weight").ravel(),
        "rate_factors": cyclic(schedules),
        "tick": spec.period / ticks,
        "speeds": _padded([station.speeds for station in stations]),
        "joining": _padded([station.joining for station in stations]),
        "server_speeds": _padded([station.server_speeds or [1] for station in stations]),
    }
    arrays: dict = {key: np.array(value, np.int32) for key, value in whole.items()}
    arrays |= {key: np.array(value, np.float32) for key, value in real.items()}
    arrays["step_time"] = xp.asarray(pacing.step_time if pacing else 0, np.float32)
    tick = spec.period / ticks
    arrays["tolerance"] = ties.tolerance(xp, spec, rates, tick)
    arrays["timetable_tolerance"] = ties.timetable_tolerance(xp, spec, rates, tick)
    phases, stays = _arrival_phases([place.arrivals for place in places])
    tables = SimulatorTables(
        services=services,
        arrivals=arrivals,
        patience=patience,
        phases=phases,
        stays=stays,
        choices=_route_choices(xp, spec, targets, rates.route),
        events=event_tables(spec, rates),
        breakdowns=breakdowns,
        **arrays,
    )
    shape = StepShape(
        queues=len(stations),
        classes=classes,
        services=service_columns,
        arrivals=arrival_columns,
        patience=patience_columns,
        flags=_flags(spec) | {"paced"} if pacing else _flags(spec),
        breakdowns=breakdown_columns,
    )
    return shape, tables


def _route_choices(
    xp: ModuleType, spec: NetworkSpec, targets: np.ndarray, traced: Values
) -> Choices:
    chances, slots = np.zeros(targets.shape), np.full(targets.shape, -1)
    for at, place in enumerate(spec.places):
        own = [chance for _, chance in place.routes] if place.routing == "probabilities" else []
        chances[at, : len(own) or 1] = own or 1
        slots[at, : len(place.route_slots)] = place.route_slots
    if not spec.has_traced_routes:
        return Choices.of(chances, targets)
    ends = xp.where(slots >= 0, traced[slots], chances).cumsum(axis=1)
    return Choices(outcomes=targets.astype(np.int32), ends=ends[:, :-1].astype(np.float32))


def _flags(spec: NetworkSpec) -> frozenset[str]:
    stations, places = spec.stations, [place for place in spec.places if place.service]
    origins, targets = (ends // spec.shape[1] for ends in spec.moves.nonzero())
    flags = {
        "open": any(place.arrivals for place in places),
        "events": bool(spec.events),
        "batch_arrivals": any(event.size > 1 for event in spec.events),
        "negative": any(event.type == "negative" for event in spec.events),
        "taking_events": any(event.origins for event in spec.events),
        "abandon_events": any(event.type == "abandon" for event in spec.events),
        "abandons": spec.abandons.any(),
        "breakdowns": spec.breaks_down,
        "pauses": spec.breaks_down or any(station.discipline.preempts for station in stations),
        "limits": bool(spec.refusals),
        "regions": bool(spec.regions),
        "region_ranks": any(region.ranks for region in spec.regions),
        "handover": any(station.handover for station in stations),
        "ranks": any(place.rank for place in places),
        "orders": any(station.discipline.order != "fifo" for station in stations),
        "preempts": any(station.discipline.preempts for station in stations),
        "shares": any(station.discipline.shares for station in stations),
        "weights": any(place.weight != 1 for place in places)
        or any(station.discipline.shares == "classes" for station in stations),
        "speeds": any(station.speeds != (1,) for station in stations),
        "joining": any(station.joining != (1,) for station in stations),
        "unequal": any(station.server_speeds for station in stations),
        "batches": any(station.batch > 1 for station in stations),
        "patience": any(place.patience for place in places),
        "modulated": any(p.arrivals and p.arrivals.family == "modulated" for p in places),
        "schedule": spec.periods > 1,
        "loops": bool(np.any(origins == targets)),
        "deadlocks": _may_deadlock(spec),
        "gated_forks": any(_fork_rule(spec, at) != NO_RULE for at in range(len(spec.places))),
        "ties": ties.may_tie(spec),
        "timetable": ties.has_timetable(spec),
    }
    # One departure can let in two customers where the limits are by class or by region.
    two_limits = spec.does(rules.HOLD) and (bool(spec.regions) or spec.shape[1] > 1)
    moves_at_once = flags["loops"] or flags["ties"] or flags["handover"]
    flags["empty_waits"] = moves_at_once or two_limits or any(spec.holds_on_a_cycle)
    flags |= {rule: spec.does(rule) for rule in WHEN_FULL}
    return frozenset([*filter(flags.get, flags), *(place.routing for place in places)])


def _fork_rule(spec: NetworkSpec, place: int) -> int:
    if spec.places[place].routing != "fork":
        return NO_RULE
    own = {spec.rule(place, target) for target in spec.gated_copies(place)}
    return HOLD if rules.HOLD in own else BLOCK if own else NO_RULE


def _copy_limits(spec: NetworkSpec, width: int) -> np.ndarray:
    """Each copy needs room after those before it have come, and once the job itself has left."""
    limits, classes = np.full((2, len(spec.places), width), UNLIMITED), spec.shape[1]
    for fork, place in enumerate(spec.places):
        gated = spec.gated_copies(fork) if place.routing == "fork" else []
        added = np.zeros(spec.shape, int) if gated else None
        for route, (target, _) in enumerate(place.routes):
            if added is None or target not in gated:
                continue
            own_queue, own_place = target // classes == fork // classes, target == fork
            in_queue = added[target // classes].sum() - own_queue
            in_place = added.flat[target] - own_place
            limits[0, fork, route] = spec.places[target].admitted_below - in_queue
            limits[1, fork, route] = spec.places[target].class_capacity - in_place
            added.flat[target] += 1
    return limits.clip(max=UNLIMITED)


def _may_deadlock(spec: NetworkSpec) -> bool:
    """Whether the queues that hold customers for one another form a cycle."""
    links, classes = np.zeros((len(spec.names),) * 2), spec.shape[1]
    for origin, target, rule in spec.refusals:
        if rule == rules.HOLD:
            links[origin // classes, target // classes] = 1
    has_cycle = csgraph.connected_components(links, connection="strong")[0] < len(links)
    return bool(has_cycle or links.diagonal().any())


def _padded(rows: list) -> np.ndarray:
    """Short rows repeat their last entry."""
    return np.array([np.take(row, np.arange(max(map(len, rows))), mode="clip") for row in rows])


def _arrival_phases(laws: list[Law | None]) -> tuple[Choices, np.ndarray]:
    """Each place's first row draws the phase in which it starts. Other laws have one phase."""
    modulated = {at: law for at, law in enumerate(laws) if law and law.family == "modulated"}
    count = max((len(law.arrays[0].array) for law in modulated.values()), default=1)
    chances, stays = np.zeros((len(laws), count + 1, 2 * count)), np.ones((len(laws), count))
    chances[:, 0, 0] = chances[:, 1:, count] = 1
    for at, law in modulated.items():
        hidden, arriving = (each.array for each in law.arrays)
        size, speeds = len(hidden), -np.diag(hidden)
        chances[at, 0, :size], stays[at, :size] = usual_phases(law), 1 / speeds
        chances[at, 1 : size + 1, :size] = hidden.clip(0) / speeds[:, None]
        chances[at, 1 : size + 1, count : count + size] = arriving / speeds[:, None]
    return Choices.of(chances.reshape(-1, 2 * count)), stays.astype(np.float32)
