"""Looks for an event that breaks what a bound assumes, and shows it on a small example."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, runtime_checkable

import jax
import numpy as np
from numpy.typing import NDArray

State = NDArray[np.int32]

_ENTRIES_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Counterexample:
    """An event, the states that it was applied to, and the images that should not be.

    Attributes:
        problem: What goes wrong, as a phrase.
        event: The event's index into the rates, or None if a drift is at fault.
        states, images: Named states, before and after the event.
        subject: What the `event` is.
    """

    problem: str
    event: Any
    states: dict[str, State]
    images: dict[str, State]
    subject: str = "event"

    def __str__(self) -> str:
        def text(state: State) -> str:
            return " ".join(np.array2string(state, threshold=64, separator=", ").split())

        moves = (
            f"{name} {text(state)} -> {text(self.images[name])}"
            for name, state in self.states.items()
        )
        event = text(self.event) if isinstance(self.event, np.ndarray) else self.event
        subject = "" if self.event is None else f"{self.subject} {event} "
        return f"{subject}{self.problem}: {'; '.join(moves)}"


@runtime_checkable
class Checkable(Protocol):
    """A model made of a user's functions, which may not be what they are claimed to be."""

    def counterexample(self) -> Counterexample | None:
        """An event that breaks an assumption of the samplers, if a search finds one."""


@dataclass(frozen=True)
class CaseSearch:
    """The trials of a transition on a box of states: all of them if that is cheap enough.

    Attributes:
        arguments: What the transition takes after the state and the event.
        limits: The box that images must keep to, if it is not that of the states.
        slack: How far rounding may move an image.
        budget: The state entries that one search may touch. Past that it is at random.
    """

    transition: Callable[..., jax.Array]
    lowest: State
    highest: State
    events: int
    arguments: tuple[object, ...] = ()
    limits: tuple[np.ndarray, np.ndarray] | None = None
    slack: np.ndarray | float = 0
    budget: int = 1 << 24

    @property
    def exhaustive(self) -> bool:
        """Whether every case is tried, so that finding nothing is a proof."""
        sides = np.log2(self.highest - self.lowest + 1.0).sum()
        return bool(
            sides + np.log2(float(self.events) * self.lowest.size**2) <= np.log2(self.budget)
        )

    def fault(self, monotone: bool = False) -> Counterexample | None:
        """An event that leaves the box. Failing that, if the step is claimed to be `monotone`, one
        that swaps the order of two states, which differ in a single entry."""
        least, most = self.limits or (self.lowest, self.highest)
        disorder = None
        for *pair, events in self._ordered_pairs():
            images = [self._apply(states, events) for states in pair]
            for states, moved in zip(pair, images, strict=True):
                inside = (moved >= least - self.slack) & (moved <= most + self.slack)
                for row in np.flatnonzero(_any_entry(~inside))[:1]:
                    shown = {"state": states[row]}, {"state": moved[row]}
                    return Counterexample("leaves the state space", int(events[row]), *shown)
            if monotone and not disorder:
                for row in np.flatnonzero(_any_entry(images[0] > images[1] + self.slack))[:1]:
                    disorder = self._shrink(pair[0][row], pair[1][row], events[row])
        return disorder

    def breach(self, envelope: Callable[..., Any]) -> Counterexample | None:
        """A state whose image is outside the envelope's image of a box that holds it."""
        for lower, state, upper, events in self._boxes():
            low, high = map(np.asarray, _batched(envelope, lower, upper, events))
            image = self._apply(state, events)
            if (missed := _any_entry((image < low) | (image > high))).any():
                row = min(np.flatnonzero(missed), key=lambda row: np.sum(upper[row] - lower[row]))
                states = {"lower": lower[row], "inside": state[row], "upper": upper[row]}
                images = {"lower": low[row], "inside": image[row], "upper": high[row]}
                return Counterexample("escapes the envelope", int(events[row]), states, images)
        return None

    @property
    def boxes_exhaustive(self) -> bool:
        """Whether every state of every box is tried."""
        sides = 3 * np.log2(self.highest - self.lowest + 1.0).sum()
        return bool(
            sides + np.log2(float(self.events) * self.lowest.size) <= np.log2(self.budget) - 2
        )

    def _boxes(self) -> Iterator[tuple[State, State, State, NDArray[np.int32]]]:
        """Batches of states `lower <= state <= upper`, each with an event."""
        random, side = np.random.default_rng(0), (self.highest - self.lowest).ravel() + 1
        if self.boxes_exhaustive:
            codes, event = np.divmod(np.arange(int(side.prod()) ** 3 * self.events), self.events)
            strides = np.cumprod(np.append(1, np.tile(side, 3)[:-1]))
            digits = (codes[:, None] // strides % np.tile(side, 3)).reshape(
                -1, 3, *self.lowest.shape
            )
            triples = np.sort(digits, axis=1) + self.lowest
            lower, state, upper = np.moveaxis(triples.astype(np.int32), 1, 0)
            yield lower, state, upper, event.astype(np.int32)
            return
        for lower, upper, events in itertools.islice(self._ordered_pairs(), 4):
            for state in (lower, upper, random.integers(lower, upper + 1, dtype=np.int32)):
                yield lower, state, upper, events
            wide = random.integers(upper, self.highest + 1, dtype=np.int32)
            yield lower, random.integers(lower, wide + 1, dtype=np.int32), wide, events

    def _shrink(self, lower: State, upper: State, event: np.int32) -> Counterexample:
        """Bisects a monotone path between the states: one of its halves must fail too."""

        def image(state: State) -> State:
            return self._apply(state[None], np.array([event]))[0]

        while (gap := (upper - lower).ravel()).sum() > 1:
            climbed = np.minimum(np.cumsum(gap), gap.sum() // 2)
            middle = lower + np.diff(climbed, prepend=0).reshape(lower.shape).astype(np.int32)
            swapped = np.any(image(lower) > image(middle) + self.slack)
            lower, upper = (lower, middle) if swapped else (middle, upper)
        states = {"lower": lower, "upper": upper}
        images = {name: image(state) for name, state in states.items()}
        return Counterexample("is not monotone", int(event), states, images)

    def _apply(self, states: State, events: NDArray[np.int32]) -> State:
        return np.asarray(_batched(self.transition, states, events, shared=self.arguments))

    def _ordered_pairs(self) -> Iterator[tuple[State, State, NDArray[np.int32]]]:
        """Batches of states `lower <= upper`, each with an event."""
        entries, shape = self.lowest.size, self.lowest.shape
        low, side = self.lowest.ravel(), (self.highest - self.lowest).ravel().astype(np.int64) + 1
        rows = max(1, _ENTRIES_AT_ONCE // entries)
        trials = (
            int(side.prod()) * entries * self.events if self.exhaustive else self.budget // entries
        )
        rows, random = min(rows, trials), np.random.default_rng(0)
        for start in range(0, trials, rows):
            trial, event = np.divmod(np.arange(start, start + rows) % trials, self.events)
            if self.exhaustive:  # order is transitive, so neighbours are enough
                code, entry = np.divmod(trial, entries)
                lower = code[:, None] // np.cumprod(np.append(1, side[:-1])) % side
                rise = np.arange(entries) == entry[:, None]
            else:  # faults hide at empty and full entries, so rows favour them
                event = random.integers(self.events, size=rows)
                place = random.random((rows, entries), np.float32) * 2 - random.random((rows, 1))
                lower = (place * side).astype(np.int64).clip(0, side - 1)
                rise = random.random((rows, entries), np.float32) < random.random((rows, 1)) ** 2
                rise = np.where(random.random((rows, 1)) < 0.7, rise, rise * random.integers(side))
            pair = low + lower, low + np.minimum(lower + rise, side - 1)
            first, second = (state.reshape(rows, *shape).astype(np.int32) for state in pair)
            yield first, second, event.astype(np.int32)


def _any_entry(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


@partial(jax.jit, static_argnums=0)
def _batched(function: Callable[..., Any], *arguments: object, shared: tuple = ()) -> Any:
    return jax.vmap(lambda *own: function(*own, *shared))(*arguments)
