"""The coefficients of a grammar's generating functions, one order at a time."""

import numpy as np

from jaxsim.models.combinatorics.grammar import Grammar


def products(grammar: Grammar) -> int:
    """How many products of series each order takes."""
    return sum(
        len(node.children) - 1 if node.kind == "product" else node.cardinality**2 // 2
        for node in grammar.nodes
    )


def series(grammar: Grammar, orders: int, x: float | None = None) -> np.ndarray:
    """`[node, n]`: the number of objects that are `n` larger than the node's smallest.

    These are exact integers, or with `x`, floats that are multiplied by `x^n` to stay in range.
    """
    dtype, scale = (object, 1) if x is None else (float, np.float64(x))
    terms = np.zeros((len(grammar.nodes), orders), dtype)
    # The products of a node's first factors, or its multisets of each smaller cardinality.
    partial = [
        np.zeros((max(len(node.children), node.cardinality) + 1, orders), dtype)
        if node.kind in ("product", "multiset")
        else terms[:0]
        for node in grammar.nodes
    ]
    for rows in partial:
        rows[:1, 0] = 1

    def coefficient(index: int, n: int) -> float:
        node, rows = grammar.nodes[index], partial[index]
        if node.kind == "product":
            rows[1, n] = terms[node.children[0], n]
            for row, child in enumerate(node.children[1:], 1):
                rows[row + 1, n] = terms[child, : n + 1] @ rows[row, n::-1]
            return rows[-1, n]
        if node.kind == "multiset":
            # Polya: m A_m(z) is the sum over i of B(z^i) A_(m - i)(z).
            items = [terms[node.children[0], : n // i + 1] for i in range(1, len(rows))]
            if x is not None:
                items = [b * scale ** (i * np.arange(len(b))) for i, b in enumerate(items)]
            for m in range(1, len(rows)):
                total = sum(items[i - 1] @ rows[m - i, n::-i] for i in range(1, m + 1))
                rows[m, n] = total // m if x is None else total / m
            return rows[-1, n]
        shifts = ((child, grammar.excess(index, child)) for child in node.children)
        alternatives = (terms[child, n - k] * scale**k for child, k in shifts if k <= n)
        return sum(alternatives) if node.children else int(n == 0)

    with np.errstate(all="ignore"):
        for n in range(orders):
            for index in grammar.order:
                terms[index, n] = coefficient(index, n)
    return terms
