"""What is varied, what is sought, and what must hold."""

import difflib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.metric import labelled_entry
from jaxsim.core.model import Model
from jaxsim.core.validation import listed, mapping, real_array
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import Summary
from jaxsim.models.queueing.recipes import is_size

MAX_VARIED = 32
COST = "cost"
#: A value for each thing that is varied, in order.
Design = tuple[float, ...]
_CONSTRAINT = re.compile(r"\s*(.+?)\s*([<>])=?\s*([^<>=%]+?)\s*(%?)\s*")


class Variable(NamedTuple):
    """One thing that is varied, with its range. `whole` is True if it takes only integers."""

    name: str
    low: float
    high: float
    whole: bool

    @property
    def by_ratio(self) -> bool:
        """Whether it spans decades, and so is searched by its logarithm."""
        return not self.whole and 0 < 50 * self.low <= self.high

    def at(self, share: float) -> float:
        """The value at this share of its range, from 0 at `low` to 1 at `high`."""
        if self.by_ratio:
            return float(np.clip(self.low * (self.high / self.low) ** share, self.low, self.high))
        value = float(np.clip(self.low + share * (self.high - self.low), self.low, self.high))
        return round(value) if self.whole else value

    def share(self, value: float) -> float:
        """The inverse of `at`."""
        if self.by_ratio:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low or 1)


class Constraint(NamedTuple):
    """A limit on a figure. `sign` is 1 for a lower limit, and -1 for an upper one."""

    name: str
    sign: int
    limit: float

    def slack(self, value: Any) -> Any:
        """By how much a value clears the limit, relative to it."""
        return self.sign * (value - self.limit) / (abs(self.limit) or 1)

    def __str__(self) -> str:
        return f"{self.name} {'>=' if self.sign > 0 else '<='} {self.limit:g}"


@dataclass(frozen=True)
class Problem:
    """An optimisation problem. A *figure* is a variable, a metric, or the cost that sums them.

    Attributes:
        sign: 1 if the objective is minimised, and -1 if it is maximised.
        costs: The price of a unit of each variable, or of a metric.
    """

    variables: tuple[Variable, ...]
    objective: str
    sign: int
    costs: Mapping[str, float]
    budget: float
    constraints: tuple[Constraint, ...]

    def values(self, design: Design) -> dict[str, float]:
        return {each.name: value for each, value in zip(self.variables, design, strict=True)}

    def terms(self, name: str) -> Mapping[str, float]:
        """A figure as a weighted sum of variables and metrics."""
        return self.costs if name == COST else {name: 1}

    def metrics_in(self, name: str) -> list[str]:
        """The terms of a figure that need a model to be evaluated."""
        return [
            term for term in self.terms(name) if term not in (each.name for each in self.variables)
        ]

    @property
    def figures(self) -> list[str]:
        return list(dict.fromkeys([self.objective, *(each.name for each in self.constraints)]))

    @property
    def metrics(self) -> list[str]:
        return list(
            dict.fromkeys(metric for name in self.figures for metric in self.metrics_in(name))
        )

    @property
    def prices(self) -> np.ndarray:
        return np.array([self.costs.get(each.name, 0) for each in self.variables], float)

    def is_affordable(self, design: Design | np.ndarray) -> Any:
        return np.asarray(design) @ self.prices <= self.budget + 1e-9 * abs(self.budget)

    def figure(self, name: str, design: Design, summary: Summary | None) -> Estimate:
        """A figure's estimate, as flat arrays. With no summary, its metrics are NaN.

        A sum's limits are sums of limits, which errs on the wide side.
        """
        values = self.values(design)
        total = np.zeros((3, 1))  # the rows are the mean, the lower limit and the upper limit
        for term, weight in self.terms(name).items():
            if term in values:
                total = total + weight * values[term]
                continue
            if summary:
                found = summary[term]
                parts = np.reshape([found.mean, found.low, found.high], (3, -1))
            else:
                parts = np.full((3, 1), np.nan)
            if name == COST:
                parts = parts.sum(axis=1, keepdims=True)
            # A negative weight swaps the limits.
            rows = [0, 1, 2] if weight >= 0 else [0, 2, 1]
            total = total + weight * parts[rows]
        mean, low, high = total
        return Estimate(mean=mean, low=low, high=high)

    def check_names(self, labels: Mapping[str, tuple[str, ...]]) -> None:
        """Raises unless the model has every metric, and the objective is a single entry."""
        for name in self.metrics:
            try:
                metric, entry = labelled_entry(labels, name)
            except InputError:
                varied = [each.name for each in self.variables]
                if name.partition(".")[0] in labels:
                    raise
                if "." in name or difflib.get_close_matches(name[:100], varied, cutoff=0.8):
                    raise unknown("metric or varied key", name, [*varied, *labels]) from None
                raise
            if name == self.objective and entry is None and len(labels[metric]) > 1:
                raise InputError(
                    f"the objective {name} has several entries; name one, "
                    f"as in {name}.{labels[metric][-1]}"
                )


def checked_problem(
    build: Callable[[dict[str, float]], Model],
    vary: object,
    objectives: tuple[str | None, str | None],
    cost: object,
    budget: object,
    require: object,
) -> Problem:
    """Validates the arguments of `optimise`. `objectives` is its `(minimise, maximise)`."""
    vary = mapping("vary", vary)
    if not 1 <= len(vary) <= MAX_VARIED:
        raise InputError(
            f"vary has {len(vary)} keys; give from 1 to {MAX_VARIED}, each with its range"
        )
    variables = [_variable(str(name), ends) for name, ends in vary.items()]
    variables = [
        each._replace(whole=each.whole or _must_be_whole(build, variables, each))
        for each in variables
    ]
    for each in variables:
        if each.whole and (each.low % 1 or each.high % 1):
            raise InputError(f"vary: {each.name} is a whole number; give whole ends for its range")
    minimise, maximise = objectives
    if minimise and maximise:
        raise InputError("minimise and maximise are both given; keep one")
    prices = dict.fromkeys(vary, 1) if cost is None else mapping("cost", cost)
    costs = {str(name): _number(f"cost of {name}", price) for name, price in prices.items()}
    texts: Sequence = [require] if isinstance(require, str) else listed("require", require)
    limit = math.inf if budget is None else _number("budget", budget)
    problem = Problem(
        variables=tuple(variables),
        objective=str(maximise or minimise or COST),
        sign=-1 if maximise else 1,
        costs=costs,
        budget=limit,
        constraints=tuple(map(_constraint, texts)),
    )
    if not problem.metrics:
        raise InputError(
            "no metric is asked about; name one to minimise or maximise, or one to require"
        )
    cheapest = tuple(
        each.high if price < 0 else each.low
        for each, price in zip(variables, problem.prices, strict=True)
    )
    if not problem.is_affordable(cheapest):
        raise InputError(
            f"budget is {limit:g}, but the cheapest design costs {problem.prices @ cheapest:g}; "
            "raise it"
        )
    return problem


def _variable(name: str, ends: object) -> Variable:
    with located("vary"):
        is_range = isinstance(ends, range)
        if isinstance(ends, range):
            if ends.step != 1 or not ends:
                raise InputError(
                    f"{name} is {ends}; give a range with a step of 1 that is not empty"
                )
            ends = ends[0], ends[-1]
        pair = real_array(name, ends)
        if pair.shape != (2,) or not (np.isfinite(pair).all() and pair[0] <= pair[1]):
            raise InputError(f"{name} is {shown(ends)}; give its least and its greatest value")
        return Variable(
            name=name, low=float(pair[0]), high=float(pair[1]), whole=is_range or is_size(name)
        )


def _must_be_whole(
    build: Callable[[dict[str, float]], Model], variables: list[Variable], tried: Variable
) -> bool:
    """Whether the model refuses a fraction for a variable whose ends are both whole."""
    if tried.low % 1 or tried.high % 1:
        return False
    try:
        build(
            {each.name: int(each.high) if each.high % 1 == 0 else each.high for each in variables}
            | {tried.name: tried.high - 0.5}
        )
    except InputError as error:
        return "whole number" in str(error)
    return False


def _number(key: str, value: object) -> float:
    try:
        number = real_array(key, value)
    except InputError:
        if not isinstance(value, str):
            raise
        remedy = "write a plain number such as 0.8 or 25, with no unit and no comma"
        raise InputError(f"{key} is {shown(value)}; {remedy}") from None
    if number.ndim or not np.isfinite(number):
        raise InputError(f"{key} is {shown(value)}; give one finite number")
    return float(number)


def _constraint(text: object) -> Constraint:
    if not (match := _CONSTRAINT.fullmatch(str(text))):
        raise InputError(f'require is {shown(text)}; write it as "service_level>=0.8", in quotes')
    name, relation, number, percent = match.groups()
    limit = _number(f"the limit of {name}", number) / (100 if percent else 1)
    return Constraint(name=name, sign=1 if relation == ">" else -1, limit=limit)
