import json

import numpy as np
import pytest
from scipy import special

import jaxsim
from jaxsim.diagrams.weights import plan_walk, walk_odds
from jaxsim.models.combinatorics.partition import repeat_chances
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, SIGNIFICANCE, assert_lowers, chi_square, covers
from tests.promises import assert_depends_on_the_index_alone

# OEIS A000041.
COUNTS = [1, 2, 3, 5, 7, 11, 15, 22, 30, 42, 56, 77, 101, 135, 176, 231, 297, 385, 490, 627]


def partitions(size, largest):
    if size == 0:
        return [()]
    firsts = range(1, min(size, largest) + 1)
    return [(first, *rest) for first in firsts for rest in partitions(size - first, first)]


def test_published_counts():
    models = [jaxsim.partition(size) for size in range(1, 21)]
    assert [model.count() for model in models] == COUNTS
    assert [model.diagram().count() for model in models] == COUNTS
    assert jaxsim.partition(100).count() == 190569292
    thousand = jaxsim.partition(1000)
    assert thousand.count() == thousand.diagram().count() == 24061467864032622473692149727991


def test_every_partition_is_equally_likely():
    model, every = jaxsim.partition(14), partitions(14, 14)
    states = [np.bincount(parts, minlength=15)[1:] for parts in every]
    samples = jaxsim.sample(KEY, model, 30_000)
    assert chi_square(samples.states, states, np.ones(len(every))) > SIGNIFICANCE
    assert set(model.decode(samples)) == set(every)
    assert jaxsim.solve(model)["parts"].mean == pytest.approx(np.mean(list(map(len, every))))

    tilted = [0.1 * np.arange(14 // part + 1) for part in range(1, 15)]
    biased = model.diagram().sample(KEY, 30_000, tilted)
    assert chi_square(biased, states, np.ones(len(every))) < SIGNIFICANCE


def test_the_kernel_makes_the_choices_of_the_generic_walk(x64):
    size = 24
    graph = jaxsim.partition(size).diagram().graph
    flat = np.zeros((graph.layers, graph.width))
    signed = np.asarray(plan_walk(graph, None, flat).chance)
    takes = np.where(np.signbit(signed), 1 + signed, signed)
    np.testing.assert_allclose(special.expit(walk_odds(graph, flat)), takes, atol=1e-7)
    part, left = graph.layer + 1, size - graph.totals[graph.target]
    free = left >= 2 * part
    signed = repeat_chances(size)[part[free] - 1, left[free]]
    np.testing.assert_allclose(np.where(signed < 0, -signed, 1 - signed), takes[free], rtol=1e-6)


def test_large_partitions_have_the_exact_size_and_means():
    model = jaxsim.load(CONFIGS / "partitions.toml")
    samples = jaxsim.sample(KEY, model, 8000)
    assert np.all(np.asarray(samples.states) @ np.arange(1, 1001) == 1000)
    found, exact = jaxsim.summary(model, samples, confidence=FOUR_SIGMA), jaxsim.solve(model)
    assert all(covers(found[name], exact[name].mean) for name in exact)


def test_promises():
    assert_depends_on_the_index_alone(jaxsim.partition(14))
    assert_lowers(jaxsim.partition(14))


def test_the_smallest_size_from_the_command_line(command):
    code, out, _ = command("sample", CONFIGS / "partitions.toml", "--set", "size=1", "--json")
    assert (code, json.loads(out)["metrics"]["largest_part"]["mean"]) == (0, 1)


@pytest.mark.parametrize("size", [0, -3, 2.5, 10**9, "ten", True])
def test_a_bad_size_is_refused(size):
    with pytest.raises(jaxsim.InputError, match=r"size is .* from 1 to 5,000"):
        jaxsim.partition(size)
