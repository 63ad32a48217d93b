"""Runs a jump process forwards by Gillespie's direct method."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Flag
from jaxsim.core.dynamics import Dynamics, Outlook, Visit
from jaxsim.core.errors import InputError
from jaxsim.core.parallel import outside_traces
from jaxsim.jaxprs.fusing import fused_by_row
from jaxsim.models.chains.jumps.rules import UNCAPPED, JumpRules
from jaxsim.models.chains.parameters import FrozenParameters
from jaxsim.models.chains.walks import JumpWalk
from jaxsim.variates.stream import PILOT, Stream, stream_of
from jaxsim.variates.uniform import uniform
from jaxsim.variates.weighted import choose_weighted

# A trial has so many lanes. It goes on to more jumps only while its counts keep growing.
_LANES, _FIRST_JUMPS, _MOST_JUMPS = 16, 1 << 12, 1 << 23
# A trial of a length of time makes at most so many jumps, and sums so many stays on the device.
_MOST_TIMED_JUMPS, _SUMMED_JUMPS = 1 << 26, 1 << 18
# Growth is by this factor over four times the jumps. A walk with no drift has 2.
_GROWTH = 1.5


class GillespieJumps(Dynamics[Array, Array, None, Stream]):
    """A state weighs its mean stay, which has less variance than a drawn one and needs no
    logarithm. One with no way out, or with a rate that makes no sense, stays put and weighs NaN."""

    is_fusable = True
    failure = "a run met a rate that is negative or not finite, or a state with no way out"

    def __init__(self, rules: JumpRules, parameters: object) -> None:
        self.rules, self.parameters = rules, parameters
        self.outlook = Outlook(may_be_unstable=not rules.is_capped)

    def parameters_valid(self) -> Flag:
        return jnp.all(self.rules.firing_rates(self.parameters, self.rules.initial.array) >= 0)

    def noise(self, plan: None, stream: Stream) -> Stream:
        return stream

    def advance(self, plan: None, carried: Array, event: Array, noise: Stream) -> Visit:
        rules = self.rules
        rates = rules.firing_rates(self.parameters, carried)
        # The stream is this jump's alone, so its two words are already random.
        chosen = choose_weighted(rates, uniform(*noise), jnp.arange(rules.events, dtype=jnp.int32))[
            1
        ]
        total = rates.sum()
        is_sound = (rates.min() >= 0) & (total > 0) & (total < np.inf) & (carried.max() < UNCAPPED)
        moved = jnp.where(is_sound, rules.target(carried, chosen), carried)
        return Visit(carried, jnp.where(is_sound, 1 / total, np.nan), moved)

    def fault(self, carried: Array) -> str | None:
        states = np.asarray(carried)
        rates = np.asarray(rates_in(self.rules, self.parameters, states))
        try:
            self.rules.check_rates(states, rates)
        except InputError as error:
            return error.args[0]
        if states.max() >= UNCAPPED:
            return growth_message(self.rules, states[states.max(axis=1).argmax()])
        for state in states[rates.sum(axis=1) == 0][:1]:
            return (
                f"a run ended in the state {self.rules.shown_state(state)}, which it cannot leave, "
                "so there is nothing to average; use solve or transient"
            )
        return None


@partial(jax.jit, static_argnums=0)
def rates_in(rules: JumpRules, parameters: object, states: Array) -> Array:
    """`[states, events]`."""
    return jax.vmap(partial(rules.firing_rates, parameters))(states)


def jump_walk(rules: JumpRules, parameters: object, fused: bool) -> JumpWalk:
    """For runs of a given length of time."""
    usual = rules.firing_rates(parameters, rules.initial.array)

    def move(state: Array, event: Array, made: Array) -> Array:
        return jnp.where(made, rules.target(state, event), state)

    def sound_rates(state: Array) -> Array:
        """A run stops where a rate makes no sense, so that its last state shows the fault."""
        rates = rules.firing_rates(parameters, state)
        return jnp.where(jnp.all((rates >= 0) & (rates < np.inf)), rates, 0)

    rates = jax.vmap(jax.vmap(sound_rates, -1, -1), -1, -1)
    moves = jax.vmap(jax.vmap(move, (-1, None, -1), -1), -1, -1)
    return JumpWalk(rates=rates, move=moves, rate=usual.sum(), fused=fused)


def growth_message(rules: JumpRules, state: np.ndarray) -> str:
    return (
        f"its counts keep growing, and a run reached {rules.shown_state(state)}, so it seems to "
        "have no steady state; give highest, or an initial state nearer the steady one"
    )


@lru_cache(maxsize=16)
def greatest_counts(rules: JumpRules, parameters: FrozenParameters) -> np.ndarray:
    """The most of each count in some trial runs.

    Raises:
        InputError: If they keep growing, or meet a rate that makes no sense.
    """

    def trial() -> np.ndarray:
        states = np.tile(rules.initial.array, (_LANES, 1))
        done, jumps, peaks = 0, _FIRST_JUMPS, []
        while True:
            states, peak, _ = map(np.asarray, _run(rules, parameters.values, states, done, jumps))
            rules.check_rates(states, np.asarray(rates_in(rules, parameters.values, states)))
            peaks.append(peak)
            if len(peaks) >= 5:
                now, before = (np.quantile(peaks[at], 0.75, axis=0) for at in (-1, -3))
                if np.all(now <= _GROWTH * before + 8) and peak.max() < UNCAPPED:
                    return np.max(peaks, axis=(0, 1))
            if jumps >= _MOST_JUMPS:
                raise InputError(growth_message(rules, states[states.max(axis=1).argmax()]))
            done, jumps = jumps, 2 * jumps

    return outside_traces(trial)


def check_duration(
    rules: JumpRules, parameters: object, start: np.ndarray, duration: float
) -> None:
    """Refuses a length of time that trial runs from `start` cannot reach."""
    states, elapsed = np.tile(start, (_LANES, 1)), np.zeros(_LANES)
    done, jumps = 0, _FIRST_JUMPS
    while np.any(elapsed < duration):  # a run that has stopped has NaN
        if done >= _MOST_TIMED_JUMPS:
            row = np.nanargmin(elapsed)
            raise InputError(
                f"a run made {done:,} jumps by time {elapsed[row]:.3g}, and reached "
                f"{rules.shown_state(states[row])}; shorten the time, or if the chain is explosive "
                "give highest"
            )
        states, _, stays = map(np.asarray, _run(rules, parameters, states, done, jumps))
        rules.check_rates(states, np.asarray(rates_in(rules, parameters, states)))
        done, jumps, elapsed = jumps, jumps + min(jumps, _SUMMED_JUMPS), elapsed + stays


@partial(jax.jit, static_argnums=0)
def _run(
    rules: JumpRules, parameters: object, states: Array, first: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """The states after these jumps, the most of each count along the way, and the time taken."""
    dynamics = GillespieJumps(rules, parameters)

    def one(stream: Stream, state: Array) -> tuple[Array, Array, Array]:
        def jump(time: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            state, peak, elapsed = carry
            _, stay, moved = dynamics.advance(None, state, time, stream.child(time, 0))
            return moved, jnp.maximum(peak, moved), elapsed + stay

        return lax.fori_loop(first, stop, jump, (state, state, jnp.zeros(())))

    streams = stream_of(jnp.zeros(2, jnp.uint32), jnp.arange(_LANES, dtype=jnp.uint32), PILOT)
    return fused_by_row(jax.vmap(one), streams, states, registers=1)
