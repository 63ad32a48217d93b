"""Couples a jump process with caps, by thinning.

Each event is tried at the greatest rate that it has in any state, and fires if a uniform times that
is below its present rate. Intervals through the user's function give both the greatest rate, and
whether the event fires in all, some or none of the states in a box.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bounds import MonotonePair, Pair, pair_kernel
from jaxsim.cftp.envelopes import Envelope
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.past import Past
from jaxsim.core.pytree import Constant
from jaxsim.jaxprs.intervals.enclosing import enclose
from jaxsim.jaxprs.intervals.ranges import Limits, Range
from jaxsim.models.chains.derived import BoundTrial, Corners, derived_image
from jaxsim.models.chains.jumps.rules import JumpRules
from jaxsim.variates.alias import SLOTS, alias_table
from jaxsim.variates.stream import Stream
from jaxsim.variates.uniform import uniform

#: An event, and the rate that it must pass in order to fire.
Attempt = tuple[Array, Array]


class Thinning(Past[None, Attempt]):
    def __init__(self, rules: JumpRules, parameters: object) -> None:
        self.rules, self.parameters = rules, parameters
        self.box: Corners = 0 * rules.highest.array, rules.highest.array
        self.greatest = jnp.maximum(self.rate_ranges(*map(jnp.asarray, self.box))[1], 0)
        self.table = alias_table(self.greatest)
        self.valid = self.table.valid

    def rate_ranges(self, low: Array, high: Array) -> Pair:
        """The least and the greatest that each event's stated rate may be, in a box."""
        traced = jax.make_jaxpr(partial(self.rules.stated_rates, self.parameters))(low)
        states = Range(low, jnp.array(high, copy=True), Limits(0, int(self.box[1].max())))
        return enclose(traced, [states])[0].ends

    def event(self, stream: Stream, time: Array) -> Attempt:
        event = self.table.draw(stream, time)
        return event, uniform(*stream.bits(time, SLOTS)) * self.greatest[event]

    def step(self, state: Array, attempt: Attempt) -> Array:
        event, bar = attempt
        fires = self.rules.firing_rates(self.parameters, state)[event] > bar
        return jnp.where(fires, self.rules.target(state, event), state)

    def image(self, low: Array, high: Array, attempt: Attempt) -> Pair:
        event, bar = attempt
        if not isinstance(self.rules.changes, Constant):

            def step(state: Array, event: Array) -> Array:
                return self.step(state, (event, bar))

            return derived_image(step, self.box, low, high, event, Limits(0, self.rules.events - 1))
        change = jnp.asarray(self.rules.changes.array)[event]
        # A side of the box moves only by what happens in the layer of states just inside it.
        depth, own = jnp.maximum(abs(change), 1) - 1, np.eye(len(low), dtype=bool)
        fires = jax.vmap(partial(self._fires, attempt, change))
        whole = [jnp.broadcast_to(corner, own.shape) for corner in (low, high)]
        at_low = fires(whole[0], jnp.where(own, jnp.minimum(low + depth, high)[None], whole[1]))
        at_high = fires(jnp.where(own, jnp.maximum(high - depth, low)[None], whole[0]), whole[1])
        low_moves = jnp.where(change < 0, at_low[1], at_low[0])
        high_moves = jnp.where(change < 0, at_high[0], at_high[1])
        return jnp.maximum(low + change * low_moves, 0), jnp.minimum(
            high + change * high_moves, self.box[1]
        )

    def _fires(self, attempt: Attempt, change: Array, low: Array, high: Array) -> Pair:
        """Whether it does in all the states of a box, and whether it may in some."""
        (event, bar), highest = attempt, self.box[1]
        least, most = (ends[event] for ends in self.rate_ranges(low, high))
        all_fit = jnp.all((low + change >= 0) & (high + change <= highest))
        some_fit = jnp.all((high + change >= 0) & (low + change <= highest))
        return all_fit & (least > bar) & (least <= most), some_fit & ~(
            (most <= bar) & (least <= most)
        )

    def kernel(self) -> BlockKernel:
        return pair_kernel(self, Envelope(MonotonePair(self.step, *self.box), self.image))

    def closing_obstacle(self) -> str | None:
        for event in np.flatnonzero(~np.isfinite(self.greatest)):
            return f"the rate of event {event} has no finite bound between 0 and highest"
        return BoundTrial(self, self.step, self.image, self.box).obstacle()
