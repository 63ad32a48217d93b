"""Stream 2 keeps the law of its table, however rare an outcome is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy import stats

from jaxsim.jaxprs.fusing import fused_map
from jaxsim.variates import alias, thrifty
from jaxsim.variates.alias import alias_table
from jaxsim.variates.stream import Stream, stream_of
from tests.laws import SIGNIFICANCE, chi_square

STREAMS = stream_of(jnp.array([1, 2], jnp.uint32), jnp.arange(256, dtype=jnp.uint32))


def fused_draws(table, groups):
    """`[times, lanes]`."""
    draw = thrifty.GroupDraws.of(table)
    times = jnp.arange(groups, dtype=jnp.int32)
    return fused_map(lambda stream: lax.map(lambda at: draw(stream, at), times).ravel(), STREAMS)


def plain_draws(table, groups):
    each_lane = jax.vmap(thrifty.draw, (None, 0, None))
    return jax.vmap(each_lane, (None, None, 0))(table, STREAMS, jnp.arange(4 * groups))


def count_of_last(weights, draws):
    draw = thrifty.GroupDraws.of(alias_table(jnp.array(weights)))

    def count(stream):
        def add(group, total):
            return total + jnp.sum(draw(stream, group) == len(weights) - 1, dtype=jnp.int32)

        return lax.fori_loop(0, draws // 4 // len(STREAMS.high), add, jnp.int32(0))

    return int(fused_map(count, STREAMS).sum())


def fits(count, expected):
    return 2 * min(stats.poisson.cdf(count, expected), stats.poisson.sf(count - 1, expected))


def fix_bits(monkeypatch, slot, mask):
    """Keeps only some bits of one slot's words, which makes ties common."""
    bits = Stream.bits

    def masked(stream, time, asked=0):
        return tuple(w & np.uint32(mask) if asked == slot else w for w in bits(stream, time, asked))

    monkeypatch.setattr(Stream, "bits", masked)


def test_the_law_and_the_independence_of_neighbours():
    weights = np.array([3, 0, 1, 2, 0.5])
    drawn = np.asarray(fused_draws(alias_table(jnp.array(weights)), 256), int)
    pairs, law = np.arange(25), np.outer(weights, weights).ravel()
    for first in range(4):  # within a word, across the words, and across the blocks
        both = (5 * drawn[first:-4:4] + drawn[first + 1 : -3 : 4]).ravel()
        assert chi_square(both, pairs, law) > SIGNIFICANCE
    assert chi_square(both, pairs, law * (1 + 0.1 * np.eye(5).ravel())) < SIGNIFICANCE


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([1, 2, 20, 200, 3000, 8192]))
def test_lazy_halves_equal_whole_words(seed, size):
    table = alias_table(jnp.asarray(np.random.default_rng(seed).random(size) ** 9))
    both = jax.jit(lambda table: (fused_draws(table, 512), plain_draws(table, 512)))(table)
    np.testing.assert_array_equal(*both)


def test_a_weight_under_the_high_half_needs_the_low_one(monkeypatch):
    weights, draws = [1, 2.0**-19], 1 << 27
    assert fits(count_of_last(weights, draws), draws * weights[1]) > SIGNIFICANCE
    fix_bits(monkeypatch, thrifty._LOW_SLOT, 0)
    assert fits(count_of_last(weights, draws), draws * weights[1]) < SIGNIFICANCE


def test_a_probability_of_one_in_a_billion(monkeypatch):
    """It is 4.29 of the 2^32 words. All lie among the 16 whose bits are 0 but for the column's and
    the lowest four, so only those are drawn, in both columns."""
    weights, draws = [1, 1e-9], 1 << 16
    fix_bits(monkeypatch, thrifty._HIGH_SLOT, 0x80008000)
    fix_bits(monkeypatch, thrifty._LOW_SLOT, 0x000F000F)
    expected = draws * 1e-9 * 2**32 / 32
    assert fits(count_of_last(weights, draws), expected) > SIGNIFICANCE
    table = alias_table(jnp.array(weights))
    np.testing.assert_array_equal(fused_draws(table, 16), plain_draws(table, 16))
    monkeypatch.setattr(alias, "is_below", lambda words, fraction: False)
    assert fits(count_of_last(weights, draws), expected) < SIGNIFICANCE


@pytest.mark.slow
def test_such_an_outcome_comes_up_unaided():
    assert fits(count_of_last([1, 1, 1, 3e-9], 1 << 34), 2**34 * 1e-9) > SIGNIFICANCE
