"""The design that was chosen, beside its runners-up."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsim.core.model import Model
from jaxsim.core.text import Table, printable
from jaxsim.decisions.optimising.problem import COST
from jaxsim.decisions.optimising.trials import Trial
from jaxsim.estimates.intervals import Estimate, plain_estimate
from jaxsim.estimates.summary import Summary
from jaxsim.estimates.tables import with_interval

_ANSWERS = {True: "yes", False: "no", None: "too close to tell"}


@dataclass(frozen=True)
class Candidate:
    """The chosen design or a runner-up, with its figures.

    Attributes:
        figures: Its cost, its objective and whatever is constrained; of several entries, the worst.
        meets: Whether it meets the constraints; None if its intervals do not tell.
        told_apart: For a runner-up, whether it is significantly worse than the chosen design.
        behind_by: For a runner-up, how much worse its objective is, on common random numbers.
    """

    design: dict[str, float]
    figures: dict[str, Estimate]
    meets: bool | None
    told_apart: bool | None = None
    behind_by: Estimate | None = None

    @staticmethod
    def of(trial: Trial, chosen: Trial, level: float) -> "Candidate":
        problem = trial.problem
        worst = {each.name: np.argmin(trial.slacks(each)[0]) for each in problem.constraints}
        values = problem.values(trial.design)
        has_cost = len(values) > 1 or dict(problem.costs) != dict.fromkeys(values, 1)
        names = problem.figures
        if has_cost and not problem.metrics_in(COST):
            names = [COST, *names]
        figures = {}
        for name in dict.fromkeys(names):
            if name not in values and (has_cost or name != COST):
                figure, at = trial.figure(name), worst.get(name, 0)
                figures[name] = plain_estimate(figure.mean[at], figure.low[at], figure.high[at])
        if trial is chosen:
            return Candidate(design=values, figures=figures, meets=trial.meets)
        lead = chosen.lead_over(trial, level)
        return Candidate(
            design=values,
            figures=figures,
            meets=trial.meets,
            told_apart=trial.meets is False or bool(lead.low > 0),
            behind_by=plain_estimate(lead.mean, lead.low, lead.high),
        )


@dataclass(frozen=True, repr=False)
class Optimum(Summary):
    """A `Summary` of the chosen design, from random numbers that played no part in choosing it.

    Attributes:
        feasible: False if no design met the constraints. `design` is then the nearest.
        candidates: The chosen design, and then its runners-up.
        model: With that design.
        rung, route, warnings: As for `analyse`.
    """

    feasible: bool = field(kw_only=True)
    candidates: tuple[Candidate, ...] = field(kw_only=True)
    model: Model = field(kw_only=True)
    rung: str = field(kw_only=True)
    route: str = field(kw_only=True)
    warnings: tuple[str, ...] = field(kw_only=True)

    @property
    def design(self) -> dict[str, float]:
        """The chosen value of each thing that was varied."""
        return self.candidates[0].design

    @property
    def runners_up(self) -> tuple[Candidate, ...]:
        return self.candidates[1:]

    def tables(self, everything: bool = False) -> list[Table]:
        """The candidates; and with `everything`, all the figures of the chosen one."""
        first = self.candidates[0]
        header = (
            "",
            *map(printable, [*first.design, *first.figures]),
            "meets the goals",
            "told apart",
        )
        first_title = "chosen" if self.feasible else "nearest"
        rows = [
            (
                "runner-up" if at else first_title,
                *(f"{value:.6g}" for value in each.design.values()),
                *map(with_interval, each.figures.values()),
                _ANSWERS[each.meets],
                "" if each.told_apart is None else _ANSWERS[each.told_apart],
            )
            for at, each in enumerate(self.candidates)
        ]
        if len(rows) == 1:  # the last column is about runners-up
            candidates = Table(header[:-1], [row[:-1] for row in rows])
        else:
            candidates = Table(header, list(rows))
        return [candidates, *super().tables(True)] if everything else [candidates]

    def columns(self) -> dict[str, list[Any]]:
        """A row for each candidate."""
        rows = [
            each.design
            | {
                f"{name}{end}": part
                for name, figure in each.figures.items()
                for end, part in zip(("", "_low", "_high"), vars(figure).values(), strict=True)
            }
            | {"meets": each.meets, "told_apart": each.told_apart}
            for each in self.candidates
        ]
        return {name: [row[name] for row in rows] for name in rows[0]}

    def __repr__(self) -> str:
        return "\n".join(
            [self.route, "", super().__repr__(), *(f"warning: {text}" for text in self.warnings)]
        )
