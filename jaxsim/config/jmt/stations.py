"""Whom a node of a JSIM model admits and serves, as the keys of a queue."""

from collections.abc import Mapping
from typing import Any

from jaxsim.config.jmt.elements import (
    by_class,
    kind_of,
    lacking,
    leaves,
    parts,
    text_of,
    value_of,
    whole,
)
from jaxsim.config.jmt.laws import law_of, mean_of
from jaxsim.config.jmt.nodes import SERVERS, JmtNode
from jaxsim.core.errors import shown

_ORDERS = {
    "Tail": "fifo",
    "FCFSPR": "fifo",
    "Head": "lifo",
    "Rand": "random-order",
    "LCFSPR": "lifo-preemptive",
    "SEPT": "shortest-mean-first",
    "LEPT": "longest-mean-first",
}
_SHARING = {
    "EPSStrategy": "processor-sharing",
    "DPSStrategy": "processor-sharing",
    "GPSStrategy": "class-sharing",
}
_WHEN_FULL = {"drop": "lose", "BAS blocking": "hold"}
_READ = (
    "serverNames",
    "serversPerServerType",
    "serverCompatibilities",
    "schedulingPolicy",
    "maxRunning",
    "PSPriorityUsed",
    "serviceWeights",
)
_UNSET = {"null", "0", "0.0", "false"}


def queue_keys(node: JmtNode, kinds: list[str], priorities: Mapping[str, int]) -> dict[str, Any]:
    """A queue's keys that say who is admitted and served, for the classes that come."""
    keys: dict[str, Any] = {"servers": "inf"}
    if section := next(filter(node.has, SERVERS), None):
        keys = _server_keys(node, section, kinds, priorities)
    if node.has("Join"):
        keys["join"] = True
    if not node.has("Queue"):
        return keys
    keys |= capacity_keys(node, kinds)
    impatience = node.by_class("Queue", "Impatience")
    patience = {
        kind: law
        for kind in kinds
        if kind in impatience and (law := law_of(impatience[kind], True))
    }
    if patience and (
        section != "Server"
        or "wait" in keys.get("if_full", {}).values()
        or "hold" in keys.get("if_full", {}).values()
    ):
        raise lacking("reneging during a service, or outside a full queue")
    return keys | ({"patience": patience} if patience else {})


def capacity_keys(node: JmtNode, kinds: list[str]) -> dict[str, Any]:
    """None of them, if it has room for everyone."""
    sizes = node.parameters("Queue", "Integer")
    if not sizes or (size := whole(text_of(sizes[0]), "size")) < 0:
        return {}
    rules = {kind: text_of(rule) for kind, rule in node.by_class("Queue", "String").items()}
    if any("retrial" in rules.get(kind, "").lower() for kind in kinds):
        raise lacking("retrials")
    return {
        "capacity": size,
        "if_full": {kind: _WHEN_FULL.get(rules.get(kind, "drop"), "wait") for kind in kinds},
    }


def _server_keys(
    node: JmtNode, section: str, kinds: list[str], priorities: Mapping[str, int]
) -> dict[str, Any]:
    keys: dict[str, Any] = {"servers": 1}
    services = next(iter(node.parameters(section, "ServiceStrategy")), None)
    for at, parameter in enumerate(parts(node.sections[section])):
        name, values = parameter.get("name", ""), list(leaves(parameter))
        if at == 0 and kind_of(parameter) == "Integer":
            keys["servers"] = (
                count
                if (count := whole(text_of(parameter), "the number of servers")) >= 0
                else "inf"
            )
        elif name in ("numberOfVisits", "classParallelism"):
            if any(
                value_of(each) != 1
                for kind, each in by_class(parameter, node.classes).items()
                if kind in kinds
            ):
                raise lacking("jobs that take several servers, or several visits at once")
        elif (name == "serverNames" and len(values) > 1) or (
            name == "serverCompatibilities" and "false" in values
        ):
            raise lacking("servers of several types")
        elif name == "maxRunning" and values != ["-1"]:
            raise lacking("limit on the jobs that share a processor")
        elif (
            name == "PSPriorityUsed"
            and values == ["true"]
            and len({priorities[kind] for kind in kinds}) > 1
        ):
            raise lacking("processor sharing with priorities")
        elif not (
            name in _READ
            or kind_of(parameter) == "PSStrategy"
            or parameter is services
            or set(values) <= _UNSET
        ):
            raise lacking(f"server setting {shown(name)}, such as a set-up or switchover time")
    return keys | (
        _sharing(node, kinds) if section == "PSServer" else _order(node, kinds, priorities)
    )


def _sharing(node: JmtNode, kinds: list[str]) -> dict[str, Any]:
    given, weights = (
        node.by_class("PSServer", "PSStrategy"),
        node.by_class("PSServer", "Double"),
    )
    names = {kind_of(given[kind]) if kind in given else "EPSStrategy" for kind in kinds}
    if len(names) > 1 or (name := names.pop()) not in _SHARING:
        raise lacking("such sharing strategy, or mixture of them")
    if name == "EPSStrategy" or len(kinds) == 1:
        return {"discipline": "processor-sharing"}
    return {
        "discipline": _SHARING[name],
        "weights": {kind: value_of(weights[kind]) for kind in kinds if kind in weights},
    }


def _order(node: JmtNode, kinds: list[str], priorities: Mapping[str, int]) -> dict[str, Any]:
    given = node.by_class("Queue", "QueuePutStrategy")
    for getter in parts(node.sections["Queue"]) if node.has("Queue") else ():
        if "GetStrateg" in getter.get("classPath", "") and kind_of(getter) != "FCFSstrategy":
            raise lacking(f"queue strategy {shown(kind_of(getter))}")
    if (
        len(names := {kind_of(given[kind]) if kind in given else "TailStrategy" for kind in kinds})
        > 1
    ):
        raise lacking("queue whose classes have different scheduling strategies")
    order, _, suffix = (name := names.pop()).partition("Strategy")
    if order not in _ORDERS or suffix not in ("", "Priority"):
        raise lacking(f"scheduling strategy {shown(name)}")
    if not suffix or len({priorities[kind] for kind in kinds}) == 1:
        return {"discipline": _ORDERS[order]}
    sign = {"SEPT": 1, "LEPT": -1}.get(order, 0)
    turns = {
        kind: (-priorities[kind], sign and sign * mean_of(node.service(kind))) for kind in kinds
    }
    ranks = {kind: sorted(set(turns.values())).index(turn) + 1 for kind, turn in turns.items()}
    return {
        "discipline": "priority" if order == "FCFSPR" else "fifo" if sign else _ORDERS[order],
        "ranks": ranks,
    }
