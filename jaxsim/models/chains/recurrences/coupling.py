"""The bound and the kernel of a recurrence."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.bounds import AllStates, Pair, all_states_kernel
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.core.derivatives import ScoredSample
from jaxsim.models.chains.box import Box
from jaxsim.models.chains.recurrences.rules import StepRules, Uniforms

# A step that has a uniform for at least this share of the entries is taken to change them all.
_SWEEPING = 0.25
# The most steps into the past, and the most of those times the entries that each visits.
_MOST_STEPS, _MOST_WORK = 1 << 24, 1 << 30


class BoxOfStates(Bound[Pair, Array, Array]):
    """Two corners, which `image` moves. A real state is the middle of a box that is narrow."""

    def __init__(self, rules: StepRules, image: Callable[[Array, Array, Array], Pair]) -> None:
        self.rules, self.image = rules, image
        self.dtype = self.stored = rules.box[0].dtype
        if sweeps(rules) and self.dtype == np.int32:  # more of it then stays in the cache
            largest = int(np.abs(rules.corners.array).max())
            self.stored = np.dtype(np.min_scalar_type(-largest - 1))

    def widest(self, path: None) -> Pair:
        low, high = self.rules.box
        return jnp.asarray(low, self.stored), jnp.asarray(high, self.stored)

    def step(self, bound: Pair, event: Array) -> Pair:
        low, high = self.image(*self.corners(bound), event)
        return low.astype(self.stored), high.astype(self.stored)

    def corners(self, bound: Pair) -> Pair:
        return bound[0].astype(self.dtype), bound[1].astype(self.dtype)

    def coalesced(self, bound: Pair) -> Array:
        low, high = bound
        return jnp.all(
            abs(high - low) <= self.rules.tolerance if self.rules.is_real else low == high
        )

    def state(self, bound: Pair) -> Array:
        low, high = self.corners(bound)
        return low + (high - low) / 2 if self.rules.is_real else low


def sweeps(rules: StepRules) -> bool:
    return math.prod(rules.noise) >= _SWEEPING * rules.box[0].size


def box_kernel(rules: StepRules, parameters: object, monotone: bool) -> BlockKernel:
    def both_corners(low: Array, high: Array, uniforms: Array) -> Pair:
        step = partial(rules.transition, parameters)
        return step(low, uniforms), step(high, uniforms)

    entries, draws = rules.box[0].size, math.prod(rules.noise)
    visited = max(entries if sweeps(rules) else 1, draws)
    block = 1 << int(np.log2(np.clip(max(32, entries) // visited, 4, 1024)))
    tuning = Tuning(
        block=block,
        samples_per_lane=int(np.clip((1 << 14) // entries, 4, 128)),
        max_horizon=min(_MOST_STEPS, _MOST_WORK // visited),
        lanes_first=not sweeps(rules),
        step_work=4 + 2 * visited,
        registers=1,
    ).for_entries(2 * entries, fewest=16)
    bound = BoxOfStates(rules, both_corners if monotone else partial(rules.image, parameters))
    return BlockKernel(Uniforms(rules.noise), bound, tuning)


def every_state_kernel(rules: StepRules, parameters: object) -> BlockKernel:
    low, high = rules.box
    states = Box(low.astype(np.int32), high.astype(np.int32)).states().astype(low.dtype)
    bound: AllStates = AllStates(partial(rules.transition, parameters), jnp.asarray(states))
    return all_states_kernel(Uniforms(rules.noise), bound)


class _Weighted(Bound[Pair, Array, ScoredSample]):
    """`inner`, whose sample carries the derivatives of its own log weight as its score."""

    def __init__(self, inner: Bound, score: Callable[[Array], Array]) -> None:
        self.inner, self.score = inner, score

    def widest(self, path: None) -> Pair:
        return self.inner.widest(path)

    def step(self, bound: Pair, event: Array) -> Pair:
        return self.inner.step(bound, event)

    def coalesced(self, bound: Pair) -> Array:
        return self.inner.coalesced(bound)

    def state(self, bound: Pair) -> ScoredSample:
        state = self.inner.state(bound)
        return ScoredSample(state, self.score(state))


def with_weight_scores(kernel: BlockKernel, score: Callable[[Array], Array]) -> BlockKernel:
    """The derivative of a mean is its covariance with that of the log weight."""
    return replace(kernel, bound=_Weighted(kernel.bound, score))
