"""The best rates for given whole numbers: a coarse scan, then SciPy's SLSQP along gradients."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import optimize

from jaxsim.decisions.optimising.evaluating import Evaluator, Round
from jaxsim.decisions.optimising.problem import COST, Design
from jaxsim.decisions.optimising.trials import Trial

# What stands for a figure of a design that was refused, so that a step there is taken back.
_REFUSED = 1e6
# As a share of each range. SLSQP would go on shortening its steps, and each costs a simulation.
_SHORTEST_STEP = 2e-5


class _ConvergedError(Exception):
    """Ends a descent on estimated figures."""


class _Rates:
    """The problem in its continuous variables alone, with the whole numbers fixed.

    A *point* holds, for each continuous variable, a share of its range from 0 to 1.
    """

    def __init__(self, evaluator: Evaluator, design: Design, within: Round) -> None:
        self.evaluator = evaluator
        self.problem = evaluator.problem
        self.fixed = design
        self.within = within
        self.free = [at for at, each in enumerate(self.problem.variables) if not each.whole]
        self.seen: list[Trial] = []

    def design(self, point: np.ndarray) -> Design:
        shares = dict(zip(self.free, point.tolist(), strict=True))
        pairs = enumerate(zip(self.problem.variables, self.fixed, strict=True))
        return tuple(each.at(shares[at]) if at in shares else value for at, (each, value) in pairs)

    def point(self, design: Design) -> np.ndarray:
        return np.array([self.problem.variables[at].share(design[at]) for at in self.free])

    def trial(self, point: np.ndarray) -> Trial:
        self.seen.append(self.evaluator.trial(self.design(point), self.within))
        return self.seen[-1]

    def best(self) -> Trial:
        return min(
            (each for each in self.seen if self.problem.is_affordable(each.design)),
            key=lambda each: each.rank,
        )

    def affordable(self, point: np.ndarray) -> np.ndarray:
        """The point, moved towards the cheapest one until it is within the budget."""
        if self.problem.is_affordable(self.design(point)):
            return point
        cheapest = np.where(self.problem.prices[self.free] < 0, 1.0, 0.0)
        if self.unspent(cheapest) <= 0:
            return cheapest
        share = optimize.brentq(
            lambda share: self.unspent(cheapest + share * (point - cheapest)), 0, 1
        )
        return cheapest + share * (point - cheapest)

    def unspent(self, point: np.ndarray) -> float:
        """The share of the budget that is left."""
        budget = self.problem.budget
        return (budget - self.problem.prices @ self.design(point)) / (abs(budget) or 1)

    def value(self, name: str, point: np.ndarray) -> np.ndarray:
        return self.trial(point).figure(name).mean

    def slopes(self, name: str, point: np.ndarray) -> np.ndarray:
        """A figure's Jacobian, `[entries, free variables]`.

        It comes from perfect samples where they give it, or else from differences on common random
        numbers.
        """
        design = self.design(point)
        here = self.value(name, point)
        metrics, terms = self.problem.metrics_in(name), self.problem.terms(name)
        is_exact = self.trial(point).rung == "exact" or not metrics
        step = 1e-6 if is_exact else 0.02
        columns = []
        for shift, at in zip(step * np.eye(len(point)), self.free, strict=True):
            low, high = (point - shift).clip(0, 1), (point + shift).clip(0, 1)
            found = [self.evaluator.slope(design, self.within, metric, at) for metric in metrics]
            known = [slope for slope in found if slope is not None]
            if len(known) == len(found):
                parts = (
                    terms[metric] * (np.sum(slope) if name == COST else slope)
                    for metric, slope in zip(metrics, known, strict=True)
                )
                own_weight = terms.get(self.problem.variables[at].name, 0)
                change = sum(parts, own_weight) * (self.design(high)[at] - self.design(low)[at])
            else:
                # The difference is one-sided where an end has no figures.
                before, after = self.value(name, low), self.value(name, high)
                if not np.isfinite(before).any():
                    low, before = point, here
                if not np.isfinite(after).any():
                    high, after = point, here
                change = after - before
            column = np.nan_to_num(change / (np.sum(high - low) or 1), posinf=0, neginf=0)
            columns.append(column + 0 * np.nan_to_num(here))  # broadcasts to every entry
        return np.transpose(columns)


def best_rates(evaluator: Evaluator, design: Design, within: Round, scan: bool = True) -> Trial:
    """Optimises the continuous variables, keeping the whole numbers of `design`.

    Without a `scan`, the descent begins at the rates of `design`.
    """
    rates = _Rates(evaluator, design, within)
    count = len(rates.free)
    if not count:
        return evaluator.trial(design, within)
    from scipy.stats import qmc  # slow to import

    spread = qmc.Sobol(count, scramble=False).random_base2(4 if count > 1 else 3)
    for point in [np.ones(count), *spread] if scan else [rates.point(design)]:
        rates.trial(rates.affordable(point))
    if rates.best().shortfall < np.inf:
        _descend(rates)
    return rates.best()


def _descend(rates: _Rates) -> None:
    """Runs SLSQP from the best trial so far: first to meet the constraints, then to optimise."""
    problem = rates.problem
    start = rates.best()
    exact = start.rung == "exact"
    widths = [start.slacks(each).shape[1] for each in problem.constraints]
    # It aims a little inside each limit, so that where it stops is inside.
    tolerance = 1e-10 if exact else 1e-4

    def slacks(point: np.ndarray) -> np.ndarray:
        rows = (
            np.broadcast_to(rates.trial(point).slacks(c)[0], n)
            for c, n in zip(problem.constraints, widths, strict=True)
        )
        return np.concatenate(list(rows)).clip(-_REFUSED, _REFUSED) - 3 * tolerance

    def slack_slopes(point: np.ndarray) -> np.ndarray:
        rows = (
            c.sign / (abs(c.limit) or 1) * rates.slopes(c.name, point) for c in problem.constraints
        )
        return np.vstack(
            [np.broadcast_to(row, (n, len(point))) for row, n in zip(rows, widths, strict=True)]
        )

    def minimise(function: Callable, slopes: Callable, constraints: list[dict]) -> None:
        points: list[np.ndarray] = []

        def watched(point: np.ndarray) -> float:
            if not exact and any(0 < abs(point - each).max() < _SHORTEST_STEP for each in points):
                raise _ConvergedError
            points.append(point.copy())
            return function(point)

        if problem.budget < np.inf:
            constraints = [*constraints, {"type": "ineq", "fun": rates.unspent}]
        options = {"ftol": tolerance, "maxiter": 200 if exact else 12}
        with warnings.catch_warnings(), suppress(_ConvergedError):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = optimize.minimize(
                watched,
                rates.point(rates.best().design),
                jac=slopes,
                method="SLSQP",
                bounds=[(0, 1)] * len(rates.free),
                constraints=constraints,
                options=options,
            )
            rates.trial(rates.affordable(found.x.clip(0, 1)))

    if start.shortfall and (exact or start.meets is not None):
        minimise(
            lambda x: -slacks(x).clip(max=0).sum(),
            lambda x: -1.0 * (slacks(x) < 0) @ slack_slopes(x),
            [],
        )
    if not rates.best().shortfall or rates.best().meets is None:
        scale = abs(rates.best().loss) or 1

        def loss(point: np.ndarray) -> float:
            value = rates.value(problem.objective, point)[0]
            value = np.nan_to_num(value, nan=problem.sign * np.inf)
            return min(problem.sign * value / scale, _REFUSED)

        def loss_slopes(point: np.ndarray) -> np.ndarray:
            return problem.sign * rates.slopes(problem.objective, point)[0] / scale

        limits = {"type": "ineq", "fun": slacks, "jac": slack_slopes}
        minimise(loss, loss_slopes, [limits] if problem.constraints else [])
