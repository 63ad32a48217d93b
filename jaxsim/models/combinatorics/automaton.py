"""A Boltzmann sampler as a table of two-way choices.

A *hole* is a part of an object that is still to be drawn, and its *type* is a class at one power
of the parameter. The sampler counts the holes of each type, and fills one of the lowest type by a
run of choices, each of which may add atoms and holes. It needs no stack, and the list of its
choices encodes the object.
"""

import functools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsim.core.errors import InputError
from jaxsim.core.validation import SMALLEST_SHARE
from jaxsim.diagrams.weights import walk_odds
from jaxsim.models.combinatorics.grammar import MAX_SIZE, Grammar
from jaxsim.models.combinatorics.oracle import Oracle
from jaxsim.models.combinatorics.partition import partition_diagram

MAX_STATES = 1 << 17
MAX_TYPES = 1024

#: A node, a power, and how far its run of choices has got. Stage 0 is a hole's type.
State = tuple[int, int, int]


class Edge(NamedTuple):
    """One side of a choice."""

    onward: State | None = None  # None if the hole is now filled
    atoms: int = 0
    hole: State | None = None
    holes: int = 0
    #: For the decoder: the node that it builds, and the alternative or the copies of an item.
    builds: tuple[int, int] | None = None


class Automaton(NamedTuple):
    """The states, with the types of hole first, and for each its likelier and its rarer edge."""

    states: dict[State, int]
    types: int
    edges: list[Edge]
    chances: list[float]  # of each state's rarer edge

    def number(self, state: State | None) -> int:
        return -1 if state is None else self.states[state]


@functools.lru_cache(maxsize=16)
def automaton(grammar: Grammar, x: float) -> Automaton:
    """The states that can be reached at the parameter `x`."""
    builder, pending = _Builder(grammar, x), [(0, 1, 0)]
    choices: dict[State, tuple[float, Edge, Edge]] = {}
    types = {(0, 1, 0): None}
    while pending:
        if (state := pending.pop()) in choices:
            continue
        odds, first, second = builder.choice(*state)
        likely, rare = (first, second) if odds >= 0 else (second, first)
        chance = float(special.expit(-abs(odds)))
        # Every sampler drops chances this small. That also ends the chain of powers in a recursion.
        choices[state] = (chance, likely, rare) if chance >= SMALLEST_SHARE else (0, likely, likely)
        for edge in choices[state][1:]:
            pending += filter(None, (edge.onward, edge.hole))
            types.update({edge.hole: None} if edge.hole else {})
        if len(choices) > MAX_STATES or len(types) > MAX_TYPES:
            raise InputError(
                f"specification: its sampler needs over {MAX_STATES:,} choices or {MAX_TYPES:,} "
                "powers of classes; use smaller multisets"
            )
    order = [*types, *(state for state in choices if state not in types)]
    return Automaton(
        {state: index for index, state in enumerate(order)},
        len(types),
        [edge for state in order for edge in choices[state][1:]],
        [choices[state][0] for state in order],
    )


class _Builder:
    """Each method gives the log-odds of a state's first edge, then its two edges."""

    def __init__(self, grammar: Grammar, x: float) -> None:
        self.nodes, self.oracle = grammar.nodes, Oracle(grammar, x)
        self.walk = functools.cache(self._walk)

    def choice(self, index: int, power: int, stage: int) -> tuple[float, Edge, Edge]:
        node = self.nodes[index]
        if node.kind == "union":
            return self.union(index, power, stage)
        if node.kind == "sequence" and stage:
            end, longer = self.oracle.shares(index, power)
            item = self.item(self.nodes[node.children[1]].children[0], power, 1)
            again = item._replace(onward=(index, power, 1), builds=(index, 1))
            return _log(end) - _log(longer), Edge(builds=(index, 0)), again
        if node.kind == "multiset" and stage:
            return self.arc(index, power, stage - 1)
        if node.kind in ("sequence", "multiset"):
            edge = Edge((index, power, 1), builds=(index, -1))
        else:
            edge = self.product(index, power, stage)._replace(builds=None if stage else (index, 0))
        return math.inf, edge, edge

    def union(self, index: int, power: int, stage: int) -> tuple[float, Edge, Edge]:
        children, shares = self.nodes[index].children, self.oracle.shares(index, power)

        def alternative(number: int) -> Edge:
            child = children[number]
            inline = self.nodes[child].kind in ("empty", "atom", "product")
            edge = self.product(child, power, 0) if inline else Edge((child, power, 0))
            return edge._replace(builds=(index, number))

        is_last = stage + 2 >= len(children)
        other = alternative(len(children) - 1) if is_last else Edge((index, power, stage + 1))
        return _log(shares[stage]) - _log(sum(shares[stage + 1 :])), alternative(stage), other

    def product(self, index: int, power: int, stage: int) -> Edge:
        """Opens the holes of one type. The first stage also adds the atoms."""
        factors = self.nodes[index].children or (index,)
        inner = list(Counter(child for child in factors if self.nodes[child].children).items())
        atoms = 0 if stage else sum(self.item(child, power, 1).atoms for child in factors)
        edge = self.item(inner[stage][0], power, inner[stage][1]) if inner else Edge()
        onward = (index, power, stage + 1) if stage + 1 < len(inner) else None
        return edge._replace(onward=onward, atoms=min(atoms, MAX_SIZE + 1))

    def item(self, index: int, power: int, count: int) -> Edge:
        """`count` objects of a class."""
        if count and self.nodes[index].children:
            return Edge(hole=(index, power, 0), holes=count)
        return Edge(atoms=min(power * count * (self.nodes[index].kind == "atom"), MAX_SIZE + 1))

    def arc(self, index: int, power: int, arc: int) -> tuple[float, Edge, Edge]:
        """An arc of the diagram of partitions: `count` objects, each to be copied `part` times."""
        node = self.nodes[index]
        graph = partition_diagram(node.cardinality).graph
        part, count, target = int(graph.layer[arc]) + 1, int(graph.choice[arc]), graph.target[arc]
        is_full = graph.totals[target] == node.cardinality
        onward = None if is_full else (index, power, int(graph.first_arc[target]) + 1)
        item = self.item(node.children[0], power * part, count)
        taken = item._replace(onward=onward, builds=(index, arc))
        return self.walk(index, power)[arc], taken, Edge((index, power, arc + 2))

    def _walk(self, index: int, power: int) -> np.ndarray:
        """A partition weighs the product over i of `B(x^i)^p_i / (i^p_i p_i!)`."""
        node = self.nodes[index]
        graph, counts = partition_diagram(node.cardinality).graph, np.arange(node.cardinality + 1)
        each = [
            self.oracle.value(node.children[0], power * i).real / i for i in counts[1:].tolist()
        ]
        return walk_odds(graph, np.outer(np.log(each), counts) - special.gammaln(counts + 1))


def _log(weight: float) -> float:
    return math.log(weight) if weight > 0 else -math.inf
