"""Trajectories that merge, against a set kept in Python and against following every state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim
from jaxsim import Queue
from jaxsim.cftp.merging import Merging
from jaxsim.models.chains import tabulated
from tests.laws import FOUR_SIGMA, KEY, SIGNIFICANCE, assert_lowers, chi_square, covers


@pytest.mark.parametrize("size", [1, 7, 600])
def test_the_rows_are_the_image_of_every_state_once_each(size):
    bound = Merging(lambda row, successors: successors[row], size, abs)
    apply = jax.jit(bound.apply)

    @settings(derandomize=True, deadline=None, max_examples=20)
    @given(st.integers(0, 1000))
    def holds(seed):
        random, sets = np.random.default_rng(seed), [np.arange(size)] * 3
        bounds = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3, -1), bound.widest(None))
        for _ in range(4):
            maps = random.integers(random.integers(size, size=(3, 1)) + 1, size=(2, 3, size))
            bounds = jax.device_get(apply(bounds, np.int32(maps)))
            for lane, (first, second) in enumerate(maps.swapaxes(0, 1)):
                sets[lane] = np.unique(second[first[sets[lane]]])
                assert sorted(bounds.rows[: bounds.size[lane], lane]) == list(sets[lane])

    holds()


def ring(size):
    step = np.roll(np.eye(size), 1, axis=1) * np.linspace(0.3, 0.9, size)[:, None]
    return jaxsim.markov_chain(step + (1 - step.sum(axis=1, keepdims=True)) * np.eye(size)[0])


@pytest.mark.slow
def test_merging_changes_no_sample(monkeypatch):
    merged = jaxsim.sample(KEY, ring(40), 500, method="all-states").states
    monkeypatch.setattr(tabulated, "_FEW_ROWS", 40)
    jax.clear_caches()
    np.testing.assert_array_equal(
        jaxsim.sample(KEY, ring(40), 500, method="all-states").states, merged
    )
    law = np.cumprod([1, *np.linspace(0.3, 0.9, 40)[:-1]])
    assert chi_square(merged, np.arange(40), law) > SIGNIFICANCE
    assert chi_square(merged, np.arange(40), law * 2.0 ** np.arange(40)) < SIGNIFICANCE


@pytest.mark.slow
def test_closed_classes_with_thousands_of_states_couple():
    law = {"law": "erlang", "mean": 1, "phases": 2}
    cpu = {"discipline": "priority-nonpreemptive", "servers": 2, "when_full": "hold"}
    queues = [
        Queue("cpu", service=law, routes={"disk": 0.6, "net": 0.4}, **cpu),
        Queue("disk", capacity=4, service=law, routes=["cpu"]),
        Queue("net", service_rate={"a": 1, "b": 0.5}, routes=["cpu"]),
    ]
    model = jaxsim.closed_network(queues, {"a": 5, "b": 4})
    assert model.state_count() > 4096
    found = jaxsim.estimate(KEY, model, 500, method="all-states", confidence=FOUR_SIGMA)
    exact = jaxsim.solve(model)["class_queue_length"].mean
    assert covers(found["class_queue_length"], exact)
    assert not covers(found["class_queue_length"], 1.3 * exact)


@pytest.mark.slow
def test_it_lowers_for_accelerators():
    assert_lowers(ring(300), method="all-states")
