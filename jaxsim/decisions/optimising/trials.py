"""The figures of one design, and how two designs compare."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from jaxsim.decisions.optimising.problem import Constraint, Design, Problem
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import Summary

# Exact figures that differ by less than this share are taken to be equal.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Trial:
    """The outcome of evaluating one design.

    Attributes:
        summary: None if the design was refused, as an unstable one is; `note` then says why.
        errors: For some metrics, a term for each independent run, whose mean is the figure's
            error. Trials on common random numbers can be compared run by run.
    """

    problem: Problem
    design: Design
    summary: Summary | None
    rung: str = "exact"
    note: str = ""
    errors: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def objective(self) -> Estimate:
        figure = self.figure(self.problem.objective)
        return Estimate(
            mean=float(figure.mean[0]), low=float(figure.low[0]), high=float(figure.high[0])
        )

    def figure(self, name: str) -> Estimate:
        return self.problem.figure(name, self.design, self.summary)

    def slacks(self, constraint: Constraint) -> np.ndarray:
        """By how much each entry clears a constraint: `[3, entries]`, for mean, low and high.

        An undefined entry counts as meeting it, unless all are undefined.
        """
        figure = self.figure(constraint.name)
        slacks = constraint.slack(np.array([figure.mean, figure.low, figure.high]))
        slacks = np.array([slacks[0], slacks[1:].min(axis=0), slacks[1:].max(axis=0)])
        undefined = np.isnan(slacks[0])
        return np.where(undefined, -np.inf if undefined.all() else np.inf, slacks)

    @cached_property
    def _least_slacks(self) -> np.ndarray:
        """`[constraints, 3]`: each one's worst entry. Having no objective violates one more."""
        rows = [self.slacks(each).min(axis=1) for each in self.problem.constraints]
        if self.summary is None or math.isnan(self.objective.mean):
            rows.append(np.full(3, -np.inf))
        return np.reshape(rows, (-1, 3)) + _ROUNDING

    @property
    def shortfall(self) -> float:
        """The total relative violation of the constraints; infinite if it has no figures."""
        return float(-self._least_slacks[:, 0].clip(max=0).sum())

    @property
    def meets(self) -> bool | None:
        """Whether it meets every constraint; None if its intervals do not tell."""
        if np.all(self._least_slacks[:, 1] >= 0):
            return True
        return False if np.any(self._least_slacks[:, 2] < 0) else None

    @property
    def loss(self) -> float:
        """The objective, signed so that less is better."""
        mean = self.objective.mean
        if math.isnan(mean):
            return math.inf
        return self.problem.sign * float(f"{mean:.12g}")

    @property
    def rank(self) -> tuple[float, ...]:
        """Less is better. Among equals, the safest comes first and then the cheapest."""
        margin = self._least_slacks[:, 0].min(initial=np.inf)
        return self.shortfall, self.loss, -margin, float(self.problem.prices @ self.design)

    def lead_over(self, other: "Trial", confidence: float) -> Estimate:
        """By how much its objective is the better."""
        gap = other.loss - self.loss
        terms = self.problem.terms(self.problem.objective)
        metrics = self.problem.metrics_in(self.problem.objective)
        paired = (
            name in self.errors and np.shape(other.errors.get(name, ())) == self.errors[name].shape
            for name in metrics
        )
        if metrics and all(paired):
            runs = np.sum(
                [terms[name] * (self.errors[name] - other.errors[name]) for name in metrics], axis=0
            )
            half = (
                special.stdtrit(len(runs) - 1, (1 + confidence) / 2)
                * runs.std(ddof=1)
                / math.sqrt(len(runs))
            )
        else:  # common random numbers only make this too wide
            half = math.hypot(self._half_width(confidence), other._half_width(confidence))
        half += _ROUNDING * abs(self.loss)
        return Estimate(mean=gap, low=gap - half, high=gap + half)

    def _half_width(self, confidence: float) -> float:
        own = (self.summary and self.summary.confidence) or confidence
        scale = special.ndtri((1 + confidence) / 2) / special.ndtri((1 + own) / 2)
        return scale * (self.objective.high - self.objective.low) / 2
