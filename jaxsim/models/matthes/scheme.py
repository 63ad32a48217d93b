"""The Matthes scheme: sources whose clocks run down at speeds that depend on the state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.arrays import Flag
from jaxsim.core.compensated import add_compensated
from jaxsim.core.dynamics import Dynamics, Visit, trees_equal
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model, build_sampler
from jaxsim.variates.stream import Stream
from jaxsim.variates.tabled import Tabled
from jaxsim.variates.uniform import jax_key, uniform


class Clocks(NamedTuple):
    """The state, and for each source the work left before it fires."""

    state: Any
    left: Array
    lost: Array  # what rounding lost of `left`, or many short waits would wear it down unevenly
    fresh: Array  # whether none of that work has been done yet


class Scheme(Dynamics[Any, Clocks, list, tuple[Array, Stream]]):
    """A lifetime is a rate (exponential), a model that draws numbers, or a function of a key."""

    failure = (
        "a state was reached in which no source runs, or a speed or a lifetime is negative or NaN; "
        "keep some source active at a positive speed in every state"
    )

    def __init__(
        self,
        lifetimes: Sequence[Any],
        active: Callable[[Any], Array],
        speeds: Callable[[Any], Array],
        jump: Callable[[Any, Array, Array], Any],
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

    def plan(self) -> list[Any]:
        return [_sampler(law).tables() if isinstance(law, Model) else () for law in self.lifetimes]

    def noise(self, plan: list[Any], stream: Stream) -> tuple[Array, Stream]:
        """A lifetime for every source, needed or not: that is what lets replications share code."""

        def lifetime(source: int, law: Any) -> Array:
            if isinstance(law, Model):
                tables, valid = plan[source]
                return jnp.where(valid, _sampler(law).one(tables, stream.child(1, source)), -1)
            if callable(law):
                return law(jax_key(stream, 1, source))
            if jnp.ndim(law):
                raise InputError(
                    f"a rate has shape {jnp.shape(law)}; give one number, and use vmap"
                )
            return -jnp.log(uniform(*stream.bits(1, source))) / law

        drawn = jnp.stack(
            [jnp.asarray(lifetime(*pair), float) for pair in enumerate(self.lifetimes)]
        )
        return jnp.where(drawn >= 0, drawn, jnp.nan), stream

    def enter(self, plan: list[Any], state: Any, stream: Stream) -> Clocks:
        left = self.noise(plan, stream)[0]
        return Clocks(state, left, jnp.zeros_like(left), jnp.ones(len(left), bool))

    def advance(
        self, plan: Any, clocks: Clocks, event: Array, noise: tuple[Array, Stream]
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
        left, lost = (
            jnp.where(renewed, lifetimes, jnp.maximum(left, 0)),
            jnp.where(renewed, 0, lost),
        )
        fresh = renewed | (clocks.fresh & (speed == 0))
        weight = jnp.where(wait < jnp.inf, wait, jnp.nan)
        return Visit(state, weight, Clocks(moved, left, lost, fresh))

    def regenerates(self, carried: Clocks, start: object) -> Array:
        """Being back at the start is not enough: no running clock may remember the past."""
        memoryless = [not (isinstance(law, Model) or callable(law)) for law in self.lifetimes]
        forgotten = carried.fresh | jnp.array(memoryless) | ~self.active(carried.state)
        return trees_equal(carried.state, start) & jnp.all(forgotten)


def _sampler(law: Model) -> Tabled:
    return cast(Tabled, build_sampler(law, None))
