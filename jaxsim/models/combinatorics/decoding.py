"""From a sampler's choices to plain Python values. Nothing recurses, as objects can be deep."""

import functools
import gc
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.models.combinatorics.automaton import Automaton, Edge, State
from jaxsim.models.combinatorics.grammar import Grammar
from jaxsim.models.combinatorics.partition import partition_diagram

#: From the value that the rest of a run of choices built, to the value with this edge.
Action = Callable[[Any], Any]


def decode(grammar: Grammar, machine: Automaton, codes: np.ndarray) -> list[object]:
    """The object that each row of `codes` stands for."""
    # These tuples form no cycle, and searching them for one would take most of the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return list(map(_Decoder(grammar, machine), codes))
    finally:
        if was_collecting:
            gc.enable()


class _Decoder:
    """Follows the choices forwards to learn the edges, then builds backwards, from the leaves."""

    def __init__(self, grammar: Grammar, machine: Automaton) -> None:
        self.grammar, self.machine = grammar, machine
        self.filled: list[list[object]] = [[] for _ in range(machine.types)]
        self.texts: dict[int, tuple[object, str]] = {}
        states, number = list(machine.states), machine.number
        #: Per edge: what to build and where to keep it, the next state, and the holes opened.
        moves = [
            ((self._action(states[k // 2], e), None), number(e.onward), number(e.hole), e.holes)
            for k, e in enumerate(machine.edges)
        ]
        self.onward: list = list(zip(moves[::2], moves[1::2], strict=True))
        self.first: list = [
            [((action, stack.append), *rest) for (action, _), *rest in self.onward[kind]]
            for kind, stack in enumerate(self.filled)
        ]

    def __call__(self, code: np.ndarray) -> object:
        bits = np.unpackbits(code.astype("<u4").view(np.uint8), bitorder="little").tobytes()
        first, onward, holes, steps = self.first, self.onward, [0] * (len(self.first) + 1), []
        moves, lowest, types = first[0], 0, len(first)
        holes[types] = 1  # ends the search for the lowest type
        for bit in bits:
            step, state, hole, opened = moves[bit]
            steps.append(step)
            if opened:
                holes[hole] += opened
                lowest = hole if hole < lowest else lowest
            if state >= 0:
                moves = onward[state]
                continue
            while not holes[lowest]:
                lowest += 1
            if lowest == types:
                break
            holes[lowest] -= 1
            moves = first[lowest]
        else:
            raise InputError("samples must be the result of jaxsim.sample on this model")
        value = None
        for action, keep in reversed(steps):
            if action:
                value = action(value)
            if keep:
                keep(value)
        self.texts.clear()
        return self.filled[0].pop()

    def _action(self, state: State, edge: Edge) -> Action | None:
        if edge.builds is None:
            return None
        (index, number), power = edge.builds, state[1]
        node = self.grammar.nodes[index]
        if node.kind == "union":
            child = node.children[number]
            is_built = edge.onward == (child, power, 0)
            inner = (lambda value: value) if is_built else self._product(child, power)
            if _is_ambiguous(self.grammar, index):
                return lambda value: (number, inner(value))
            return inner
        if node.kind == "sequence" and number < 0:
            return lambda items: tuple(reversed(items))
        if node.kind == "sequence" and number == 0:
            return lambda _: []
        if node.kind == "sequence":
            item = self._source(self.grammar.nodes[node.children[1]].children[0], power)
            return lambda items: items.append(item()) or items
        if node.kind == "multiset" and number < 0:
            return lambda items: tuple(sorted(items, key=self._text))
        if node.kind == "multiset":
            graph = partition_diagram(node.cardinality).graph
            part, count = int(graph.layer[number]) + 1, int(graph.choice[number])
            sources = [self._source(node.children[0], power * part) for _ in range(count)]
            return lambda rest: [take() for take in sources] * part + (rest if edge.onward else [])
        return self._product(index, power)

    def _product(self, index: int, power: int) -> Action:
        if not (children := self.grammar.nodes[index].children):
            leaf = self._source(index, power)()
            return lambda _: leaf
        sources = [self._source(child, power) for child in children]
        return lambda _: tuple(map(operator.call, sources))

    def _source(self, index: int, power: int) -> Callable[[], object]:
        node = self.grammar.nodes[index]
        if node.children:
            return self.filled[self.machine.states[index, power, 0]].pop
        return itertools.repeat(node.label if node.kind == "atom" else None).__next__

    def _text(self, value: object) -> str:
        """Like `repr`, to put a multiset in one order. Each tuple is written out only once."""
        texts, pending = self.texts, [value]
        while pending:
            top = pending[-1]
            if id(top) in texts:
                pending.pop()
            elif not isinstance(top, tuple):
                texts[id(top)] = top, repr(top)
            elif missing := [part for part in top if id(part) not in texts]:
                pending += missing
            else:
                texts[id(top)] = top, f"({','.join(texts[id(part)][1] for part in top)})"
        return texts[id(value)][1]


@functools.lru_cache(maxsize=1024)
def _is_ambiguous(grammar: Grammar, union: int) -> bool:
    """Whether two alternatives might decode to equal values."""
    pairs = itertools.combinations(grammar.nodes[union].children, 2)
    return any(pair in _lookalikes(grammar) for pair in pairs)


@functools.lru_cache(maxsize=16)
def _lookalikes(grammar: Grammar) -> set[tuple[int, int]]:
    """The pairs of nodes that may share a value, as a least fixed point."""
    nodes, found = grammar.nodes, set[tuple[int, int]]()

    def entries(index: int, length: int) -> tuple[int, ...]:
        node = nodes[index]
        if node.kind == "sequence":
            return nodes[node.children[1]].children[:1] * length
        return node.children * (node.cardinality or 1)

    def alike(a: int, b: int) -> bool:
        if nodes[a].kind == "union":
            return any((child, b) in found for child in nodes[a].children)
        if nodes[b].kind == "union":
            return any((a, child) in found for child in nodes[b].children)
        if not (nodes[a].children and nodes[b].children):
            return nodes[a] == nodes[b]
        length = max(len(entries(a, 0)), len(entries(b, 0)))
        left, right = entries(a, length), entries(b, length)
        return len(left) == len(right) and found.issuperset(zip(left, right, strict=True))

    while True:
        before = len(found)
        pairs = itertools.product(grammar.order, grammar.order)
        found.update(pair for pair in pairs if pair not in found and alike(*pair))
        if len(found) == before:
            return found
