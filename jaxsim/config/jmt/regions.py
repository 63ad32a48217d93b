"""A finite capacity region of a JSIM model, as one of our tables."""

from collections.abc import Collection, Mapping
from typing import Any
from xml.etree.ElementTree import Element

from jaxsim.config.jmt.elements import lacking, name_of, whole
from jaxsim.core.errors import InputError, shown


def region_table(
    region: Element, members: list[str], priorities: Mapping[str, int], closed: Collection[str]
) -> dict[str, Any] | None:
    """None if it sets no limit. `priorities` has the classes that come to its members."""
    kinds = list(priorities)

    def limits(tag: str, attribute: str) -> dict[str, int]:
        found = {
            each.get("jobClass", "").strip(): whole(each.get(attribute), attribute)
            for each in region.findall(tag)
        }
        return {kind: limit for kind, limit in found.items() if limit >= 0 and kind in {"", *kinds}}

    jobs = limits("globalConstraint", "maxJobs") | limits("classConstraint", "maxJobsPerClass")
    memory = limits("globalMemoryConstraint", "maxMemory") | limits(
        "classMemoryConstraint", "maxMemoryPerClass"
    )
    if members and any("group" in each.tag.lower() for each in region):
        raise lacking("limits on groups of classes")
    if not (members and (jobs or memory)):
        return None
    weights = set(limits("classWeight", "weight").values())
    sizes = set(limits("classSize", "size").values()) or {1}
    if (jobs and weights - {1}) or (memory and (len(sizes) > 1 or 0 in sizes)):
        raise lacking("regions whose classes have weights, or different sizes")
    for kind, room in memory.items():
        jobs[kind] = min(jobs.get(kind, room), room // max(sizes))
    drops = {
        name_of(each, "jobClass")
        for each in region.findall("dropRules")
        if each.get("dropThisClass") == "true"
    }
    for kind in drops & set(kinds) & set(closed):
        raise InputError(
            f"it drops jobs of the closed class {shown(kind)}, which would die out; let them wait"
        )
    table: dict[str, Any] = {
        "name": name_of(region),
        "queues": members,
        "capacity": jobs.pop("", None),
        "class_capacity": jobs or None,
    }
    rules = {kind: "lose" if kind in drops else "wait" for kind in kinds}
    waiting = {kind: priorities[kind] for kind in kinds if kind not in drops}
    if len(levels := sorted(set(waiting.values()), reverse=True)) > 1:
        table["ranks"] = {kind: levels.index(level) + 1 for kind, level in waiting.items()}
    given = {key: value for key, value in table.items() if value is not None}
    return given | {"if_full": rules}
