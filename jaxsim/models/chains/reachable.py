"""Which states of a box a chain of events can reach, and whether that depends on its start."""

import math
from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.errors import InputError, shown
from jaxsim.core.parallel import outside_traces
from jaxsim.models.chains.box import Box, Corner, ListedSpace

Transition = Callable[[Array, Array], Array]
# A search gives up past so many states, or so many numbers in all their images.
_MOST_STATES, _MOST_ENTRIES, _ENTRIES_AT_ONCE = 1 << 18, 1 << 27, 1 << 16
# Totals are looked for in states of up to so many entries, along so many walks of so many steps.
_MOST_COORDINATES, _WALKS, _WALK_STEPS = 256, 256, 256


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
        per_state = self.events * self.initial.size
        most = min(_MOST_STATES, _MOST_ENTRIES // per_state)
        rows, events = max(1, min(256, _ENTRIES_AT_ONCE // per_state)), np.arange(self.events)
        images = jax.jit(jax.vmap(jax.vmap(self.step, (None, 0)), (0, None)))
        found, seen, done = [np.asarray(self.initial)], {self.initial.tobytes()}, 0
        as_bytes = f"V{self.initial.nbytes}"
        while done < len(found) <= most:
            taken = found[done : done + rows]
            done += len(taken)
            padded = np.array(taken + taken[:1] * (rows - len(taken)))
            moved = np.asarray(images(padded, events.astype(np.int32)))[: len(taken)]
            for code in np.unique(moved.reshape(-1, self.initial.size).view(as_bytes)).tolist():
                state = np.frombuffer(code, np.int32).reshape(self.initial.shape)
                # The checker reports a step that leaves the box.
                if code not in seen and self.box.contains(state):
                    seen.add(code)
                    found.append(state)
        if len(found) > most:
            return None
        states = np.array(found)
        return states[np.lexsort(states.reshape(len(states), -1).T[::-1])]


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
        free = np.flatnonzero(self.highest > self.lowest)
        if not len(free) or self.lowest.size > _MOST_COORDINATES:
            return None
        products = outside_traces(self._products_of_changes)[np.ix_(free, free)]
        sizes, directions = np.linalg.eigh(products)
        if sizes[0] > 1e-13 * sizes[-1]:
            return None
        weights = _simplest(directions[:, sizes <= 1e-13 * sizes[-1]].T)
        terms = (
            f"{weight:.3g} * " * (f"{weight:.3g}" != "1") + f"state{_position(self.lowest, at)}"
            for at, weight in zip(free.tolist(), weights, strict=True)
            if weight
        )
        return " + ".join(terms).replace("+ -", "- ")

    def _products_of_changes(self) -> np.ndarray:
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

        changes = lax.scan(take_step, jnp.asarray(starts), jnp.asarray(events, jnp.int32))[1]
        flat = np.asarray(changes, float).reshape(events.size, -1)
        flat /= np.abs(flat).max(axis=1, keepdims=True).clip(1)
        return flat.T @ flat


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
