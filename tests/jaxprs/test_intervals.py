"""Derived bounds against brute force, on random steps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsim.jaxprs.intervals import rules
from jaxsim.jaxprs.intervals.enclosing import enclose
from jaxsim.jaxprs.intervals.ranges import CannotBoundError, Limits, Range

LEAST, MOST = -2, 3
#: Each makes a vector of two whole numbers from two others.
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a // b,
    lambda a, b: a % 3,
    lambda a, b: abs(a) - b**2,
    lambda a, b: a - (a > 0),
    lambda a, b: a + (a[0] < b[1]) - (a[1] == 1),
    lambda a, b: jnp.where(a != b, a, -b),
    lambda a, b: jnp.where((a >= 1) & ~(b < 0), a - 1, b),
    lambda a, b: jnp.maximum(a, b[::-1]),
    lambda a, b: jnp.clip(a, -1, 2) ^ b,
    lambda a, b: a[b],
    lambda a, b: jnp.array([5, -3, 4, 0])[a],
    lambda a, b: a.at[b[0]].set(b[1]),
    lambda a, b: a.at[jnp.argmin(a)].add(b[0]),
    lambda a, b: a.at[1].set(a.sum() - jnp.argmax(b)),
    lambda a, b: jnp.cumsum(jnp.sort(a)),
    lambda a, b: jnp.array([[1, -2], [3, 1]]) @ a,
    lambda a, b: a * 1_000_000_007,
    lambda a, b: (50 * a).astype(jnp.int8).astype(int),
    lambda a, b: jnp.floor(3 * jnp.sin(a % 7) + jnp.tanh(b)).astype(int),
    lambda a, b: lax.cond(a[0] > b[0], lambda: a - b, lambda: b + 1),
    lambda a, b: lax.switch(b[0], [jnp.negative, abs, jnp.flip], a),
    lambda a, b: lax.fori_loop(0, 3, lambda i, x: x - (x > i) + b[0], a),
]
#: An interval cannot tell a sure NaN from anything at all, so these need not close.
THROUGH_NAN = [
    lambda a, b: (jnp.sqrt(a) < 1.2) + b,
    lambda a, b: (a / b > 0.7) - a,
]
OPERATIONS += THROUGH_NAN
STATES = np.array(list(itertools.product(range(LEAST, MOST + 1), repeat=2)), np.int32)
LOWS, HIGHS = (
    np.array(each)
    for each in zip(*((a, b) for a in STATES for b in STATES if np.all(a <= b)), strict=True)
)


def random_step(seed):
    random = np.random.default_rng(seed)
    chosen = [seed % len(OPERATIONS), *random.integers(len(OPERATIONS), size=2)]
    order, picks = random.permutation(chosen), random.integers(100, size=3)

    def step(state):
        values = [state[::-1], state]
        for operation, pick in zip(order, picks, strict=True):
            values.append(
                OPERATIONS[operation](values[-1], values[pick % len(values)]).astype(jnp.int32)
            )
        return values[-1]

    return step, all(OPERATIONS[operation] not in THROUGH_NAN for operation in order)


def bounds_of(step):
    traced = jax.make_jaxpr(step)(STATES[0])
    return jax.jit(
        jax.vmap(lambda *ends: enclose(traced, [Range(*ends, Limits(LEAST, MOST))])[0].ends)
    )(LOWS, HIGHS)


def encloses(step, closes=True):
    """Every image of every state of every box, and nothing more where the box is one state."""
    images, (low, high) = (
        np.asarray(jax.jit(jax.vmap(step))(STATES)),
        map(np.asarray, bounds_of(step)),
    )
    is_inside = np.all((LOWS[:, None] <= STATES) & (HIGHS[:, None] >= STATES), axis=-1)
    is_held = np.all((low[:, None] <= images) & (images <= high[:, None]), axis=-1)
    is_point = np.all(LOWS == HIGHS, axis=1) & closes
    return np.all(is_held[is_inside]) and np.array_equal(low[is_point], high[is_point])


@pytest.mark.parametrize(
    "seed",
    [
        *range(6),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, len(OPERATIONS))),
    ],
)
def test_a_derived_bound_encloses_every_image(seed):
    assert encloses(*random_step(seed))


@pytest.mark.parametrize("broken", ["sub", "mul", "abs"])
def test_a_broken_rule_is_caught(monkeypatch, broken):
    def step(state):
        return abs(state[0]) * state[1] - state[::-1]

    monkeypatch.setitem(rules.RULES, broken, rules.rising)
    assert not encloses(step)


def test_a_comparison_is_split_so_that_the_upper_end_falls():
    low, high = bounds_of(lambda state: state - (state > 0))
    assert np.array_equal(low, LOWS - (LOWS > 0))
    assert np.array_equal(high, HIGHS - (HIGHS > 0))


def test_a_loop_whose_length_is_uncertain_is_refused():
    with pytest.raises(CannotBoundError, match="loop"):
        bounds_of(lambda state: lax.while_loop(lambda x: x[0] > 0, lambda x: x - 1, state))
