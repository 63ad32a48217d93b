"""Where a node of a JSIM model sends each class."""

import math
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
from jaxsim.config.jmt.nodes import JmtNode, Place, chances
from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.spec.keys import MAX_COPIES

_EVEN = {
    "RandomStrategy": "probabilities",
    "RoundRobinStrategy": "round-robin",
    "ShortestQueueLengthRoutingStrategy": "shortest-queue",
    "FastestServiceRoutingStrategy": "fastest-service",
    "ShortestResponseTimeRoutingStrategy": "shortest-stay",
}
# We lack these, which matters only where there is a choice.
_LACKED = "LeastUtilizationRoutingStrategy", "PowerOfKRoutingStrategy"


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
    if drops(node, kind) and all(each.has("JobSink") for each in onward):
        name = "RandomStrategy"
    if name == "DisabledRoutingStrategy":
        raise InputError(
            f"class {shown(kind)} comes here, but its routing is disabled; give it one"
        )
    if name in _EVEN or (len(outputs) == 1 and name in (*_LACKED, "EmpiricalStrategy")):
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
        return Routes("round-robin", _least_turns(targets))
    return Routes("probabilities", chances(targets, f"the routes of class {shown(kind)}"))


def drops(node: JmtNode, kind: str) -> bool:
    """JMT drops a class whose routing is disabled."""
    strategy = node.by_class("Router", "RoutingStrategy").get(kind)
    return strategy is not None and kind_of(strategy) == "DisabledRoutingStrategy"


def _least_turns(weights: Mapping[Place, float]) -> dict[Place, float]:
    turns = {to: whole(str(weight), "a round robin's weight") for to, weight in weights.items()}
    divisor = math.gcd(*turns.values())
    if not divisor or sum(turns.values()) > divisor * MAX_COPIES:
        raise InputError(
            f"its round robin must repeat within 1 to {MAX_COPIES:,} turns; change the weights"
        )
    return {to: count // divisor for to, count in turns.items()}


def written_routes(routes: Routes, kind: str) -> dict[str, float] | list[str]:
    """As the key `routes`. A weighted round robin goes in rounds, from the greatest weight down
    to 1, and each gives a turn to every station of at least that weight."""
    shares = {
        to if other == kind else f"{to}/{other}": share
        for (to, other), share in routes.targets.items()
    }
    if routes.routing != "round-robin" or max(shares.values(), default=1) == 1:
        return shares
    rounds = range(int(max(shares.values())), 0, -1)
    return [to for least in rounds for to, weight in shares.items() if weight >= least]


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
