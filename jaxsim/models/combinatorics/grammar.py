"""A well-founded specification, and what follows from its shape alone."""

import functools
import graphlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from jaxsim.core.errors import InputError, located, shown
from jaxsim.models.combinatorics.parsing import Node, parse

MAX_SIZE = 1_000_000


@dataclass(frozen=True, eq=False)
class Grammar:
    """Every class has an object, and finitely many of each size.

    Attributes:
        names: The node of each named class. The first is node 0.
        smallest: The size of each node's smallest object.
        order: Each node comes after the children that its smallest objects can be made of.
    """

    nodes: list[Node]
    names: dict[str, int]
    smallest: list[int]
    order: list[int]

    def excess(self, node: int, child: int) -> int:
        """How much larger an alternative's smallest object is than that of its union."""
        return self.smallest[child] - self.smallest[node]

    @functools.cached_property
    def cycles(self) -> list[list[int]]:
        """For each node, the nodes that are defined together with it, itself included."""
        links = np.zeros((len(self.nodes),) * 2, bool)
        for index, node in enumerate(self.nodes):
            links[index, list(node.children)] = True
        group = csgraph.connected_components(links, connection="strong")[1]
        return [np.flatnonzero(group == own).tolist() for own in group]

    @functools.cached_property
    def largest(self) -> list[float]:
        """The size of each node's largest object, or infinity."""
        return _extreme_sizes(self.nodes, max)

    def most_steps(self, size: int) -> float:
        """A bound on the choices that the sampler makes for an object of up to `size`.

        It takes the least power of two `slope` for which `steps - slope * size` is bounded.
        """

        def surplus(node: Node, below: list[float], slope: int) -> float:
            if node.kind == "product":
                inner = {child for child in node.children if self.nodes[child].children}
                return max(1, len(inner)) + sum(below)
            if node.kind == "multiset":
                # The extremes are all items drawn apart, and one item whose copies take no steps.
                copies = slope * (node.cardinality - 1) * self.smallest[node.children[0]]
                items = max(node.cardinality * below[0], below[0] - copies)
                return 2 * node.cardinality + 1 + items
            if node.children:
                return max(1, len(below) - (node.kind == "union")) + max(below)
            return -slope * (node.kind == "atom")

        for slope in (1 << power for power in range(28)):
            start = [-math.inf] * len(self.nodes)
            if found := _fixed_point(self.nodes, start, functools.partial(surplus, slope=slope)):
                return slope * size + found[0] + 1
        return math.inf


def read_grammar(specification: str) -> Grammar:
    """Parses and checks a specification."""
    if not isinstance(specification, str):
        raise InputError(f"specification is {shown(specification)}; write text: 'B = 1 + Z*B*B'")
    with located("specification"):
        return _grammar(specification)


@functools.lru_cache(maxsize=64)
def _grammar(text: str) -> Grammar:
    nodes, owners, names = parse(text)
    smallest = _extreme_sizes(nodes, min)
    for name, index in names.items():
        if smallest[index] == math.inf:
            raise InputError(
                f"{shown(name)} is ill-founded: it has no finite object; give its recursion an "
                "alternative that ends, such as 1 or Z"
            )
    if max(smallest) > MAX_SIZE:
        raise InputError(f"a class has no object of size up to {MAX_SIZE:,}; make it smaller")
    # A cycle among these links wraps an object in itself and adds nothing to its size.
    links = {
        index: [child for child in node.children if smallest[child] <= smallest[index]]
        for index, node in enumerate(nodes)
    }
    try:
        order = list(graphlib.TopologicalSorter(links).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"{shown(owners[error.args[1][0]])} is ill-founded: it has infinitely many objects of "
            "one size; put an atom in each recursion, and no empty object in a SEQ"
        ) from None
    return Grammar(nodes, names, [int(size) for size in smallest], order)


def _extreme_sizes(nodes: list[Node], best: Callable[[list[float]], float]) -> list[float]:
    def size(node: Node, sizes: list[float]) -> float:
        if node.kind in ("union", "sequence"):
            return best(sizes)
        return float(node.kind == "atom") + sum(sizes) * (node.cardinality or 1)

    start = [math.inf] * len(nodes)
    return _fixed_point(nodes, start, size) or start


def _fixed_point(
    nodes: list[Node], start: list[float], rule: Callable[[Node, list[float]], float]
) -> list[float] | None:
    """The fixed point of `rule`, or None if it grows for ever. An extreme object repeats no node
    along a branch, so one sweep for each node is enough."""
    values = list(start)
    for _ in range(len(nodes) + 1):
        before = list(values)
        for index, node in enumerate(nodes):
            values[index] = rule(node, [values[child] for child in node.children])
            if values[index] > max(start[index], 1e15):
                return None
        if values == before:
            return values
    return None
