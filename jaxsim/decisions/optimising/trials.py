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
    """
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
        return Estimate(
            *(float(part[0]) for part in vars(self.figure(self.problem.objective)).values())
        )

    def figure(self, name: str) -> Estimate:
        return self.problem.figure(name, self.design, self.summary)

    def slacks(self, constraint: Constraint) -> np.ndarray:
        """`[3, entries]`: the estimate, the least and the most. An undefined entry is let be,
        unless all are."""
        slacks = constraint.slack(np.array(list(vars(self.figure(constraint.name)).values())))
        slacks = np.array([slacks[0], slacks[1:].min(axis=0), slacks[1:].max(axis=0)])
        return np.where(
            np.isnan(slacks[0]), -np.inf if np.isnan(slacks[0]).all() else np.inf, slacks
        )

    @cached_property
    def _least_slacks(self) -> np.ndarray:
        rows = [self.slacks(each).min(axis=1) for each in self.problem.constraints]
        rows += [np.full(3, -np.inf)] * (self.summary is None or math.isnan(self.objective.mean))
        return np.reshape(rows, (-1, 3)) + _ROUNDING

    @property
    def shortfall(self) -> float:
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
        return (
            math.inf
            if math.isnan(mean := self.objective.mean)
            else self.problem.sign * float(f"{mean:.12g}")
        )

    @property
    def rank(self) -> tuple[float, ...]:
        """Less is better. Among equals, the safest comes first and then the cheapest."""
        margin = self._least_slacks[:, 0].min(initial=np.inf)
        return self.shortfall, self.loss, -margin, float(self.problem.prices @ self.design)

    def lead_over(self, other: "Trial", confidence: float) -> Estimate:
        """By how much its objective is the better."""
        gap, terms = other.loss - self.loss, self.problem.terms(self.problem.objective)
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
            half = math.hypot(*(each._half_width(confidence) for each in (self, other)))
        half += _ROUNDING * abs(self.loss)
        return Estimate(gap, gap - half, gap + half)

    def _half_width(self, confidence: float) -> float:
        own = (self.summary and self.summary.confidence) or confidence
        scale = special.ndtri((1 + confidence) / 2) / special.ndtri((1 + own) / 2)
        return scale * (self.objective.high - self.objective.low) / 2
