"""A user's own model: events with rates, and a transition on a box of integer states."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxsim.cftp.bounds import MonotonePair, Pair, pair_kernel
from jaxsim.cftp.checker import CaseSearch, Counterexample
from jaxsim.cftp.envelopes import Envelope, splitting_kernel
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.arrays import Values
from jaxsim.core.derivatives import refuse_derivatives_in_closures
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric, named_functions, user_metric
from jaxsim.core.model import Method
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import Constant, is_traced, pytree, static
from jaxsim.core.validation import are_weights, check_weights, function, real_array
from jaxsim.jaxprs.fusing import can_fuse
from jaxsim.jaxprs.intervals.ranges import Limits
from jaxsim.models.chains.box import Box, ListedSpace, checked_corners, checked_initial
from jaxsim.models.chains.coupled import (
    SPLITS,
    EventChain,
    Verdict,
    box_methods,
    event_method,
    with_solved,
)
from jaxsim.models.chains.derived import PROVED, BoundTrial, derivation_obstacle, derived_image
from jaxsim.models.chains.parameters import (
    ParameterisedModel,
    as_arrays,
    check_log_weight,
    checked_parameters,
)
from jaxsim.models.chains.reachable import Reachable, UnstartedBox
from jaxsim.models.chains.scoring import by_covariance
from jaxsim.variates.alias import MAX_OUTCOMES, AliasTable

#: An event's position among the rates: a number, or a tuple if the rates have several axes.
Index = Array | tuple[Array, ...]
# A box of more entries is as good as closed by the time that its states are few enough to list.
_MOST_SPLIT_ENTRIES = 16


@dataclass(frozen=True)
class EventRules:
    """The static part of an event model."""

    step: Callable[..., Array]
    event_shape: tuple[int, ...]
    corners: Constant
    monotone: bool
    envelope: Callable[..., Pair] | None
    initial: Constant | None = None

    @property
    def box(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The lowest and the highest state."""
        return self.corners.array[0, ...], self.corners.array[1, ...]

    def transition(self, state: Array, event: Array) -> Array:
        """The user's step, for an event's position among the flattened rates."""
        return jnp.asarray(self.step(state, self._index(event))).astype(jnp.int32)

    def image(self, lower: Array, upper: Array, event: Array) -> tuple[Array, Array]:
        """The user's envelope, cut to the state space; or else one derived from the step."""
        if not self.envelope:
            events = Limits(0, int(np.prod(self.event_shape)) - 1)
            return derived_image(self.transition, self.box, lower, upper, event, events)
        corners = self.envelope(lower, upper, self._index(event))
        lower, upper = (jnp.clip(corner, *self.box).astype(jnp.int32) for corner in corners)
        return lower, upper

    def _index(self, event: Array) -> Index:
        return jnp.unravel_index(event, self.event_shape) if len(self.event_shape) > 1 else event

    def search(self) -> CaseSearch:
        """The checker's trials."""
        return CaseSearch(self.transition, *self.box, int(np.prod(self.event_shape)))


@lru_cache(maxsize=64)
def _counterexample(rules: EventRules, claim: str) -> Counterexample | None:
    """Rates play no part in it, so one search serves every model with these rules."""
    search = rules.search()

    def look() -> Counterexample | None:
        if found := search.fault(monotone=claim == "monotone"):
            return found
        return search.breach(rules.image) if claim == "envelope" else None

    found = outside_traces(look)
    if found is None or len(rules.event_shape) == 1:
        return found
    index = tuple(map(int, np.unravel_index(found.event, rules.event_shape)))
    return dataclasses.replace(found, event=index)


@lru_cache(maxsize=64)
def _derivation(rules: EventRules, x64: bool) -> tuple[str | None, bool]:
    """Why no bound can be derived, if none can; and whether the emitter can do it exactly."""
    example = *rules.box, np.int32(0)
    obstacle = derivation_obstacle(rules.image, *example)
    return obstacle, not obstacle and can_fuse(rules.image, *example, exactly=True)


@lru_cache(maxsize=16)
def _state_space(rules: EventRules) -> ListedSpace:
    """Kept, since it remembers what it has searched."""
    events = int(np.prod(rules.event_shape))
    if rules.initial is None:
        return UnstartedBox(*rules.box, rules.transition, events)
    return Reachable(Box(*rules.box), rules.initial.array, rules.transition, events)


@pytree
class EventModel(EventChain):
    """A continuous-time Markov chain in which event `e` fires at `rates[e]` in every state."""

    kind: ClassVar[str] = "event_model"

    rates: Values
    rules: EventRules = static()
    reported: tuple[tuple[str, Callable[[Array], Array]], ...] = static()

    def describe(self) -> str:
        return f"model of {np.prod(self.rules.event_shape):,} events"

    def validate(self) -> None:
        if check_weights("rates", self.rates).shape != self.rules.event_shape:
            raise InputError(f"rates must keep the shape {self.rules.event_shape}")

    def counterexample(self) -> Counterexample | None:
        claims = ["monotone"] * self.rules.monotone + ["envelope"] * bool(self.rules.envelope)
        found = (_counterexample(self.rules, claim) for claim in claims or [""])
        return next(filter(None, found), None)

    def methods(self) -> list[Method]:
        rules, search = self.rules, self.rules.search()
        if (found := self.counterexample()) and "state" in found.states:
            return [Method(name, False, str(found)) for name in ("monotone", "all-states")]

        def verdict(claim: str, claimed: bool, exhaustive: bool, hint: str) -> Verdict:
            if not claimed or (found := _counterexample(rules, claim)):
                return False, str(found) if claimed else hint
            tried = "every case" if exhaustive else "random cases, which is no proof"
            return True, f"supplied, and checked on {tried}"

        pair = MonotonePair(rules.transition, *rules.box)
        hint = "pass monotone=True if it is"
        ordered = verdict("monotone", rules.monotone, search.exhaustive, hint)
        methods = box_methods(
            self,
            event_method(self, "monotone", ordered, lambda t: pair_kernel(TableEvents(t), pair)),
            verdict("envelope", bool(rules.envelope), search.boxes_exhaustive, "pass one"),
            lambda table: (TableEvents(table), Envelope(pair, rules.image)),
        )
        # A bound that spans the box never closes if some of it is out of reach.
        quick = ordered[0] and rules.initial is None
        methods = with_solved(self, methods, 0 if quick else np.inf)
        if rules.envelope:
            return methods
        # A derived bound may not close, so it comes after the methods that are sure to.
        derived = {method.name: method for method in self._derived_methods(pair)}
        return [*(method for method in methods if method.name not in derived), *derived.values()]

    def _derived_methods(self, pair: MonotonePair) -> list[Method]:
        rules = self.rules
        obstacle, is_fusable = _derivation(rules, jax.config.read("jax_enable_x64"))

        def closing_obstacle() -> str | None:
            past: TableEvents = TableEvents(self.event_table())
            return BoundTrial(past, rules.transition, rules.image, rules.box).obstacle()

        def method(name: str, build: Callable[..., BlockKernel], reason: str) -> Method:
            def kernel(table: AliasTable) -> BlockKernel:
                found = build(TableEvents(table), Envelope(pair, rules.image))
                return dataclasses.replace(found, fusable=found.fusable and is_fusable)

            found = event_method(self, name, (not obstacle, obstacle or reason), kernel)
            return dataclasses.replace(found, closing_obstacle=closing_obstacle)

        both = [
            method("splitting", splitting_kernel, SPLITS),
            method("envelope", pair_kernel, PROVED),
        ]
        return both if rules.box[0].size <= _MOST_SPLIT_ENTRIES else both[::-1]

    def step_is_fusable(self) -> bool:
        rules, event = self.rules, np.int32(0)
        if rules.envelope and not can_fuse(rules.image, *rules.box, event, exactly=True):
            return False
        return can_fuse(rules.transition, rules.box[0], event, exactly=True)

    def metrics(self) -> dict[str, Metric]:
        if not self.reported:
            return {"state": Metric(lambda state: state, *self.rules.box)}
        return {name: user_metric(value, self.rules.box[0]) for name, value in self.reported}

    def state_space(self) -> ListedSpace:
        return _state_space(self.rules)

    def event_rates(self) -> Array:
        return jnp.ravel(self.rates)

    def step(self, state: Array, event: Array) -> Array:
        return self.rules.transition(state, event)


@pytree
class ParameterisedEventModel(ParameterisedModel, EventModel):
    """Its rates are a function of its parameters, and the field `rates` is None."""

    parameters: Any
    rates_at: Callable[..., Array] = static()
    log_weight: Callable[..., Array] | None = static()

    def validate(self) -> None:
        ParameterisedModel.validate(self)
        check_weights("rates", outside_traces(self.event_rates).reshape(self.rules.event_shape))

    def methods(self) -> list[Method]:
        methods = EventModel.methods(self)
        return [by_covariance(each, self) for each in methods] if self.log_weight else methods

    def event_rates(self) -> Array:
        return jnp.asarray(self.rates_at(as_arrays(self.parameters)), float).ravel()

    def move_count(self) -> int:
        return int(np.prod(self.rules.event_shape))

    def parameters_valid(self) -> Array:
        return are_weights(self.event_rates())

    def stationary_weight(self) -> Callable[[Array], Array] | None:
        log_weight = self.log_weight
        return log_weight and (lambda state: log_weight(state, as_arrays(self.parameters)))


def event_model(
    step: Callable[..., Array],
    rates: ArrayLike | Sequence[float] | Callable[..., Array],
    *,
    lowest: ArrayLike | Sequence[int],
    highest: ArrayLike | Sequence[int],
    initial: ArrayLike | Sequence[int] | None = None,
    monotone: bool = False,
    envelope: Callable[..., Pair] | None = None,
    metrics: Mapping[str, Callable[[Array], Array]] | None = None,
    parameters: object = None,
    log_weight: Callable[..., Array] | None = None,
) -> EventModel:
    """A model from a pure transition and the rates of its events.

    Args:
        step: `step(state, event)` gives the next state, and the same state where the event cannot
            apply. `event` indexes `rates`: an integer, or a tuple if `rates` has several axes.
        rates: How often each event fires. They may be traced. With `parameters`, a function from
            those to the rates.
        lowest, highest: Integer arrays, the corners of the state space.
        initial: A state. The chain is then what it can reach, and runs begin there. It is needed
            where the start matters for good, as when the events conserve a total.
        monotone: Whether `x <= y` implies `step(x, e) <= step(y, e)`, entry by entry. A claim that
            the checker refutes is not used.
        envelope: `envelope(lower, upper, event)` gives the corners of a box that holds the image
            of every state between `lower` and `upper`. By default it is derived from `step`.
        metrics: Name to function of the state. By default, the state itself.
        parameters, log_weight: As for `recurrence`.

    Returns:
        The model, whose claims `jaxsim.check` tests.

    >>> import jax.numpy as jnp, jaxsim
    >>> def walk(position, event):
    ...     return jnp.clip(position + 2 * event - 1, 0, 9)
    >>> model = jaxsim.event_model(walk, [2.0, 1.0], lowest=0, highest=9, monotone=True)
    >>> [method.name for method in jaxsim.check(model).methods if method.fits]
    ['solved', 'monotone', 'all-states', 'splitting', 'envelope']
    """
    if callable(rates):
        parameters = checked_parameters(parameters)
        refuse_derivatives_in_closures(rates, as_arrays(parameters))
        shape = jax.eval_shape(lambda at: jnp.asarray(rates(at)), as_arrays(parameters)).shape
    elif parameters is None and log_weight is None:
        numbers = jnp.asarray(rates) if is_traced(rates) else real_array("rates", rates)
        shape = numbers.shape
    else:
        raise InputError("with parameters or log_weight, give rates as a function of parameters")
    if not shape or not 1 <= np.prod(shape) <= MAX_OUTCOMES:
        raise InputError(f"rates must be an array of 1 to {MAX_OUTCOMES:,} numbers, one per event")
    corners = checked_corners(lowest, highest)
    step, limits = function("step", step), Constant.of(corners)
    rules = EventRules(
        step=step,
        event_shape=shape,
        corners=limits,
        monotone=bool(monotone),
        envelope=envelope,
        initial=None if initial is None else checked_initial(initial, corners),
    )
    event = (np.int32(0),) * len(shape) if len(shape) > 1 else np.int32(0)
    image = jax.eval_shape(step, corners[0], event)
    if getattr(image, "shape", None) != corners.shape[1:] or image.dtype.kind not in "iub":
        raise InputError(f"step must return integers of shape {corners.shape[1:]}, like its state")
    if callable(rates):
        check_log_weight(log_weight, corners[0], parameters)
        model: EventModel = ParameterisedEventModel(
            rates=cast(Values, None),
            rules=rules,
            reported=named_functions(metrics),
            parameters=parameters,
            rates_at=rates,
            log_weight=log_weight,
        )
    else:
        model = EventModel(rates=numbers, rules=rules, reported=named_functions(metrics))
    if not is_traced(model):
        model.validate()
    return model
