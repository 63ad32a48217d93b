"""The chances of a recurrence on few whole states, as differentiable functions of its parameters.

The space of each state's noise is cut into boxes at the step's thresholds. The step has one outcome
in each, whose chance changes with the parameters as those thresholds move.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.abilities import ListedMoves
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import NoGradientError
from jaxsim.core.parallel import outside_traces
from jaxsim.models.chains.parameters import FrozenParameters
from jaxsim.models.chains.rate_matrix import StateIndex
from jaxsim.models.chains.recurrences.chances import in_batches
from jaxsim.models.chains.recurrences.law import all_states
from jaxsim.models.chains.recurrences.rules import StepRules

_MOST_BOXES = 1 << 20
# A sliver that rounding leaves between two boxes is no wider than this.
_THINNEST = 1e-14
KINK = (
    "two of the step's thresholds coincide here, or one is 0 or 1, so its chances have no "
    "derivative; move a parameter a little, or pass log_weight"
)


class _Outcomes(NamedTuple):
    """After the states, all are `[states, boxes, ...]`, padded with boxes of no chance."""

    states: np.ndarray
    targets: np.ndarray
    chances: np.ndarray
    middles: np.ndarray


def traced_moves(rules: StepRules, known: object, traced: object) -> ListedMoves:
    """`traced` are parameters with the values of `known`. Any initial state comes first."""
    found = outside_traces(lambda: _outcomes(rules, FrozenParameters.of(known)))
    logs = _log_chances(rules, traced, found.states, jnp.asarray(found.middles, float))
    chances = found.chances * jnp.exp(logs - lax.stop_gradient(logs))
    return ListedMoves(found.states, found.targets, chances)


@partial(jax.jit, static_argnums=0)
def _log_chances(rules: StepRules, parameters: object, states: Array, middles: Array) -> Array:
    return jax.vmap(jax.vmap(partial(rules.log_chance, parameters), (None, 0)))(states, middles)


@lru_cache(maxsize=8)
def _outcomes(rules: StepRules, parameters: FrozenParameters) -> _Outcomes:
    states = all_states(rules)
    if rules.initial:
        is_start = (states == rules.initial.array).reshape(len(states), -1).all(axis=1)
        states = states[np.argsort(~is_start, kind="stable")]
    with in_float64():
        rows, images, chances, middles = _boxes(rules, parameters.values, states)
    index = StateIndex(states.astype(np.int32))
    targets = index.find(index.code(images.reshape(len(rows), -1).astype(np.int32)))

    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows)
    if len(states) * counts.max() > 4 * _MOST_BOXES:
        raise _too_many()
    places = np.arange(counts.max())[None]
    boxes = order[(np.cumsum(counts) - counts)[:, None] + np.minimum(places, counts[:, None] - 1)]
    return _Outcomes(
        states=states,
        targets=targets[boxes],
        chances=chances[boxes] * (places < counts[:, None]),
        middles=middles[boxes].reshape(*boxes.shape, *rules.noise),
    )


def _boxes(rules: StepRules, parameters: object, states: np.ndarray) -> list[np.ndarray]:
    """For each box: the row of its state, its image, its volume and its middle."""
    draws, random = int(np.prod(rules.noise)), np.random.default_rng(0)
    change = jax.tree.map(lambda leaf: random.uniform(1, 2, np.shape(leaf)), parameters)
    rows = np.arange(len(states))
    lows, highs = np.zeros((len(rows), draws)), np.ones((len(rows), draws))
    examine, found, count = partial(_examine, rules, parameters, change), [], 0
    while len(rows):
        if (count := count + len(rows)) > _MOST_BOXES:
            raise _too_many()
        # Not the middle, where a threshold of a half would lie.
        points = lows + (highs - lows) * np.sqrt(0.3)
        images, low, high, kinks = in_batches(examine, states[rows], points)
        if kinks.any() or np.isnan(low + high).any():
            raise NoGradientError(KINK)
        low, high = np.maximum(low, lows), np.minimum(high, highs)
        found.append((rows, images, np.prod(high - low, axis=1), (low + high) / 2))
        rows, lows, highs = _around(rows, (lows, highs), (low, high))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def _around(
    rows: np.ndarray, outer: tuple[np.ndarray, np.ndarray], inner: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What is left of each outer box without the inner one, as a slab on each side of each axis."""
    (low, high), lows, highs = outer, [], []
    for own in np.eye(low.shape[1], dtype=bool):
        lows += [low, np.where(own, inner[1], low)]
        highs += [np.where(own, inner[0], high), high]
        low, high = np.where(own, inner[0], low), np.where(own, inner[1], high)
    low, high = np.concatenate(lows), np.concatenate(highs)
    is_left = np.all(high - low > _THINNEST, axis=1)
    return np.tile(rows, len(lows))[is_left], low[is_left], high[is_left]


@partial(jax.jit, static_argnums=0)
def _examine(
    rules: StepRules, parameters: object, change: object, states: Array, points: Array
) -> tuple[Array, ...]:
    def one(state: Array, point: Array) -> tuple[Array, ...]:
        uniforms = point.reshape(rules.noise)
        low, high = rules.thresholds(parameters, state, uniforms).box(point)
        kink = rules.hides_change(parameters, change, state, uniforms, draws=np.inf)
        return rules.transition(parameters, state, uniforms), low, high, kink

    return jax.vmap(one)(states, points)


def _too_many() -> NoGradientError:
    return NoGradientError(
        "the step has too many outcomes for an exact derivative; use jaxsim.expectation"
    )
