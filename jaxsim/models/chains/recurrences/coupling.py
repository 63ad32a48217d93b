"""The bound and the kernel of a recurrence."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.bounds import AllStates, Pair, all_states_kernel
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.core.derivatives import ScoredSample
from jaxsim.models.chains.box import Box
from jaxsim.models.chains.parameters import as_arrays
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


class _WithMotion(Bound[tuple[Pair, Array, Array], Array, ScoredSample]):
    """`inner`, beside one real state inside it and that state's derivatives. They start from 0, and
    forget that as the bracket forgets its width."""

    def __init__(self, inner: Bound, rules: StepRules, parameters: object, changes: object) -> None:
        self.inner, self.rules, self.parameters, self.changes = inner, rules, parameters, changes

    def widest(self, path: None) -> tuple[Pair, Array, Array]:
        box = self.inner.widest(path)
        middle, count = self.inner.state(box), len(jax.tree.leaves(self.changes)[0])
        return box, middle, jnp.zeros((count, *middle.shape), middle.dtype)

    def step(self, bound: tuple[Pair, Array, Array], event: Array) -> tuple[Pair, Array, Array]:
        box, state, motions = bound
        step = partial(self.rules.transition, uniforms=event)

        def along(change: object, motion: Array) -> tuple[Array, Array]:
            return jax.jvp(step, (self.parameters, state), (change, motion))

        moved, motions = jax.vmap(along, out_axes=(None, 0))(self.changes, motions)
        return self.inner.step(box, event), moved, motions

    def coalesced(self, bound: tuple[Pair, Array, Array]) -> Array:
        return self.inner.coalesced(bound[0])

    def state(self, bound: tuple[Pair, Array, Array]) -> ScoredSample:
        return ScoredSample(self.inner.state(bound[0]), jnp.zeros(len(bound[2])), bound[2])


def with_motion(
    kernel: BlockKernel, rules: StepRules, parameters: object, changes: object
) -> BlockKernel:
    """`changes` are like the parameters, after a first axis of directions."""
    rules.require_smooth(parameters)
    bound = _WithMotion(kernel.bound, rules, as_arrays(parameters), changes)
    return replace(kernel, bound=bound, fusable=False)
