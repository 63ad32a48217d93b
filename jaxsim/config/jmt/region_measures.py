"""JMT's measures of a finite capacity region, and a station's losses beside its region's."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

from jaxsim.config.jmt.terms import (
    LeftOutError,
    MeasureTerms,
    Ratio,
    Sum,
    added,
    at_places,
    scaled,
)


def losses(terms: MeasureTerms, stations: Iterable[str], by_region: bool) -> Sum:
    """The jobs that these stations drop, or those that their region does. `loss_rate` has both."""
    counted = []
    for place in terms.places(stations):
        station_drops = terms.rule(place) == "lose"
        region_drops = terms.region_rule(place) == "lose"
        if station_drops and region_drops:
            raise LeftOutError("no metric tells a station's losses from its region's")
        if region_drops if by_region else station_drops:
            counted.append(place)
    return at_places("loss_rate", counted)


def region_ratio(terms: MeasureTerms, sort: str, region: Element) -> Ratio:
    """A job counts from when it joins the region's line until it leaves or is dropped inside."""
    members = terms.model.members(region)
    if sort == "fcr capacity":  # the weight of the jobs that have been admitted
        if any(each.get("weight") not in ("1", "1.0") for each in region.findall("classWeight")):
            raise LeftOutError("the region's classes have weights")
        inside = terms.total("queue_length", members)
        return added(inside, terms.awaiting_room(members), terms.blocked(members)), {}
    if sort == "drop rate":
        return losses(terms, members, by_region=True), {}
    outside = terms.total("outside_length", members)
    if sort == "throughput":
        return _admitted(terms, members), {}
    if sort == "queue time":
        in_line = added(outside, scaled(terms.awaiting_room(members), -1))
        return in_line, _admitted(terms, members)
    if sort not in ("number of customers", "queue length", "response time", "residence time"):
        raise LeftOutError("jaxsim has no such measure of a region")
    _check_no_switch(terms, members)
    present = added(terms.total("queue_length", members), outside, terms.blocked(members))
    if "time" not in sort:
        return present, {}
    if any("patience" in terms.queues[at] for at in members):
        raise LeftOutError("no metric gives the time in a region of those who do not renege")
    return present, _admitted(terms, members) if sort == "response time" else terms.jobs_finished()


def _admitted(terms: MeasureTerms, members: list[str]) -> Sum:
    """As many enter as leave in any way."""
    _check_no_switch(terms, members)
    own = terms.places(members)
    staying = terms.flow(own, own)
    leaving = added(at_places("throughput", own), scaled(staying, -1))
    return added(
        {name: share for name, share in leaving.items() if share > 1e-12},
        losses(terms, members, by_region=False),
        terms.total("abandonment_rate", [at for at in members if "patience" in terms.queues[at]]),
    )


def _check_no_switch(terms: MeasureTerms, members: list[str]) -> None:
    for (at, kind), routes in terms.model.routes.items():
        kinds = {kind, *(other for _, other in routes.targets)}
        if at in members and terms.kind in kinds and len(kinds) > 1:
            raise LeftOutError("jobs change their class inside the region")
