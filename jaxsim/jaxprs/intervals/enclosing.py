"""The walk over a jaxpr with intervals for values. Arrays that are exact are computed as usual."""

import itertools
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxsim.jaxprs.dependence import Dependence
from jaxsim.jaxprs.intervals.primitives import apply_rule, is_entrywise, is_view
from jaxsim.jaxprs.intervals.ranges import (
    CannotBoundError,
    Ends,
    Limits,
    Range,
    hull_of_rows,
    widest,
)
from jaxsim.jaxprs.intervals.rules import COMPARISONS
from jaxsim.jaxprs.intervals.splitting import Undecided, View
from jaxsim.jaxprs.walker import Traced, Walker, aval_of, scan_inputs, while_inputs

# Each comparison that is split doubles the work: of the whole step, or of one array's entries.
_MOST_SPLITS, _MOST_LARGE_SPLITS, _MOST_ARRAY_SPLITS = 4, 2, 2
_LARGE = 64


def enclose(traced: Traced, inputs: Sequence[Range]) -> list[Range]:
    """Intervals that hold the function's results, for all arguments within `inputs`."""
    first = _Survey()
    results = first.start(traced, inputs)
    whole, by_entry = first.worth_splitting(max(np.size(each.low) for each in inputs))
    if not whole:
        return _Part(by_entry, [], None).start(traced, inputs) if by_entry else results

    def part(truths: Array) -> tuple[list[Ends], Array]:
        found = _Part(by_entry, whole, truths).start(traced, inputs)
        possible = [each.may_be(truths[at]).reshape(()) for at, each in enumerate(whole)]
        return [each.ends for each in found], jnp.stack(possible).all()

    parts, possible = jax.vmap(part)(jnp.array(_outcomes(len(whole))))
    joined = []
    for result, ends in zip(results, parts, strict=True):
        low, high = hull_of_rows(ends, possible.reshape(-1, *[1] * np.ndim(result.low)))
        joined.append(result if result.is_exact else Range(low, high, result.limits))
    return joined


def _outcomes(count: int) -> list[tuple[bool, ...]]:
    return list(itertools.product((False, True), repeat=count))


class _Intervals(Walker[Range]):
    """It numbers the arguments and then each result, in the same way on every walk."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def start(self, traced: Traced, inputs: Sequence[Range]) -> list[Range]:
        return self.run(traced, [self.numbered(each) for each in inputs])

    def constant(self, array: Any) -> Range:
        return Range.exactly(array)

    def numbered(self, value: Range) -> Range:
        self.count += 1
        return value

    def apply(self, equation: JaxprEqn, inputs: list[Range]) -> Sequence[Range]:
        name = equation.primitive.name
        if name == "cond":
            results = self._cond(equation, inputs)
        elif name in ("scan", "while") and not all(each.is_exact for each in inputs):
            results = _loop(equation, inputs)
        else:
            results = self.primitive(equation, inputs)
        return [self.numbered(each) for each in results]

    def primitive(self, equation: JaxprEqn, inputs: list[Range]) -> list[Range]:
        return apply_rule(equation, inputs)

    def _cond(self, equation: JaxprEqn, inputs: list[Range]) -> list[Range]:
        """Every branch runs, as under `vmap`."""
        index, *operands = inputs
        branches = [self.run(branch, operands) for branch in equation.params["branches"]]
        numbers = np.arange(len(branches), dtype=np.int32)
        possible = (index.low <= numbers) & (numbers <= index.high)

        def joined(cases: Sequence[Range]) -> Range:
            limits = widest([case.limits for case in cases])
            if index.is_exact and all(case.is_exact for case in cases):
                return Range.exactly(lax.select_n(index.low, *(case.low for case in cases)), limits)
            low, high = (jnp.stack(ends) for ends in zip(*(c.ends for c in cases), strict=True))
            return Range(
                *hull_of_rows((low, high), possible.reshape(-1, *[1] * (low.ndim - 1))), limits
            )

        return list(map(joined, zip(*branches, strict=True)))


class _Survey(_Intervals):
    """The first walk. It notes each comparison, and how often what it compares is read."""

    def __init__(self) -> None:
        super().__init__()
        self.views: dict[Range, View] = {}
        self.reads: Counter[int] = Counter()
        self.comparisons: list[Undecided] = []

    def numbered(self, value: Range) -> Range:
        self.views.setdefault(value, View(self.count))
        return super().numbered(value)

    def primitive(self, equation: JaxprEqn, inputs: list[Range]) -> list[Range]:
        results = apply_rule(equation, inputs)
        views = [None if each.is_exact else self.views[each] for each in inputs]
        if views and views[0] and not any(views[1:]) and is_view(equation, inputs[0].limits):
            self.views.update(zip(results, _moved(equation, views[0], inputs), strict=True))
            return results
        self.reads.update(view.root for view in views if view)
        if equation.primitive.name in COMPARISONS and not results[0].is_exact:
            name, sides = equation.primitive.name, (inputs[0], inputs[1])
            self.comparisons.append(
                Undecided(self.count, name, sides, (views[0], views[1]), results[0])
            )
        return results

    def worth_splitting(self, size: int) -> tuple[list[Undecided], dict[int, list[Undecided]]]:
        """The comparisons of single numbers; and by root, those of whole arrays. There is nothing
        to gain unless what is compared is also read elsewhere."""
        whole: list[Undecided] = []
        by_entry: dict[int, list[Undecided]] = {}
        for each in sorted(self.comparisons, key=lambda each: all(each.views)):
            reread = [view for view in each.views if view and self.reads[view.root] > 1]
            if reread and each.outcome.low.size == 1:
                whole.append(each)
            elif reread and reread[0].positions is None:
                side = each.views.index(reread[0])
                if each.sides[side].low.shape == each.outcome.low.shape:
                    views = (reread[0], None) if side == 0 else (None, reread[0])
                    by_entry.setdefault(reread[0].root, []).append(each._replace(views=views))
        most = _MOST_SPLITS if size <= _LARGE else _MOST_LARGE_SPLITS
        return whole[:most], {root: each[:_MOST_ARRAY_SPLITS] for root, each in by_entry.items()}


def _moved(equation: JaxprEqn, view: View, inputs: list[Range]) -> list[View]:
    if equation.primitive.name == "convert_element_type":
        return [view]
    like, positions = inputs[0].low, view.positions
    if positions is None:
        positions = jnp.arange(like.size, dtype=jnp.int32).reshape(like.shape)
    # An entry that a gather fills in is none of the root's.
    params = equation.params | ({"fill_value": -1} if "fill_value" in equation.params else {})
    moved = equation.primitive.bind(positions, *(each.low for each in inputs[1:]), **params)
    return [
        View(view.root, each) for each in (moved if isinstance(moved, list | tuple) else [moved])
    ]


class _Cases(NamedTuple):
    """An array's intervals for each outcome of the comparisons of `root`, entry by entry."""

    root: int
    ranges: list[Range]
    possible: Array


class _Part(_Intervals):
    """A later walk, in which the `whole` comparisons come out as `truths`."""

    def __init__(
        self, by_entry: dict[int, list[Undecided]], whole: list[Undecided], truths: Any
    ) -> None:
        super().__init__()
        self.by_entry = by_entry
        self.assumed = {each.number: (each, truths[at]) for at, each in enumerate(whole)}
        self.cases: dict[Range, _Cases] = {}

    def numbered(self, value: Range) -> Range:
        if not value.is_exact:
            ends = value.ends
            for comparison, truth in self.assumed.values():
                ends = comparison.narrowed(self.count, ends, truth)
            if ends[0] is not value.low:
                value = Range(*ends, value.limits)
            if self.count in self.by_entry:
                self.cases[value] = self._split(value)
        return super().numbered(value)

    def _split(self, value: Range) -> _Cases:
        comparisons, ranges, possible = self.by_entry[self.count], [], []
        for truths in _outcomes(len(comparisons)):
            ends, flags = value.ends, []
            for comparison, truth in zip(comparisons, truths, strict=True):
                ends = comparison.narrowed(self.count, ends, truth)
                flags.append(comparison.may_be(truth))
            ranges.append(Range(*ends, value.limits))
            possible.append(jnp.stack(flags).all(axis=0))
        return _Cases(self.count, ranges, jnp.stack(possible))

    def primitive(self, equation: JaxprEqn, inputs: list[Range]) -> list[Range]:
        shape = aval_of(equation.outvars[0]).shape
        if self.count in self.assumed:
            return [Range.exactly(jnp.full(shape, self.assumed[self.count][1]))]
        cases = next((self.cases[each] for each in inputs if each in self.cases), None)
        if not (cases and is_entrywise(equation) and cases.possible.shape[1:] == shape):
            return apply_rule(equation, inputs)
        numbers = [each.number for each in self.by_entry[cases.root]]

        def in_case(at: int, truths: tuple[bool, ...]) -> Range:
            if self.count in numbers:
                return Range.exactly(jnp.full(shape, truths[numbers.index(self.count)]))
            own = [
                self.cases[each].ranges[at]
                if each in self.cases and self.cases[each].root == cases.root
                else each
                for each in inputs
            ]
            return apply_rule(equation, own)[0]

        ranges = list(itertools.starmap(in_case, enumerate(_outcomes(len(numbers)))))
        low, high = (jnp.stack(ends) for ends in zip(*(each.ends for each in ranges), strict=True))
        result = Range(
            *hull_of_rows((low, high), cases.possible), widest([r.limits for r in ranges])
        )
        self.cases[result] = cases._replace(ranges=ranges)
        return [result]


def _loop(equation: JaxprEqn, inputs: list[Range]) -> list[Range]:
    params, is_scan = equation.params, equation.primitive.name == "scan"
    constants, carry, extra = (scan_inputs if is_scan else while_inputs)(equation, inputs)
    uncertain = Dependence().apply(equation, [int(not each.is_exact) for each in inputs])
    body, limits = params["jaxpr" if is_scan else "body_jaxpr"], [each.limits for each in carry]
    found: list[Limits] = []

    def packed(values: Sequence[Range], flags: Sequence[int]) -> list[tuple[Array, ...]]:
        return [each.ends[: 1 + flag] for each, flag in zip(values, flags, strict=False)]

    def unpacked(arrays: Sequence[tuple[Array, ...]], limits: Sequence[Limits]) -> list[Range]:
        return [Range(ends[0], ends[-1], own) for ends, own in zip(arrays, limits, strict=True)]

    def turn(now: list, rows: list) -> tuple[list, list]:
        given = unpacked(rows, [each.limits for each in extra]) if is_scan else []
        results = enclose(body, [*constants, *unpacked(now, limits), *given])
        found[:] = [each.limits for each in results]
        arrays = packed(results, uncertain)
        return arrays[: len(carry)], arrays[len(carry) :]

    def goes_on(now: list) -> Array:
        (flag,) = enclose(params["cond_jaxpr"], [*extra, *unpacked(now, limits)])
        if not flag.is_exact:
            raise CannotBoundError("a loop whose length depends on the state")
        return flag.low

    start, rows = packed(carry, uncertain), packed(extra, [not each.is_exact for each in extra])

    def run() -> list:
        if not is_scan:
            return lax.while_loop(goes_on, lambda now: turn(now, [])[0], start)
        scan = partial(lax.scan, length=params["length"], reverse=params["reverse"])
        return list(itertools.chain(*scan(lambda *both: turn(*both), start, rows)))

    # The carry keeps the limits that it starts with, unless a turn shows that it may leave them.
    while True:
        arrays = run()
        left = [at for at, own in enumerate(limits) if not own.holds(found[at])]
        if not left:
            return unpacked(arrays, [*limits, *found[len(carry) :]])
        for at in left:
            limits[at] = Limits.of_type(carry[at].dtype)
