"""Where a node of a JSIM model sends each class."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from jaxsim.config.jmt.elements import (
    kind_of,
    lacking,
    leaves,
    number,
    parts,
    text_of,
    value_of,
    whole,
)
from jaxsim.config.jmt.laws import mean_of
from jaxsim.config.jmt.nodes import JmtNode, Place, chances
from jaxsim.core.errors import InputError, shown

_EVEN = {
    "RandomStrategy": "probabilities",
    "RoundRobinStrategy": "round-robin",
    "ShortestQueueLengthRoutingStrategy": "shortest-queue",
}
# These choose by running averages, which matters only where there is a choice.
_BY_HISTORY = (
    "ShortestResponseTimeRoutingStrategy",
    "LeastUtilizationRoutingStrategy",
    "FastestServiceRoutingStrategy",
    "PowerOfKRoutingStrategy",
)


class Routes(NamedTuple):
    """`targets` have chances, or else turns or copies."""

    routing: str
    targets: dict[Place, float]


def routes_of(node: JmtNode, kind: str, onward: list[JmtNode]) -> Routes:
    """`onward` leaves out the sinks, for a closed class."""
    outputs = [each.name for each in onward]
    if node.has("JobSink"):
        return Routes("probabilities", {})
    if not outputs:
        raise InputError(
            f"class {shown(kind)} comes here and has nowhere to go; connect it onwards"
        )
    if node.has("Fork"):
        return Routes("fork", _copies(node, kind, outputs))
    strategy = node.by_class("Router", "RoutingStrategy").get(kind)
    name = "RandomStrategy" if strategy is None else kind_of(strategy)
    if name == "FastestServiceRoutingStrategy" and len(onward) > 1:
        return Routes("probabilities", {(_fastest(node, kind, onward), kind): 1})
    if name == "DisabledRoutingStrategy" and all(each.has("JobSink") for each in onward):
        _warn(
            node,
            kind,
            "its routing is disabled, so it leaves here; it counts as finished, where JMT drops it",
        )
        name = "RandomStrategy"
    if name == "DisabledRoutingStrategy":
        raise InputError(
            f"class {shown(kind)} comes here, but its routing is disabled; give it one"
        )
    if name in _EVEN or (len(outputs) == 1 and name in (*_BY_HISTORY, "EmpiricalStrategy")):
        routing = _EVEN[name] if len(outputs) > 1 else "probabilities"
        return Routes(
            routing,
            {(to, kind): 1 / len(outputs) if routing == "probabilities" else 1 for to in outputs},
        )
    assert strategy is not None
    entries = [parts(entry) for array in parts(strategy) for entry in parts(array)]
    if name not in (
        "EmpiricalStrategy",
        "ClassSwitchRoutingStrategy",
        "WeightedRoundRobinStrategy",
    ) or any(len(each) < 2 for each in entries):
        raise lacking(f"routing {shown(strategy.get('name', name))}")
    targets: dict[Place, float] = defaultdict(float)
    for to, share, *switch in entries:
        pairs = [parts(each) for each in parts(switch[0])] if switch and value_of(share) else []
        for other, chance in (
            chances({text_of(a): value_of(b) for a, b in pairs}, "the class switches")
            if pairs
            else {kind: 1}
        ).items():
            targets[text_of(to), other] += value_of(share) * chance
    targets = _connected(node, targets, outputs)
    if name == "WeightedRoundRobinStrategy":
        return Routes("round-robin", {to: int(turns) for to, turns in targets.items()})
    return Routes("probabilities", chances(targets, f"the routes of class {shown(kind)}"))


def _fastest(node: JmtNode, kind: str, onward: list[JmtNode]) -> str:
    """JMT goes by the mean service times so far, which tend to the true means."""
    means = {each.name: mean_of(each.service(kind)) for each in onward}
    if (
        len(
            best := [
                name for name, mean in means.items() if math.isclose(mean, min(means.values()))
            ]
        )
        > 1
    ):
        raise lacking("routing 'Fastest Service' among stations that are equally fast")
    _warn(
        node,
        kind,
        f"Fastest Service always sends it to {shown(best[0])}, which has the least mean; "
        "some versions of JMT try idle stations first",
    )
    return best[0]


def _warn(node: JmtNode, kind: str, text: str) -> None:
    warnings.warn(f"station {shown(node.name)}, class {shown(kind)}: {text}", stacklevel=1)


def _copies(node: JmtNode, kind: str, outputs: list[str]) -> dict[Place, float]:
    numbers = [
        whole(text_of(each), each.get("name", "")) for each in node.parameters("Fork", "Integer")
    ]
    if len(numbers) > 1 and numbers[1] >= 0:
        raise lacking("fork that admits only so many jobs")
    strategy = node.by_class("Fork", "ForkStrategy").get(kind)
    if strategy is None or "true" in map(text_of, node.parameters("Fork", "Boolean")):
        return {(to, kind): numbers[0] if numbers else 1 for to in outputs}
    copies: dict[Place, float] = {}
    for branch in (list(leaves(entry)) for array in parts(strategy) for entry in parts(array)):
        if kind_of(strategy) == "ProbabilitiesFork" and len(branch) >= 2:
            chance, *law = (number(text, "a fork's branch") for text in branch[1:])
            sizes = [size for size, share in zip(law[::2], law[1::2], strict=False) if share]
            if chance and (chance != 1 or len(sizes) != 1):
                raise lacking("fork with a random number of copies")
            copies[branch[0], kind] = int(sizes[0]) if chance else 0
        elif (
            kind_of(strategy) in ("ClassSwitchFork", "MultiBranchClassSwitchFork")
            and len(branch) % 2
        ):
            if kind_of(strategy) == "ClassSwitchFork" and len(parts(parts(strategy)[0])) > 1:
                raise lacking("fork that switches classes on several branches")
            names, counts = branch[1 : len(branch) // 2 + 1], branch[len(branch) // 2 + 1 :]
            copies |= {
                (branch[0], name): whole(n, "a fork's copies")
                for name, n in zip(names, counts, strict=True)
            }
        else:
            raise lacking(f"fork strategy {shown(kind_of(strategy))}")
    if not (copies := _connected(node, copies, outputs)):
        raise InputError(f"it makes no copy of class {shown(kind)}; give it a branch")
    return copies


def _connected(
    node: JmtNode, targets: Mapping[Place, float], outputs: list[str]
) -> dict[Place, float]:
    for (to, kind), share in targets.items():
        if share and (share < 0 or to not in outputs or kind not in node.classes):
            raise InputError(
                f"it sends {share:g} of class {shown(kind)} to {shown(to)}, "
                "where that class cannot go; correct its routing"
            )
    return {place: share for place, share in targets.items() if share}
