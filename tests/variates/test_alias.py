import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxsim.variates.alias import alias_table, is_below
from jaxsim.variates.stream import root_of, stream_of
from tests.laws import KEY, SIGNIFICANCE, alias_law, chi_square

build = jax.jit(alias_table)


def assert_faithful(weights):
    weights = np.asarray(weights, np.float32)
    law, wanted = alias_law(build(weights)), weights / weights.sum(dtype=float)
    np.testing.assert_allclose(law[: len(weights)], wanted, rtol=2e-5)
    assert not law[len(weights) :].any()


weight = st.just(0.0) | st.just(1.0) | st.floats(-36, 0).map(lambda power: 10.0**power)


@settings(max_examples=300)
@given(st.lists(weight, min_size=11, max_size=11).filter(any), st.sampled_from([1, 3e30]))
@example([0.0] * 10 + [1.0], 1)
@example([1.0] + [1e-12] * 10, 1)
@example([1.0] * 8 + [0.0] * 3, 1)
def test_zero_is_never_drawn_and_rare_stays_accurate(weights, scale):
    assert_faithful(np.array(weights) * scale)


@pytest.mark.parametrize("size", [1, 2, 8192, 50_000])
def test_tables_of_every_size(size):
    random = np.random.default_rng(size)
    for weights in (np.ones(size), 10 ** random.uniform(-30, 0, size), random.random(size)):
        weights[1::3] = 0
        assert_faithful(weights)


@pytest.mark.parametrize("size", [7, 20_000])
def test_draws_follow_the_weights(size):
    weights = np.random.default_rng(0).random(size, np.float32) * (np.arange(size) % 3 > 0)
    table, stream = build(weights), stream_of(root_of(KEY), 0)
    drawn = jax.jit(jax.vmap(lambda time: table.draw(stream, time)))(jnp.arange(400_000))
    assert chi_square(drawn, np.arange(size), weights) > SIGNIFICANCE
    assert chi_square(drawn, np.arange(size), weights**1.2) < SIGNIFICANCE


class FixedBits:
    def __init__(self, *words):
        self.words = jnp.array(words, jnp.uint32)

    def bits(self, time, slot):
        return self.words[2 * slot], self.words[2 * slot + 1]


def test_a_weight_below_32_bits_is_drawn_by_further_bits():
    table = build(jnp.array([2.0**-40, 1.0]))
    assert table.draw(FixedBits(0, 0, 2**24 - 1, 0, 0, 0), 0) == 0
    assert table.draw(FixedBits(0, 0, 2**24 + 9, 0, 0, 0), 0) == 1
    assert table.draw(FixedBits(1, 0, 0, 0, 0, 0), 0) == 1


def test_fractions_are_compared_across_words():
    fraction = jnp.float32(3 * 2.0**-64)
    assert is_below(list(jnp.array([0, 2, 9], jnp.uint32)), fraction)
    assert not is_below(list(jnp.array([0, 3, 0], jnp.uint32)), fraction)


@pytest.mark.parametrize("weights", [[0, 0], [1, -1], [1, np.nan], [1, np.inf]])
def test_senseless_weights_are_flagged(weights):
    assert not build(jnp.array(weights, jnp.float32)).valid
