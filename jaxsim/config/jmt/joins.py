"""Finds the places that a JSIM model's customers reach, and follows each copy to its join.

A joined job goes on in the class in which it forked. Ours goes on in that of its last copy, so
every copy switches to its job's class as it comes to the join.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping

from jaxsim.config.jmt.elements import kind_of, lacking, leaves
from jaxsim.config.jmt.nodes import JmtNode, Place, at_station
from jaxsim.config.jmt.routing import Routes
from jaxsim.core.errors import InputError, shown

_MOST_VISITS = 1 << 17
#: The forks that a customer is a copy from, outermost first.
Forks = tuple[Place, ...]


def reached_routes(
    starts: Iterable[Place], nodes: Mapping[str, JmtNode], read: Callable[[JmtNode, str], Routes]
) -> dict[Place, Routes]:
    """`read` gives a node's routes for a class."""
    written, routes, joins = dict[Place, Routes](), dict[Place, Routes](), dict[Place, str]()
    left, seen = deque[tuple[Place, Forks]]((place, ()) for place in starts), set()
    while left:
        place, forks = visit = left.popleft()
        if visit in seen:
            continue
        seen.add(visit)
        if len(seen) > _MOST_VISITS:
            raise InputError("its forks can be nested in too many ways; join their copies")
        name, kind = place
        if name not in nodes:
            raise InputError(
                f"class {shown(kind)} goes to {shown(name)}, which is no station; correct it"
            )
        if place not in written:
            with at_station(name):
                written[place] = read(nodes[name], kind)
        if written[place].routing == "fork" and place not in forks:
            forks = (*forks, place)
        targets = defaultdict[Place, float](int)
        for (to, other), share in written[place].targets.items():
            is_joined = bool(forks) and nodes[to].has("Join")
            if is_joined:
                with at_station(to):
                    _check_join(nodes[to], forks[-1], written[forks[-1]], joins)
            target = to, forks[-1][1] if is_joined else other
            targets[target] += share
            left.append((target, forks[:-1] if is_joined else forks))
        own = written[place]._replace(targets=dict(targets))
        if routes.setdefault(place, own) != own:
            with at_station(name):
                raise lacking(
                    f"join at which class {shown(kind)} stands for jobs of several classes",
                    "give each job's copies classes of their own",
                )
    return routes


def _check_join(node: JmtNode, fork: Place, copies: Routes, joins: dict[Place, str]) -> None:
    """It must wait for every copy. `joins` keeps the one that each fork's copies came to."""
    if joins.setdefault(fork, node.name) != node.name:
        raise lacking("fork whose copies meet at different joins", "give each join its own fork")
    if (strategy := node.by_class("Join", "JoinStrategy").get(fork[1])) is None:
        return
    every = [str(int(sum(copies.targets.values())))]
    accepted = {"NormalJoin": ([], ["-1"], every), "PartialJoin": (every,)}
    if list(leaves(strategy)) not in accepted.get(kind_of(strategy), ()):
        raise lacking("join that waits for only some copies (a quorum or a guard)")
