import functools
import itertools
import json

import numpy as np
import pytest

import jaxsim
from jaxsim.models.combinatorics import automaton
from jaxsim.models.combinatorics.grammar import Grammar
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, SIGNIFICANCE, assert_lowers, chi_square, covers
from tests.promises import assert_depends_on_the_index_alone

BINARY = "B = 1 + Z*B*B"
OTTER = jaxsim.boltzmann("T = Z + MSET2(T)", min_size=8, max_size=8)


@functools.cache
def binary_trees(size):
    sides = ((binary_trees(k), binary_trees(size - 1 - k)) for k in range(size))
    return [("Z", *pair) for both in sides for pair in itertools.product(*both)] or [None]


def unordered(tree):
    return tuple(sorted(map(unordered, tree), key=repr)) if isinstance(tree, tuple) else tree


@functools.cache
def otter_trees(size):
    sides = ((otter_trees(k), otter_trees(size - k)) for k in range(1, size))
    return {unordered(pair) for both in sides for pair in itertools.product(*both)} or {"Z"}


def p_value(drawn, every, weights=None):
    number = {value: index for index, value in enumerate(every)}
    indices = [number.get(value, -1) for value in drawn]
    return chi_square(indices, range(len(number)), weights or np.ones(len(number)))


def objects(model, n=10_000):
    return model.decode(jaxsim.sample(KEY, model, n))


def test_binary_trees_have_the_boltzmann_law_and_rejections_are_counted():
    model = jaxsim.boltzmann(BINARY, min_size=3, max_size=5, parameter=0.25)
    samples = jaxsim.sample(KEY, model, 30_000)
    drawn, sizes = model.decode(samples), np.asarray(samples.states.size)
    weights = {tree: 0.25**size for size in (3, 4, 5) for tree in binary_trees(size)}
    assert p_value(drawn, weights, list(weights.values())) > SIGNIFICANCE
    assert p_value(itertools.compress(drawn, sizes == 5), binary_trees(5)) > SIGNIFICANCE
    assert [weights[tree] for tree in drawn] == (0.25**sizes).tolist()

    law = np.array([len(binary_trees(size)) * 0.25**size / 2 for size in range(6)])
    rejected = {"too_small": law[:3].sum(), "too_large": 1 - law.sum()}
    found, exact = jaxsim.summary(model, samples, confidence=FOUR_SIGMA), jaxsim.solve(model)
    for name, share in rejected.items():
        assert exact[name].mean == pytest.approx(share / law[3:].sum(), rel=1e-6)
        assert covers(found[name], exact[name].mean)


def test_otter_trees_are_uniform():
    drawn = objects(OTTER)
    assert len(set(drawn)) == 23
    assert p_value(map(unordered, drawn), otter_trees(8)) > SIGNIFICANCE


@pytest.mark.slow
def test_multisets_are_uniform_unless_the_partitions_are_misweighted(monkeypatch):
    every = list(itertools.combinations_with_replacement("abcd", 6))
    text = "M = MSET6('a' + 'b' + 'c' + 'd')"
    assert p_value(objects(jaxsim.boltzmann(text, max_size=6)), every) > SIGNIFICANCE
    walk_odds = automaton.walk_odds
    monkeypatch.setattr(automaton, "walk_odds", lambda graph, w: walk_odds(graph, 0.6 * w))
    assert p_value(objects(jaxsim.boltzmann(text + ";", max_size=6)), every) < SIGNIFICANCE


def test_sequences_products_and_alternatives_that_look_alike():
    model = jaxsim.boltzmann("P = SEQ(Z + Z) * W; W = 'a' * SEQ('b')", min_size=4, max_size=4)
    every = [
        (marks, ("a", ("b",) * (3 - length)))
        for length in range(4)
        for marks in itertools.product([(0, "Z"), (1, "Z")], repeat=length)
    ]
    assert p_value(objects(model, 3000), every) > SIGNIFICANCE


def test_a_buffer_that_is_too_short_rejects_and_never_truncates(monkeypatch):
    monkeypatch.setattr(Grammar, "most_steps", lambda self, size: 32)  # 2n + 1 choices: n <= 15
    model = jaxsim.boltzmann(BINARY, min_size=12, max_size=40, parameter=0.25)
    samples = jaxsim.sample(KEY, model, 1000)
    assert [repr(tree).count("Z") for tree in model.decode(samples)] == samples.states.size.tolist()
    assert samples.states.size.max() == 15
    exact = jaxsim.solve(model.replace(max_size=15))["too_large"].mean
    assert covers(jaxsim.summary(model, samples, confidence=FOUR_SIGMA)["too_large"], exact)


def test_deep_objects_decode_whole():
    model = jaxsim.boltzmann("L = 1 + Z*L", min_size=3000, max_size=4000)
    samples = jaxsim.sample(KEY, model, 20)
    for chain, size in zip(model.decode(samples), samples.states.size.tolist(), strict=True):
        for _ in range(size):
            _, chain = chain
        assert chain is None


@pytest.mark.slow
def test_large_trees_from_the_command_line(command):
    path = CONFIGS / "otter_trees.toml"
    options = "-n", 1000, "--confidence", FOUR_SIGMA, "--json"
    found = json.loads(command("sample", path, *options)[1])["metrics"]
    for name, exact in json.loads(command("solve", path, "--json")[1])["metrics"].items():
        assert found[name]["low"] <= exact["mean"] <= found[name]["high"]


@pytest.mark.slow
def test_a_search_that_is_cut_short_is_marked_and_changes_no_other():
    whole = jaxsim.sample(KEY, OTTER, 300)
    cut = jaxsim.sample(KEY, OTTER, 300, max_horizon=500, throw=False)
    kept = np.asarray(whole.horizon) <= 500
    assert 0 < kept.sum() < 300
    np.testing.assert_array_equal(cut.coalesced, kept)
    np.testing.assert_array_equal(cut.states.code[kept], whole.states.code[kept])
    with pytest.raises(jaxsim.InputError, match="reached max_horizon"):
        OTTER.decode(cut)


@pytest.mark.parametrize(
    ("specification", "options"),
    [("A = Z + Z*A*A", {"min_size": 100}), (BINARY, {"min_size": 90, "parameter": 0.1})],
)
def test_a_hopeless_window_is_refused(specification, options):
    with pytest.raises(jaxsim.InputError, match="widen the window"):
        jaxsim.sample(KEY, jaxsim.boltzmann(specification, max_size=100, **options), 1)


def test_promises():
    assert_depends_on_the_index_alone(OTTER)
    assert_lowers(OTTER)
