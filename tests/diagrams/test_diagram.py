import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsim import Diagram, InputError
from tests.laws import KEY, SIGNIFICANCE, chi_square


def add(layer, total, value):
    return total + value


CAPACITIES = (2, 1, 3, 1, 2)
SLIDES = Diagram.complete([range(c + 1) for c in CAPACITIES], add, 0, 3)
STATES = [s for s in itertools.product(*(range(c + 1) for c in CAPACITIES)) if sum(s) == 3]


def listed(diagram, limit=None):
    return [tuple(state.tolist()) for state in diagram.states(limit)]


def test_the_complete_diagram_holds_every_state_in_order():
    assert listed(SLIDES) == STATES and SLIDES.count() == len(STATES)


def test_paths_that_cross_make_new_states():
    crossed = SLIDES.of_states([(0, 0, 2, 0, 1), (1, 0, 1, 1, 0)])
    assert listed(crossed) == [(0, 0, 2, 0, 1), (0, 0, 2, 1, 0), (1, 0, 1, 0, 1), (1, 0, 1, 1, 0)]
    assert len(crossed.plot().collections[1].get_segments()) == 10


@given(st.sets(st.sampled_from(STATES)))
def test_states_and_diagrams_form_a_galois_connection(states):
    diagram = SLIDES.of_states(states)
    assert states <= set(listed(diagram)) and diagram.count() == len(listed(diagram))
    assert np.array_equal(SLIDES.of_states(listed(diagram)).arcs, diagram.arcs)


def test_huge_diagrams_are_counted_exactly_and_listed_lazily():
    diagram = Diagram.complete([range(101)] * 60, add, 0, 100, limit=100)
    assert diagram.count() == math.comb(159, 59)
    assert listed(diagram, 2) == [(0,) * 59 + (100,), (0,) * 58 + (1, 99)]
    assert diagram.log_constant() == pytest.approx(math.log(math.comb(159, 59)), rel=1e-6)


def test_totals_may_be_vectors_and_may_fall():
    steps = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    assert Diagram.complete([steps] * 8, add, (0, 0), (0, 0)).count() == math.comb(8, 4) ** 2


def test_weighted_draws_and_the_gradient_of_the_constant():
    logs = np.random.default_rng(0).normal(size=(5, 4)) + 500 * np.arange(4) / 100
    logs[2, 1] = -np.inf
    weights = np.exp(logs[np.arange(5), STATES].sum(axis=1))
    drawn = jax.jit(lambda logs: SLIDES.sample(KEY, 30_000, logs))(logs)
    assert chi_square(drawn, STATES, weights) > SIGNIFICANCE
    assert chi_square(drawn, STATES, weights**1.1) < SIGNIFICANCE
    constant, marginals = jax.value_and_grad(SLIDES.log_constant)(jnp.asarray(logs))
    wanted = np.tensordot(weights / weights.sum(), np.eye(4)[np.array(STATES)], 1)
    assert constant == pytest.approx(np.log(weights.sum()), rel=1e-6)
    np.testing.assert_allclose(marginals, wanted, atol=1e-5)


def test_a_sub_diagram_is_sampled_uniformly():
    part = SLIDES.of_states(STATES[::5])
    assert chi_square(part.sample(KEY, 30_000), listed(part), np.ones(part.count())) > SIGNIFICANCE


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Diagram.complete([[0, 1]], add, 0, 5), "would be empty"),
        (lambda: Diagram.complete([range(10**4)] * 3, add, 0, 5), "arcs; make"),
        (lambda: SLIDES.of_states([(3, 0, 0, 0, 0)]), "not in the complete diagram"),
        (lambda: SLIDES.log_constant([[0.0]]), "one number for each value"),
        (lambda: SLIDES.of_states([]).sample(KEY, 30_000), "no state has a positive weight"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
