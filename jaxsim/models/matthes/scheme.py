"""The Matthes scheme: sources whose clocks run down at speeds that depend on the state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.compensated import add_compensated
from jaxsim.core.dynamics import Dynamics, State, Visit, trees_equal
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model, build_sampler
from jaxsim.variates.stream import Stream
from jaxsim.variates.tabled import Tabled
from jaxsim.variates.uniform import jax_key, uniform

#: The rate of an exponential, a model that draws numbers, or a function of a key.
Lifetime = float | Values | Model | Callable[[Array], Array | float]


class Clocks(NamedTuple):
    """The state, and for each source the work left before it fires."""

    state: Any
    left: Array
    lost: Array  # the rounding error of `left`, which many short waits would otherwise build up
    fresh: Array  # whether none of that work has been done yet


class Scheme(Dynamics[State, Clocks, list, tuple[Array, Stream]]):
    """At each step, the source whose clock runs out first makes the state jump."""

    failure = (
        "a state was reached in which no source runs, or a speed or a lifetime is negative or NaN; "
        "keep some source active at a positive speed in every state"
    )

    def __init__(
        self,
        lifetimes: Sequence[Lifetime],
        active: Callable[[State], Array],
        speeds: Callable[[State], Array],
        jump: Callable[[State, Array, Array], State],
        stable: Callable[[], Flag] = lambda: True,
    ) -> None:
        self.lifetimes, self._stable = lifetimes, stable
        self.active, self.speeds, self.jump = active, speeds, jump

    def parameters_valid(self) -> Flag:
        valid = self._stable()
        for law in self.lifetimes:
            if isinstance(law, Model):
                valid &= _sampler(law).tables()[1]
            elif not callable(law):
                valid &= jnp.isfinite(law) & (law > 0)
        return valid

    def plan(self) -> list[tuple]:
        return [_sampler(law).tables() if isinstance(law, Model) else () for law in self.lifetimes]

    def noise(self, plan: list[tuple], stream: Stream) -> tuple[Array, Stream]:
        """A lifetime for every source, needed or not: that is what lets replications share code."""

        def lifetime(source: int, law: Lifetime) -> Array | float:
            if isinstance(law, Model):
                tables, valid = plan[source]
                return jnp.where(valid, _sampler(law).one(tables, stream.child(1, source)), -1)
            if callable(law):
                return law(jax_key(stream, 1, source))
            if jnp.ndim(law):
                shape = jnp.shape(law)
                raise InputError(f"a rate has shape {shape}; give one number, and use vmap")
            return -jnp.log(uniform(*stream.bits(1, source))) / law

        times = [jnp.asarray(lifetime(*pair), float) for pair in enumerate(self.lifetimes)]
        drawn = jnp.stack(times)
        return jnp.where(drawn >= 0, drawn, jnp.nan), stream

    def enter(self, plan: list[tuple], state: State, stream: Stream) -> Clocks:
        left = self.noise(plan, stream)[0]
        return Clocks(state, left, jnp.zeros_like(left), jnp.ones(len(left), bool))

    def advance(
        self, plan: list[tuple], clocks: Clocks, event: Array, noise: tuple[Array, Stream]
    ) -> Visit:
        (lifetimes, stream), state = noise, clocks.state
        was_active = self.active(state)
        speed = jnp.where(was_active, jnp.asarray(self.speeds(state), float), 0)
        delay = jnp.where(speed > 0, clocks.left / speed, jnp.where(speed == 0, jnp.inf, jnp.nan))
        # Written out, since a reduction over a few sources is slower than their minima in turn.
        source, wait = jnp.int32(0), delay[0]
        for other in range(1, len(delay)):
            source = jnp.where(delay[other] < wait, other, source)
            wait = jnp.minimum(wait, delay[other])
        moved = self.jump(state, source, jax_key(stream, 0))
        moved = jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), moved, state)
        renewed = ~was_active | (jnp.arange(len(delay)) == source)
        left, lost = add_compensated(clocks.left, clocks.lost, -wait * speed)
        left = jnp.where(renewed, lifetimes, jnp.maximum(left, 0))
        lost = jnp.where(renewed, 0, lost)
        fresh = renewed | (clocks.fresh & (speed == 0))
        weight = jnp.where(wait < jnp.inf, wait, jnp.nan)
        return Visit(state, weight, Clocks(moved, left, lost, fresh))

    def regenerates(self, carried: Clocks, start: object) -> Array:
        """Being at `start` is not enough: each running clock must be new or exponential."""
        memoryless = [not (isinstance(law, Model) or callable(law)) for law in self.lifetimes]
        independent = carried.fresh | jnp.array(memoryless) | ~self.active(carried.state)
        return trees_equal(carried.state, start) & jnp.all(independent)


def _sampler(law: Model) -> Tabled:
    return cast(Tabled, build_sampler(law, None))
