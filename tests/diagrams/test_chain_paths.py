import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

import jaxsim

matrices = st.lists(st.sampled_from([0, 0, 0.01, 1, 2, 300]), min_size=16, max_size=16).map(
    lambda weights: np.reshape(weights, (4, 4)) + np.diag([1, 0.5, 2, 1])
)


def first_passages(rates, steps):
    jumps = rates / rates.sum(1, keepdims=True)
    middles = (m for n in range(steps) for m in itertools.product(range(3), repeat=n))
    paths = {
        (0, *m, 3): math.prod(jumps[a] for a in itertools.pairwise((0, *m, 3))) for m in middles
    }
    return {path: chance for path, chance in paths.items() if chance}


@given(matrices)
def test_the_unpruned_diagram_holds_exactly_the_first_passages(rates):
    diagram, wanted = jaxsim.path_diagram(rates, 0, 3, 4), first_passages(rates, 4)
    assert dict(diagram.paths()) == pytest.approx(wanted)
    assert diagram.count() == len(wanted)
    law = np.bincount([len(path) - 1 for path in wanted], list(wanted.values()), 5) if wanted else 0
    np.testing.assert_allclose(diagram.step_bounds(), np.cumsum(law) + np.zeros((2, 5)))
    path, chance = diagram.likeliest() or (None, 0)
    assert chance == pytest.approx(max(wanted.values(), default=0))
    assert chance == pytest.approx(wanted.get(path, 0))


@given(matrices, st.integers(1, 3), st.integers(1, 3))
def test_pruning_keeps_its_limits_and_its_bounds_enclose_the_law(rates, successors, nodes):
    pruned = jaxsim.path_diagram(rates, 0, 3, 30, successors=successors, nodes=nodes)
    assert pruned.hit.sum() + pruned.lost.sum() + pruned.running == pytest.approx(1)
    assert max(len(layer.states) for layer in pruned.layers) <= nodes
    assert max(np.diff(layer.arcs.indptr).max() for layer in pruned.layers) <= successors
    (low, high), exact = pruned.step_bounds(), np.cumsum(jaxsim.path_diagram(rates, 0, 3, 30).hit)
    assert np.all((low <= exact + 1e-12) & (exact <= high + 1e-12))
    times, generator = [0.01, 1, 50], (rates - np.diag(rates.sum(1)))[:3, :3]
    exact = np.array([1 - linalg.expm(time * generator)[0].sum() for time in times])
    low, high = pruned.time_bounds(times)
    assert np.all((low <= exact + 1e-10) & (exact <= high + 1e-10))


def test_a_sharply_peaked_law_in_time():
    times = np.array([1, 900, 980, 1000, 1050, 1300, 2500, 1e4, 1e6])
    bounds = jaxsim.path_diagram(lambda n: {n + 1: 1}, 0, 1000, 1000).time_bounds(times)
    np.testing.assert_allclose(bounds, [stats.gamma.cdf(times, 1000)] * 2, atol=1.5e-8, rtol=0)


def test_models_matrices_and_functions_agree():
    queue = jaxsim.open_network([jaxsim.Queue("q", capacity=3, arrival_rate=1, service_rate=2)])
    rates = np.array([[2, 1, 0, 0], [2, 0, 1, 0], [0, 2, 0, 1], [0, 0, 2, 1]])
    wanted = jaxsim.path_diagram(lambda n: {n + 1: 1, max(n - 1, 0): 2}, 0, 3, 12).hit
    for chain in (queue, sparse.csr_array(rates), jaxsim.markov_chain(rates / 3)):
        np.testing.assert_allclose(jaxsim.path_diagram(chain, 0, 3, 12).hit, wanted)


def test_a_start_at_the_target_and_a_dead_end():
    there = jaxsim.path_diagram(lambda state: {}, "a", "a", 2)
    assert (there.hit.tolist(), there.likeliest()) == ([1, 0, 0], (("a",), 1))
    stuck = jaxsim.path_diagram(lambda state: {}, "a", "b", 2)
    assert (stuck.running, stuck.count(), stuck.likeliest()) == (1, 0, None)


@pytest.mark.parametrize(
    ("chain", "start", "message"),
    [
        (np.ones((2, 3)), 0, "square matrix"),
        (np.ones((2, 2)), 2, "start is 2"),
        (-np.ones((2, 2)), 0, "finite weights"),
        (lambda state: [1], 0, "successor: weight"),
        (lambda state: {}, [0], "start is"),
        (jaxsim.markov_chain(np.eye(2)), 5, "start is 5; use a state"),
        (lambda n: dict.fromkeys(range(2, 600_000), 1), 0, "lower steps, successors or nodes"),
    ],
)
def test_refusals(chain, start, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.path_diagram(chain, start, 1, 3)
