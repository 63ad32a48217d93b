import heapq
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import jaxsim
from jaxsim.models.laws.discrete import METHODS
from jaxsim.variates.alias import AliasTable, alias_table
from jaxsim.variates.discrete import discrete_table, huffman_comparisons
from jaxsim.variates.stream import root_of, stream_of
from jaxsim.variates.wide import Wide
from tests.laws import (
    CONFIGS,
    KEY,
    SIGNIFICANCE,
    alias_law,
    assert_lowers,
    chi_square,
    standard_errors,
)

WEIGHTS = np.array([0, 7, 1, 0, 40, 3, 12, 0.0])
TREES = ("linear", "binary", "huffman")
N = 1 << 15
table_of = jax.jit(discrete_table, static_argnums=0)
STREAMS = stream_of(root_of(KEY), np.arange(N))


def draw(weights, method):
    return np.asarray(jaxsim.sample(KEY, jaxsim.discrete(weights), N, method=method).states)


def whole(wide):
    return np.asarray(wide.high).astype(object) * 2**32 + np.asarray(wide.low).astype(object)


def tree_law(tree, size):
    """The exact law of a search tree, from its integers."""
    splits, law, pending = whole(tree.split), [0] * size, [(int(tree.root), whole(tree.total))]
    while pending:
        node, mass = pending.pop()
        if node >= 0:
            masses = splits[node], mass - splits[node]
            pending += zip(np.asarray(tree.children)[node].tolist(), masses, strict=True)
        elif mass:
            law[~node] = mass * Fraction(min(1.0, float(np.asarray(tree.kept)[~node])))
    return np.array([float(mass / sum(law)) for mass in law])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_each_method_has_the_law_whatever_the_input(method):
    strided = np.repeat(WEIGHTS, 2).astype(np.float32)[::2]
    for weights in (WEIGHTS, WEIGHTS * 1e-300, WEIGHTS * 1e300, WEIGHTS / 10, strided):
        assert chi_square(draw(weights, method), np.arange(8), WEIGHTS) > SIGNIFICANCE
    biased = WEIGHTS + np.eye(8)[2] / 2
    assert chi_square(draw(biased, method), np.arange(8), WEIGHTS) < SIGNIFICANCE
    assert set(draw(np.eye(8)[5], method)) == {5}
    assert_lowers(jaxsim.discrete(WEIGHTS), method=method)


@pytest.mark.parametrize("method", METHODS[2:])
def test_counted_steps_match_the_reported_cost(method):
    table, _ = table_of(method, WEIGHTS.astype(np.float32))
    steps = np.asarray(jax.jit(jax.vmap(table.draw))(STREAMS)[1])
    assert abs(steps.mean() - jaxsim.discrete(WEIGHTS).cost(method)) <= 4 * stats.sem(steps)


@pytest.mark.parametrize("method", TREES)
@given(st.lists(st.just(0) | st.floats(-35, 0).map(lambda e: 10**e), min_size=7, max_size=7))
def test_inversion_gives_every_weight_its_share(method, weights):
    weights = np.array([*weights[:3], 1, *weights[3:]])
    law = tree_law(table_of(method, weights.astype(np.float32))[0], 8)
    np.testing.assert_allclose(law, weights / weights.sum(), rtol=1e-5)


@given(st.lists(st.just(0) | st.floats(-35, 0).map(lambda e: 10**e), min_size=7, max_size=7))
@example([1e-12, 0, 0, 0, 0, 0, 0])
def test_tabulation_gives_every_weight_its_share(weights):
    weights = np.array([*weights[:3], 1, *weights[3:]])
    table, _ = table_of("tabulation", weights.astype(np.float32))
    filled, spill = np.asarray(table.cells)[: table.used], float(table.fraction_chance)
    law = (1 - spill) * np.bincount(filled, minlength=8) / len(filled)
    law += spill * alias_law(table.fractions)[:8]
    np.testing.assert_allclose(law, weights / weights.sum(), rtol=1e-4)


@pytest.mark.slow
def test_tabulation_where_many_draws_go_to_the_fractions():
    """A quarter of the outcomes are too light for a cell of their own."""
    weights = np.tile([0.3, 0, 1.7, 0.1], 1 << 17)
    table, _ = table_of("tabulation", weights.astype(np.float32))
    drawn, reads = map(np.asarray, jax.jit(jax.vmap(table.draw))(STREAMS))
    assert chi_square(drawn % 4, np.arange(4), weights[:4]) > SIGNIFICANCE
    assert chi_square(drawn[reads == 1] % 4, np.arange(4), weights[:4]) < SIGNIFICANCE
    assert standard_errors(reads, jaxsim.discrete(weights).cost("tabulation")) < 4


class Scripted:
    """A stream whose first trial has the given words, and whose later trials have zeros."""

    def __init__(self, *slots):
        self.slots = slots

    def bits(self, time, slot=0):
        return tuple(jnp.where(time == 0, word, np.uint32(0)) for word in Wide.of(self.slots[slot]))


@pytest.mark.parametrize(
    ("method", "rare", "edge"),
    [("binary", 1e-12, None), ("binary", 1e-20, 1e-20 * 2.0**44), ("rejection", 1e-12, 1e-12)],
)
def test_a_rare_outcome_is_drawn_from_just_the_right_bits(method, rare, edge):
    table, _ = table_of(method, np.float32([1, 0, 0, 0, 0, 0, 0, rare]))
    for factor, expected in ((0.9999, 7), (1.0001, 0)):
        point = 2**64 - (1 if edge else int(rare * factor * 2**64))
        stream = Scripted(point, int((edge or 0) * factor * 2**64), 0, 0)
        assert table.draw(stream)[0] == expected


def test_the_batched_alias_draw_equals_the_plain_one():
    build = jax.jit(alias_table)
    table = build(jnp.full(8192, 0.9 * 2.0**-32, jnp.float32).at[0].set(1))
    stream, times = stream_of(root_of(KEY), 0), jnp.arange(1 << 22, dtype=jnp.uint32)
    tuned, plain = (
        jax.jit(AliasTable.draw_many),
        jax.jit(jax.vmap(AliasTable.draw, (None, None, 0))),
    )
    drawn = tuned(table, stream, times, table.packed())
    assert np.count_nonzero(drawn) > 0  # only a tie gives these outcomes
    assert np.array_equal(drawn, plain(table, stream, times))
    # Here full and shared columns mix, and the few times, repeated, meet no tie.
    table, times = build(jnp.arange(8192.0) % 3), times % 4096
    assert np.array_equal(tuned(table, stream, times, table.packed()), plain(table, stream, times))


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**64 - 1))
def test_wide_arithmetic(first, second):
    a, b = Wide.of(first), Wide.of(second)
    results = [whole(part) for part in (a.plus(b), a.minus(b), a.scaled(b))]
    assert results == [(first + second) % 2**64, (first - second) % 2**64, first * second >> 64]


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=40))
def test_the_huffman_cost_is_that_of_the_textbook_algorithm(weights):
    heap, cost = sorted(weights), 0
    while len(heap) > 1:
        merged = heapq.heappop(heap) + heapq.heappop(heap)
        heapq.heappush(heap, merged)
        cost += merged
    assert huffman_comparisons(np.array(weights, float)) == cost


def test_samples_are_the_same_under_jit_vmap_and_x64():
    def states(weights):
        return jaxsim.sample(KEY, jaxsim.discrete(weights), 100, throw=False).states

    batch = jax.jit(jax.vmap(states))(np.stack([WEIGHTS, -WEIGHTS]))
    with jax.enable_x64(True):
        assert np.array_equal(batch[0], draw(WEIGHTS, "alias")[:100])
    assert np.all(batch[1] < 0)


def test_traced_float64_weights_may_have_any_scale(x64):
    def states(weights):
        return jaxsim.sample(KEY, jaxsim.discrete(weights), 100).states

    batch = jax.jit(jax.vmap(states))(np.outer([2.0**-900, 2.0**900], WEIGHTS))
    assert np.array_equal(batch, [draw(WEIGHTS, "alias")[:100]] * 2)
    with pytest.raises(jaxsim.InputError, match="cost runs on the host"):
        jax.jit(lambda law: law.cost("huffman"))(jaxsim.discrete(WEIGHTS))


def test_a_single_outcome():
    assert not draw([3], "tabulation").any()


def test_methods_that_would_take_too_long_are_refused():
    with pytest.raises(jaxsim.InputError, match="trials a draw, over the limit"):
        draw(np.arange(20_000) == 0, "rejection")
    with pytest.raises(jaxsim.InputError, match="comparisons a draw, over the limit"):
        draw(np.ones(30_000), "linear")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2], r"weights\[1\] is -2"),
        ([np.nan, 1], r"weights\[0\] is nan"),
        ([1, np.inf], r"weights\[1\] is inf"),
        ([0, 0], "no positive entry"),
        ([], "shape"),
        ([[1, 2]], "shape"),
        ("many", "must be a number"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.discrete(weights)


def test_the_example_is_solved_and_its_costs_are_shown(command):
    exact = jaxsim.solve(jaxsim.load(CONFIGS / "discrete.toml", {"weights": [1, 0, 3]}))
    assert exact["index"].mean == 1.5
    assert exact["probability"].mean.tolist() == [0.25, 0, 0.75]
    _, output, _ = command("check", CONFIGS / "discrete.toml", "--set", "weights=[0.1,0.2,0.7]")
    assert "1 look-up in 10 cells" in output
    assert "rejection (fits): 2.1 trials a draw" in output
