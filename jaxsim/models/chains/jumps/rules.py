"""The static part of a jump process: what each event does, and when it cannot fire."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.arrays import Values, take
from jaxsim.core.errors import InputError, shown
from jaxsim.core.pytree import Constant
from jaxsim.models.chains.parameters import as_arrays

#: The most of any one count. An entry of `highest` that is this large stands for no limit.
UNCAPPED = 1 << 30


@dataclass(frozen=True)
class JumpRules:
    """
    Attributes:
        changes: A row to add for each event, or a function from a state and an event to the next.
        event_names: For messages; empty if events go by number.
    """

    rates: Callable[..., Array | Sequence]
    changes: Constant | Callable[[Array, Array], Array]
    events: int
    initial: Constant
    highest: Constant
    names: tuple[str, ...] = ()
    event_names: tuple[str, ...] = ()

    @property
    def is_capped(self) -> bool:
        return bool(np.all(self.highest.array < UNCAPPED))

    def stated_rates(self, parameters: object, state: Array) -> Array:
        """As the user's function gives them, even where an event cannot fire."""
        rates = self.rates(state, as_arrays(parameters))
        if isinstance(rates, list | tuple):
            rates = jnp.stack([jnp.asarray(rate, float) for rate in rates])
        return jnp.asarray(rates, float)

    def target(self, state: Array, event: Array) -> Array:
        if not isinstance(self.changes, Constant):
            return jnp.asarray(self.changes(state, event)).astype(jnp.int32)
        columns = self.changes.array.T
        return state + jnp.stack([take(column, event) for column in columns])

    def targets(self, state: Array) -> Array:
        """`[events, counts]`."""
        if isinstance(self.changes, Constant):
            return state[None] + self.changes.array
        return jax.vmap(self.target, (None, 0))(state, jnp.arange(self.events, dtype=jnp.int32))

    def can_fire(self, state: Array) -> Array:
        """Whether each event keeps every count from 0 to `highest`."""
        highest = self.highest.array
        if not isinstance(self.changes, Constant):
            moved = self.targets(state)
            return jnp.all((moved >= 0) & (moved <= highest[None]), axis=1)
        flags = []
        for change in self.changes.array:  # an event touches few counts, so only those are tested
            falls, rises = (
                np.flatnonzero(change < 0),
                np.flatnonzero((change > 0) & (highest < UNCAPPED)),
            )
            tests = [state[at] >= -change[at] for at in falls.tolist()]
            tests += [state[at] <= highest[at] - change[at] for at in rises.tolist()]
            flags.append(jnp.all(jnp.array(tests, bool)))
        return jnp.stack(flags)

    def firing_rates(self, parameters: object, state: Values) -> Array:
        state = jnp.asarray(state)
        return jnp.where(self.can_fire(state), self.stated_rates(parameters, state), 0)

    def shown_state(self, state: np.ndarray) -> str:
        counts = np.asarray(state).tolist()
        return shown(dict(zip(self.names, counts, strict=True)) if self.names else counts, 200)

    def check_rates(self, states: np.ndarray, rates: np.ndarray) -> None:
        """Refuses the first of `[states, events]` rates that makes no sense."""
        if not (rates.min() >= 0 and rates.max() < np.inf):
            bad = ~(np.isfinite(rates) & (rates >= 0))
            row, event = np.unravel_index(np.argmax(bad), bad.shape)
            name = shown(self.event_names[event]) if self.event_names else event
            raise InputError(
                f"rates: event {name} has the rate {rates[row, event]:g} in the state "
                f"{self.shown_state(states[row])}; make it a finite number, 0 or more"
            )
