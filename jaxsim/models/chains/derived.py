"""A bounding chain that is derived from a user's step, and a trial of whether it can close."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bounds import Pair
from jaxsim.cftp.past import Past
from jaxsim.jaxprs.fusing import fused_by_row
from jaxsim.jaxprs.intervals.enclosing import enclose
from jaxsim.jaxprs.intervals.ranges import CannotBoundError, Limits, Range, confined
from jaxsim.models.chains.reachable import MOST_COORDINATES, conserved_total
from jaxsim.variates.stream import PILOT, Stream, stream_of

Corners = tuple[np.ndarray, np.ndarray]
PROVED = "intervals through its step enclose every state, which proves the bound"
# The trial takes so many steps, for all the entries of the state together, in each of its lanes.
_TRIAL_WORK, _MOST_STEPS, _FEWEST_STEPS, _LANES = 1 << 21, 1 << 17, 256, 16
_WATCHED_STEPS = 64


def derived_image(
    step: Callable[..., Array], box: Corners, low: Array, high: Array, event: Array, limits: Limits
) -> Pair:
    """The corners of a box that holds `step(state, event)` for every state from `low` to `high`.
    The entries of `event` are within `limits`.

    Raises:
        CannotBoundError: If the step does something that intervals cannot follow.
    """
    traced = jax.make_jaxpr(step)(low, event)
    # The copy keeps the two ends apart where a caller gives one array for both.
    states = Range(
        low, jnp.array(high, copy=True), Limits(box[0].min().item(), box[1].max().item())
    )
    (image,) = enclose(traced, [states, Range.exactly(event, limits)])
    return confined(image, *box)


def derivation_obstacle(image: Callable[..., Pair], *arguments: object) -> str | None:
    """Why a function that calls `derived_image` cannot, if it cannot."""
    try:
        jax.eval_shape(image, *arguments)
    except CannotBoundError as error:
        return f"no bound can be derived from a step that has {error.args[0]}"
    except Exception as error:  # the step itself traces, so its other methods must still serve
        first_line = str(error).strip().partition("\n")[0][:100]
        return f"intervals cannot follow its step ({type(error).__name__}: {first_line})"
    return None


class BoundTrial(NamedTuple):
    """Runs a bound forwards beside a few copies of the chain, on the same events.

    Attributes:
        epsilon: How near two states must be to count as one.
    """

    past: Past
    step: Callable[..., Array]
    image: Callable[..., Pair]
    box: Corners
    epsilon: float = 0

    def obstacle(self) -> str | None:
        """Why the bound will not close, if that is plain. A chain that is merely slow passes."""
        starts = self._starts()
        steps = int(np.clip(_TRIAL_WORK // starts[0, 0].size, _FEWEST_STEPS, _MOST_STEPS))
        streams = stream_of(jnp.zeros(2, jnp.uint32), jnp.arange(_LANES, dtype=jnp.uint32), PILOT)
        run = jax.vmap(lambda stream, copies: self._run(stream, copies, steps))
        found = jax.jit(lambda *given: fused_by_row(run, *given, registers=1))(streams, starts)
        early, late, ends, watched = (np.asarray(each, float) for each in found)
        if np.any(late.reshape(_LANES, -1).max(axis=1) <= self.epsilon):
            return None
        spread = np.ptp(ends, axis=1).reshape(_LANES, -1).max(axis=1)
        if np.mean(spread <= self.epsilon) > 0.5 and late.sum() > early.sum() / 2:
            return (
                f"runs from different starts meet within {steps:,} steps, but the box around all "
                f"states stays {late.mean():.3g} wide. A box cannot follow a step that sends "
                "neighbouring states far apart, such as a refill to a fixed level"
            )
        if starts.dtype.kind != "f" and watched.size and spread.min() > 0:
            changes = np.concatenate([watched, (ends - starts)[:, None]], axis=1)
            if total := conserved_total(changes, *self.box):
                return f"its step conserves {total}, so states with different totals never meet"
        return None

    def _starts(self) -> np.ndarray:
        """`[lanes, copies, ...]`: the two corners, and two states between them."""
        lowest, highest = (corner.astype(float) for corner in self.box)
        shares = np.random.default_rng(0).random((_LANES, 4, *lowest.shape))
        shares[:, 0], shares[:, 1] = 0, 1
        starts = lowest + shares * (highest - lowest)
        dtype = jax.dtypes.canonicalize_dtype(self.box[0].dtype)
        return (starts if dtype.kind == "f" else starts.round()).astype(dtype)

    def _run(self, stream: Stream, copies: Array, steps: int) -> Sequence[Array]:
        """The box's widths a quarter of the way and at the end, the copies at the end, and their
        first changes."""

        def moved(copies: Array, event: object) -> Array:
            return jax.vmap(self.step, (0, None))(copies, event)

        def advance(time: Array, carry: tuple) -> tuple:
            (low, high), copies, early = carry
            event, width = self.past.event(stream, time), high.astype(float) - low.astype(float)
            early = jnp.where(time == steps // 4, width, early)
            return self.image(low, high, event), moved(copies, event), early

        def watch(copies: Array, time: Array) -> tuple[Array, Array]:
            after = moved(copies, self.past.event(stream, time))
            return after, after.astype(jnp.int32) - copies.astype(jnp.int32)

        start = (copies[0], copies[1]), copies, jnp.zeros(copies.shape[1:])
        (low, high), ends, early = lax.fori_loop(np.int32(0), np.int32(steps), advance, start)
        count = _WATCHED_STEPS if copies[0].size <= MOST_COORDINATES else 0
        watched = lax.scan(watch, copies, jnp.arange(count, dtype=jnp.int32))[1]
        return early, high.astype(float) - low.astype(float), ends, watched
