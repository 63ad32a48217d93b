"""Which states of a box a chain of events can reach, and whether that depends on its start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import InputError, shown
from jaxsim.core.parallel import outside_traces
from jaxsim.models.chains.box import Box, Corner, ListedSpace, in_box
from jaxsim.models.chains.listing import list_reachable

Transition = Callable[[Array, Array], Array]
# A search gives up past so many states, or so many numbers in all their images.
_MOST_STATES, _MOST_ENTRIES = 1 << 18, 1 << 27
# Totals are looked for in states of up to so many entries, along so many walks of so many steps.
MOST_COORDINATES, _WALKS, _WALK_STEPS = 256, 256, 256


class Reachable(ListedSpace):
    """The states that `initial` leads to, whatever the rates. They are listed on first use, and
    count as infinitely many if the search gives up."""

    def __init__(self, box: Box, initial: Corner, step: Transition, events: int) -> None:
        super().__init__(initial)
        self.box, self.step, self.events = box, step, events

    def contains(self, state: Values) -> Flag:
        if self._found is None:
            return self.box.contains(state)
        return (state[None] == self._found).reshape(len(self._found), -1).all(axis=1).any()

    def refusal(self, state: Values, start: object) -> str:
        return f"start is {shown(start)}; give a state that the model's initial one can reach"

    def count(self) -> int | float:
        return math.inf if self._found is None else len(self._found)

    def states(self) -> NDArray[np.int32]:
        """In lexicographic order."""
        if self._found is None:
            raise InputError("initial reaches too many states to list; use jaxsim analyse")
        return self._found

    @cached_property
    def _found(self) -> NDArray[np.int32] | None:
        return outside_traces(self._search)

    def _search(self) -> NDArray[np.int32] | None:
        most = min(_MOST_STATES, _MOST_ENTRIES // (self.events * self.initial.size))
        images, box = _Images(self.step, self.events), (self.box.lowest, self.box.highest)
        if not (found := list_reachable(images, np.asarray(self.initial), box, most)):
            return None
        return found.states[np.lexsort(found.states.reshape(len(found.states), -1).T[::-1])]


@dataclass(frozen=True)
class _Images:
    """A step that leaves the box is not followed, and the checker reports it."""

    step: Transition
    events: int

    def __call__(self, state: Array, box: tuple[Array, Array]) -> tuple[Array, Array]:
        moved = jax.vmap(self.step, (None, 0))(state, jnp.arange(self.events, dtype=jnp.int32))
        return moved, jnp.asarray(jax.vmap(in_box, (0, None, None))(moved, *box))


class UnstartedBox(Box):
    """The states of a chain that was given no start, so that runs begin at the lowest."""

    def __init__(self, lowest: Corner, highest: Corner, step: Transition, events: int) -> None:
        super().__init__(lowest, highest)
        self.step, self.events = step, events

    def check_initial(self) -> None:
        if self._conserved is not None:
            raise InputError(
                f"its events conserve {self._conserved}, so its steady state depends on its start; "
                "give event_model an initial state"
            )

    @cached_property
    def _conserved(self) -> str | None:
        """A weighted sum of the entries that no step changed, in walks from all over the box."""
        if self.lowest.size > MOST_COORDINATES:
            return None
        return conserved_total(outside_traces(self._changes), self.lowest, self.highest)

    def _changes(self) -> np.ndarray:
        random, shape = np.random.default_rng(0), (_WALKS, *self.lowest.shape)
        starts = random.integers(self.lowest, self.highest, shape, np.int32, endpoint=True)
        starts[0], starts[1] = self.lowest, self.highest
        # Every event is tried as often as every other, however rare it is.
        events = random.permutation(_WALKS * _WALK_STEPS).reshape(_WALK_STEPS, -1) % self.events
        if self.events > events.size:
            events = random.integers(self.events, size=events.shape)

        def take_step(states: Array, drawn: Array) -> tuple[Array, Array]:
            moved = jax.vmap(self.step)(states, drawn)
            return moved, moved - states

        return np.asarray(
            lax.scan(take_step, jnp.asarray(starts), jnp.asarray(events, jnp.int32))[1]
        )


def conserved_total(
    changes: np.ndarray, lowest: np.ndarray, highest: np.ndarray, names: Sequence[str] = ()
) -> str | None:
    """A weighted sum of a state's entries that none of these changes alters, if there is one."""
    if not len(free := np.flatnonzero(highest > lowest)):
        return None
    flat = np.array(changes, float).reshape(-1, lowest.size)[:, free]
    flat /= np.abs(flat).max(axis=1, keepdims=True).clip(1)
    sizes, directions = np.linalg.eigh(flat.T @ flat)
    if sizes[0] > 1e-13 * sizes[-1]:
        return None
    weights = _simplest(directions[:, sizes <= 1e-13 * sizes[-1]].T)
    terms = (
        f"{weight:.3g} * " * (f"{weight:.3g}" != "1")
        + (names[at] if names else f"state{_position(lowest, at)}")
        for at, weight in zip(free.tolist(), weights, strict=True)
        if weight
    )
    return " + ".join(terms).replace("+ -", "- ")


def _simplest(basis: np.ndarray) -> np.ndarray:
    """A combination of the rows with few entries, of which the smallest is 1 in size."""
    for _ in range(len(basis) - 1):  # each round clears one column
        row, column = np.unravel_index(np.argmax(np.abs(basis)), basis.shape)
        basis = np.delete(
            basis - np.outer(basis[:, column], basis[row] / basis[row, column]), row, 0
        )
    weights = np.where(np.abs(basis[0]) > 1e-6 * np.abs(basis[0]).max(), basis[0], 0)
    used = weights[weights != 0]
    return weights / np.abs(used).min() * np.sign(used[0])


def _position(like: Corner, flat: int) -> str:
    return "".join(f"[{each}]" for each in np.unravel_index(flat, like.shape))
