"""The measures that a JSIM model asks for, by JMT's definitions, as sums and ratios of metrics."""

from typing import Any

from jaxsim.config.jmt.elements import name_of
from jaxsim.config.jmt.jsim import JsimFile
from jaxsim.config.jmt.region_measures import losses, region_ratio
from jaxsim.config.jmt.terms import (
    ZERO,
    LeftOutError,
    MeasureTerms,
    Ratio,
    Sum,
    added,
    at_places,
    scaled,
)

_UNKNOWN = "jaxsim has no such measure"
# A model that has these features is refused, so in any other they are 0.
_NEVER = "balking rate", "retrial rate", "retrial orbit size", "retrial orbit residence time"
_AT_A_SOURCE = "no metric gives it without the jobs that wait at a blocked source"
_PREEMPTIVE = "priority", "lifo-preemptive"


def measures_of(model: JsimFile, table: dict[str, Any]) -> list[dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for each in model.sim.findall("measure"):
        sort, where, kind = (
            each.get(key, "").strip() for key in ("type", "referenceNode", "referenceUserClass")
        )
        subject = "/".join(filter(None, [where, kind]))
        name = f"{subject}: {sort}" if subject else sort
        terms = MeasureTerms(model, table, kind)
        try:
            total, per = _ratio(terms, sort.lower(), where, each.get("nodeType") == "region")
        except LeftOutError as error:
            found[name] = {"name": name, "left_out": str(error)}
        else:
            found[name] = {"name": name, "sum": total} | ({"per": per} if per else {})
    return list(found.values())


def _ratio(terms: MeasureTerms, sort: str, where: str, is_region: bool) -> Ratio:
    model = terms.model
    if sort.removeprefix("system ") in _NEVER:
        return ZERO
    # A class that copies take only on their last step to a join has no place in our model.
    if terms.kind not in ("", *model.kinds) and not (where and _copies_switch(terms)):
        return ZERO
    if sort.startswith("system ") or sort == "customer number":
        return _of_the_system(terms, sort.removeprefix("system "))
    if is_region:
        for region in model.sim.findall("blockingRegion"):
            if name_of(region) == where:
                return region_ratio(terms, sort, region)
    elif where in terms.queues:
        return _of_a_station(terms, sort, where)
    elif where in model.nodes:  # no job comes to it
        return ZERO
    raise LeftOutError("the file has no such station or region" if where else _UNKNOWN)


def _of_the_system(terms: MeasureTerms, sort: str) -> Ratio:
    match sort:
        case "number of customers" | "customer number":
            _check_copies_keep_class(terms)
            return terms.in_the_system(), {}
        case "throughput":
            return terms.system("system_throughput"), {}
        case "response time":
            return _system_time(terms)
        case "power":  # even for one class, JMT divides by the time of all
            if terms.model.stopped_sources:
                raise LeftOutError(_AT_A_SOURCE)
            return terms.system("system_throughput"), {"system_response_time": 1}
        case "drop rate":
            return terms.total("loss_rate", terms.past_the_sources()), {}
        case "reneging rate":
            return _reneging(terms, list(terms.queues)), {}
    raise LeftOutError(_UNKNOWN)


def _system_time(terms: MeasureTerms) -> Ratio:
    """JMT gives a job's time to the class that it ends in, and jaxsim to all that it can take."""
    if len(chain := terms.chain()) > 1:
        references = terms.model.references
        last = {
            kind
            for at, kind in terms.model.routes
            if kind in chain and (references.get(kind) == at or terms.exits((at, kind)))
        }
        if terms.kind not in last:
            return ZERO
        if len(last) > 1:
            raise LeftOutError("no metric gives the time of only the jobs that end in one class")
    if not terms.model.stopped_sources:
        return terms.system("system_response_time"), {}
    # Little's law gives it only if all who enter also finish.
    if len(chain) > 1 or any(map(terms.may_lose, terms.places(terms.past_the_sources()))):
        raise LeftOutError(_AT_A_SOURCE)
    return terms.in_the_system(), terms.system("system_throughput")


def _of_a_station(terms: MeasureTerms, sort: str, at: str) -> Ratio:
    is_join = terms.model.nodes[at].has("Join")
    if at in terms.model.stopped_sources and sort != "throughput":
        raise LeftOutError(_AT_A_SOURCE)
    if is_join and sort != "throughput":
        _check_copies_keep_class(terms)
    match sort:
        case "number of customers" | "queue length":
            return _present(terms, at), {}
        case "queue time":
            return ZERO if is_join else _queue_time(terms, at)
        case "response time" | "residence time":
            return _time_at(terms, at, per_visit=sort == "response time")
        case "utilization" | "effective utilization":
            if is_join:
                raise LeftOutError("no metric gives the chance that any copy waits at a join")
            if at in terms.model.ways_out:  # a delay's is the number of jobs in it
                return _present(terms, at), {}
            return terms.total("utilisation", [at]), {}
        case "throughput" | "throughput per sink":
            return _throughput(terms, at), {}
        case "arrival rate":
            return _copies_in(terms, at) if is_join else _arrivals(terms, at), {}
        case "drop rate":
            return losses(terms, [at], by_region=False), {}
        case "reneging rate":
            return _reneging(terms, [at]), {}
        case "response time per sink":
            return _time_to_a_sink(terms)
        case "fork join number of customers":
            return _forked(terms, at), {}
        case "fork join response time":
            return _forked(terms, at), terms.total("throughput", [at])
    raise LeftOutError(_UNKNOWN)


def _reneging(terms: MeasureTerms, stations: list[str]) -> Sum:
    return terms.total("abandonment_rate", [s for s in stations if "patience" in terms.queues[s]])


def _present(terms: MeasureTerms, at: str) -> Sum:
    """JMT counts those who wait for a place in a station as being there."""
    stations = [at, terms.model.ways_out[at]] if at in terms.model.ways_out else [at]
    return added(
        terms.total("queue_length", stations), terms.blocked(stations), terms.awaiting_room([at])
    )


def _queue_time(terms: MeasureTerms, at: str) -> Ratio:
    """It begins when the job has a place in the station."""
    queue = terms.queues[at]
    if terms.model.nodes[at].has("PSServer"):  # the time there, less the job's own service
        delayed = terms.total("queue_length", [at]) | terms.total("busy_servers", [at], -1)
        return delayed, terms.total("throughput", [at])
    if queue.get("discipline") in _PREEMPTIVE:
        raise LeftOutError("under preemption JMT averages over stays in the line, not over jobs")
    return terms.total("served_waiting_time" if "patience" in queue else "waiting_time", [at]), {}


def _time_at(terms: MeasureTerms, at: str, per_visit: bool) -> Ratio:
    present = _present(terms, at)
    counts_as_ours = present == terms.total("queue_length", [at])
    if "patience" in terms.queues[at]:
        if not (counts_as_ours and per_visit):
            raise LeftOutError("no metric gives this time for only those who do not renege")
        return terms.total("served_response_time", [at]), {}
    if terms.model.nodes[at].has("Join"):  # JMT times each copy, but counts one visit for the job
        if per_visit:
            return present, _copies_in(terms, at)
        return present, scaled(terms.jobs_finished(), _copies_joined(terms, at))
    per = terms.total("throughput", [at]) if per_visit else terms.jobs_finished()
    if not counts_as_ours:
        return present, per
    # The metric of this ratio has a narrower interval than its two parts give.
    return terms.total("response_time" if per_visit else "residence_time", [at]), {}


def _throughput(terms: MeasureTerms, at: str) -> Sum:
    """A class switch counts a job on its way out, under its new class."""
    node = terms.model.nodes[at]
    if not (terms.kind and node.has("ClassSwitch")):
        return terms.total("throughput", [at])
    return added(
        *(
            scaled(at_places("throughput", [(at, kind)]), node.switches(kind).get(terms.kind, 0))
            for kind in terms.model.kinds_at(at)
        )
    )


def _arrivals(terms: MeasureTerms, at: str) -> Sum:
    """A job from outside a region comes to its station twice in JMT: first to be sent to the
    region's line, and again when it is admitted."""
    own = terms.places([at])
    for region in terms.model.sim.findall("blockingRegion"):
        if at in (members := terms.model.members(region)):
            inside = [origin for origin in terms.senders(own) if origin[0] in members]
            return added(
                terms.total("arrival_rate", [at], 2),
                scaled(terms.flow(inside, own), -1),
                scaled(losses(terms, [at], by_region=True), -1),
            )
    return terms.total("arrival_rate", [at])


def _time_to_a_sink(terms: MeasureTerms) -> Ratio:
    model = terms.model
    outputs = {name for at in model.stations for name in model.nodes[at].outputs}
    if terms.kind in model.customers:
        return ZERO
    if sum(model.nodes[name].has("JobSink") for name in outputs) > 1 or (
        model.customers and not terms.kind
    ):
        raise LeftOutError("no metric gives the time of only the jobs that end in one sink")
    return _system_time(terms)


def _copies_switch(terms: MeasureTerms) -> bool:
    """Whether copies change to or from this class between a fork and its join."""
    model = terms.model
    forks = (place for place, routes in model.routes.items() if routes.routing == "fork")
    taken = ({fork[1], *model.kinds_of_copies(fork)} for fork in forks)
    return bool(terms.kind) and any(terms.kind in kinds and len(kinds) > 1 for kinds in taken)


def _check_copies_keep_class(terms: MeasureTerms) -> None:
    """In JMT a copy waits at its join in its own class, and its job stays in the one it had."""
    if _copies_switch(terms):
        raise LeftOutError("copies change their class between a fork and its join")


def _copies_in(terms: MeasureTerms, join: str) -> Sum:
    own = terms.places([join])
    return terms.flow(terms.senders(own), own)


def _copies_joined(terms: MeasureTerms, join: str) -> float:
    """How many copies of each job come to a join."""
    model, own = terms.model, terms.places([join])
    forks = [
        place
        for place, routes in model.routes.items()
        if routes.routing == "fork" and model.between(place).intersection(own)
    ]
    counts = {sum(model.routes[fork].targets.values()) for fork in forks} or {1}
    on_the_way = {place for fork in forks for place in model.between(fork) if place[0] != join}
    may_stray = any(
        terms.exits(place) or terms.may_lose(place) or model.nodes[place[0]].has("Fork", "Join")
        for place in on_the_way
    )
    others_come = forks and set(terms.senders([*on_the_way, *own])) - on_the_way - set(forks)
    if len(counts) > 1 or may_stray or others_come:
        raise LeftOutError("the number of copies that come to the join varies")
    return counts.pop()


def _forked(terms: MeasureTerms, at: str) -> Sum:
    """The jobs that are forked are those that are nowhere else."""
    model = terms.model
    forks = [place for place, routes in model.routes.items() if routes.routing == "fork"]
    if {name for name, _ in forks} != {at}:
        raise LeftOutError("no metric counts the jobs of one fork among several")
    _check_copies_keep_class(terms)
    inside = {name for fork in forks for name, _ in model.between(fork)}
    elsewhere = [name for name in terms.queues if name not in {at, *inside}]
    return added(
        terms.system("system_length"),
        terms.total("queue_length", elsewhere, -1),
        terms.total("outside_length", elsewhere, -1),
    )
