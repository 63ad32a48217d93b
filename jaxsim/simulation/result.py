"""The result of a forward simulation: a summary that can also pass through `jit` and `vmap`."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.dynamics import Doubt
from jaxsim.core.errors import EPSILON_REMEDIES, CoalescenceError, InputError
from jaxsim.core.pytree import is_traced
from jaxsim.estimates.intervals import Estimate
from jaxsim.estimates.summary import Summary
from jaxsim.simulation.averages import GROWING, warning_of
from jaxsim.simulation.schedule import Failure, Schedule

DRIFTED = Doubt("the end of the run differs from its beginning")


class Setting(NamedTuple):
    """What is known of a simulation before it runs."""

    schedule: Schedule
    confidence: float
    bad_step: str  # the model's message for a step that fails
    notes: tuple[str, ...] = ()  # how the method or the start differs from what was asked
    doubts: tuple[Doubt, ...] = ()
    may_be_unstable: bool = False
    has_epsilon: bool = False

    def problem(self, failure: int) -> str:
        """A failure's cause and remedy."""
        epsilon = f". {EPSILON_REMEDIES}" if self.has_epsilon else ""
        return {
            Failure.PARAMETERS: "a parameter is negative, not finite or out of range, or the model "
            "is unstable; call outside jit and vmap to see which",
            Failure.START: "start is outside the state space; give one of the model's states",
            Failure.COALESCENCE: 'a perfect start did not coalesce; use start="initial" '
            f"(--start initial) or a state{epsilon}",
            Failure.STEP: self.bad_step,
            Failure.REGENERATION: f"a trajectory did not regenerate within "
            f"{self.schedule.max_regeneration_steps:,} further steps; start from a state that is "
            "visited more often, raise steps (-n), or use replication",
        }[Failure(failure)]

    def require_success(self, failures: ArrayLike) -> None:
        """Raises for the first failure among the codes."""
        for failure in np.setdiff1d(failures, [Failure.NONE]):
            error = CoalescenceError if failure == Failure.COALESCENCE else InputError
            raise error(self.problem(failure))


class Diagnostics(NamedTuple):
    """How a simulation went."""

    failure: Values | np.int32
    lengths: Values  # the steps of each batch or replication, whose sum may not fit an int32
    too_short: Values  # for each metric, whether the run looks too short for its interval
    drifted: Values | np.bool_  # whether the end of the run plainly differs from its beginning


@dataclass(frozen=True, repr=False)
class Simulation(Summary):
    """A `Summary` of time averages, and a pytree. `count` is the batches or replications.

    Under `vmap`, each figure, `steps` and `completed` gain the leading axis.
    """

    _setting: Setting = field(kw_only=True)
    _diagnostics: Diagnostics = field(kw_only=True)

    @staticmethod
    def of(
        estimates: Mapping[str, Estimate],
        labels: dict[str, tuple[str, ...]],
        setting: Setting,
        found: Diagnostics,
    ) -> "Simulation":
        return Simulation(
            estimates=dict(estimates),
            labels=labels,
            count=setting.schedule.count,
            confidence=setting.confidence,
            stream=setting.schedule.stream,
            _setting=setting,
            _diagnostics=found,
        )

    @property
    def method(self) -> str:
        """One of "ergodic", "replication" and "regeneration"."""
        return self._setting.schedule.method

    @property
    def start(self) -> str:
        """One of "perfect", "initial" and "given"."""
        return self._setting.schedule.origin

    @property
    def warm_up(self) -> int:
        """How many steps were left out at the start of each trajectory."""
        return self._setting.schedule.warm_up

    @property
    def steps(self) -> int | Values:
        """How many steps the averages cover; a float while it is traced."""
        lengths = self._diagnostics.lengths
        if is_traced(lengths):
            return lengths.astype(float).sum(axis=-1)
        return _plain(np.asarray(lengths).sum(axis=-1, dtype=np.int64))

    @property
    def completed(self) -> Flag | Values:
        """False where a run failed under `throw=False`. Its figures are then NaN."""
        failure = self._diagnostics.failure
        return failure == 0 if is_traced(failure) else _plain(np.asarray(failure) == 0)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why any run failed, and signs that one was too short for its intervals to hold."""
        if is_traced(self._diagnostics):
            remedy = "return the result from jit or vmap, then read them"
            raise InputError(f"warnings are text; {remedy}")
        failures, _, too_short, drifted = map(np.asarray, self._diagnostics)
        found = [self._setting.problem(code) for code in np.setdiff1d(failures, [Failure.NONE])]
        found += [*self._setting.notes, *map(warning_of, self._setting.doubts)]
        # The flags are for the time averages, which come before any times of customers.
        flagged = np.unique(np.nonzero(too_short)[-1])
        if names := ", ".join(list(self)[at] for at in flagged):
            found.append(
                f"the batches of {names} are correlated; raise steps (-n)"
                if self.method == "ergodic"
                else f"the mean of {names} is still drifting; raise warm_up"
            )
            if drifted.any() and all(each.only_upper_limits for each in self._setting.doubts):
                found.append(warning_of(DRIFTED))
            if self._setting.may_be_unstable and GROWING not in self._setting.doubts:
                found.append(warning_of(GROWING))
        return tuple(found)

    def __repr__(self) -> str:
        if is_traced(self) or isinstance(self._diagnostics.failure, jax.ShapeDtypeStruct):
            return f"<traced time averages of {', '.join(map(repr, self))}>"
        return "\n".join([super().__repr__(), *(f"warning: {text}" for text in self.warnings)])


def _plain(values: np.ndarray) -> Any:
    return values if values.ndim else values.item()


_Leaves = tuple[Mapping[str, Estimate], Diagnostics, float | None]
_Structure = tuple[tuple[tuple[str, tuple[str, ...]], ...], Setting]


def _flatten(result: Simulation) -> tuple[_Leaves, _Structure]:
    # A plain dict would come back with its metrics sorted.
    leaves = OrderedDict(result.estimates), result._diagnostics, result.epsilon
    return leaves, (tuple(result.labels.items()), result._setting)


def _unflatten(structure: _Structure, leaves: _Leaves) -> Simulation:
    labels, setting = structure
    estimates, diagnostics, epsilon = leaves
    return replace(Simulation.of(estimates, dict(labels), setting, diagnostics), epsilon=epsilon)


jax.tree_util.register_pytree_node(Simulation, _flatten, _unflatten)
