import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim
from jaxsim.cftp.kernel import only_lane
from jaxsim.models.chains.walks import Copies
from jaxsim.models.queueing.counts import move_kernels
from jaxsim.models.queueing.counts.packed import Packing
from tests.laws import FOUR_SIGMA, KEY, SIGNIFICANCE, chi_square, covers, kernel_of
from tests.networks import random_queues, reference_law, single_queue

pytestmark = pytest.mark.usefixtures("never_solved")


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_have_the_exact_law(seed):
    queues = random_queues(seed)
    network, (states, law) = jaxsim.open_network(queues), reference_law(queues)
    np.testing.assert_allclose(jaxsim.solve(network).probabilities, law, atol=1e-12)
    assert chi_square(jaxsim.sample(KEY, network, 50_000).states, states, law) > SIGNIFICANCE
    biased = network.replace(arrival_rate=1.1 * network.arrival_rate)
    assert chi_square(jaxsim.sample(KEY, biased, 50_000).states, states, law) < SIGNIFICANCE


def test_every_bound_draws_the_same_samples(monkeypatch):
    network = jaxsim.open_network(random_queues(0))
    narrow = jaxsim.sample(KEY, network, 200).states
    every = jaxsim.sample(KEY, network, 200, method="all-states", stream=2)
    assert np.array_equal(every.states, narrow)
    monkeypatch.setattr(move_kernels, "_PER_WORD", 0)
    assert np.array_equal(jaxsim.sample(KEY, network, 200, lanes=128).states, narrow)
    monkeypatch.setattr(Packing, "fits", False)
    monkeypatch.setattr(move_kernels, "MOST_VISITED", 0)
    assert np.array_equal(jaxsim.sample(KEY, network, 200, lanes=64).states, narrow)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([1, 7, 8, 300, 3000]))
def test_moves_are_monotone_and_the_tuned_kernel_equals_the_plain_one(seed, count, largest):
    network = jaxsim.open_network(random_queues(seed, count, largest))
    layout, random = network.layout, np.random.default_rng(seed)
    wide = random.integers(-layout.highest, 2 * layout.highest + 1, (2, 2000, count))
    lower, upper = np.sort(wide.clip(0, layout.highest), axis=0).astype(np.int32)
    events = random.integers(len(network.event_rates()), size=2000)

    def images(lower, upper, event):
        kernel = kernel_of(network, "monotone")
        if isinstance(pair := kernel.bound, Copies):
            stored = pair.enter(jax.numpy.stack([lower, upper]))
        else:
            stored = pair.storage.encode(lower), pair.storage.encode(upper)
        lane = jax.tree.map(lambda leaf: leaf[..., None], stored)
        tuned = pair.corners(only_lane(kernel.apply_one(lane, kernel.past.prepare(event))))
        return tuned, network.step(lower, event), network.step(upper, event)

    tuned, lower, upper = jax.jit(jax.vmap(images))(lower, upper, events)
    assert np.array_equal(tuned, (lower, upper))
    assert np.all((lower >= 0) & (lower <= upper) & (upper <= layout.highest))


def test_the_published_m_m_2_5_queue():
    """From the tests of the Octave queueing package (qsmmmk)."""
    queue = single_queue(capacity=5, arrival_rate=3, service_rate=2, servers=2)
    exact, drawn = jaxsim.solve(queue), jaxsim.estimate(KEY, queue, 200_000, confidence=FOUR_SIGMA)
    assert exact.probabilities[0] == pytest.approx(0.179334, abs=1e-5)
    for name, figure in {"loss_probability": 0.085113, "queue_length": 2.00595}.items():
        assert exact[name].mean == pytest.approx(figure, abs=1e-5)
        assert covers(drawn[name], figure, 1e-5)


@pytest.mark.parametrize("servers", [10, "inf"])
@pytest.mark.slow
def test_erlang_b(servers):
    queue, figure = single_queue(10, arrival_rate=5, servers=servers), 0.018384570336648136
    exact = jaxsim.solve(queue)
    assert exact["loss_probability"].mean == pytest.approx(figure, abs=1e-12)
    assert exact["response_time"].mean == pytest.approx(1)
    drawn = jaxsim.estimate(KEY, queue, 200_000, confidence=FOUR_SIGMA)
    assert covers(drawn["loss_probability"], figure)


def test_metrics_conserve_customers():
    first = jaxsim.Queue("a", capacity=3, arrival_rate=2, service_rate=1.5, routes={"b": 1})
    second = jaxsim.Queue("b", capacity=2, servers=2, service_rate=0.5)
    losing = {k: v.mean for k, v in jaxsim.solve(jaxsim.open_network([first, second])).items()}
    through, lost = losing["throughput"], losing["loss_probability"]
    assert through == pytest.approx([2 * (1 - lost[0]), through[0] * (1 - lost[1])])
    assert through == pytest.approx(losing["utilisation"] * [1.5, 2 * 0.5])

    blocking = jaxsim.open_network([dataclasses.replace(first, when_full="block"), second])
    figures = {name: estimate.mean for name, estimate in jaxsim.solve(blocking).items()}
    attempts = 1.5 * figures["utilisation"][0]
    assert figures["throughput"] == pytest.approx(
        attempts * (1 - figures["blocking_probability"][0])
    )
    assert figures["loss_probability"][1] == 0


def test_a_loss_that_was_never_seen_still_has_an_interval():
    queue = single_queue(12, arrival_rate=0.2)
    loss = jaxsim.estimate(KEY, queue, 1000)["loss_probability"]
    assert loss.mean == loss.low == 0
    assert loss.high == pytest.approx(1 - 0.025 ** (1 / 1000), rel=1e-4)


def test_rates_may_be_traced_through_the_constructor():
    def rates(probability):
        queue = jaxsim.Queue(
            "a", capacity=1, arrival_rate=2, service_rate=3, routes={"a": probability}
        )
        return jaxsim.open_network([queue]).event_rates()

    assert jax.jit(rates)(0.25).tolist() == rates(0.25).tolist() == [2, 2.25]
    assert jax.jacfwd(rates)(1.0).tolist() == [0, -3]


def test_samples_of_another_model_are_refused():
    samples = jaxsim.sample(KEY, single_queue(12, arrival_rate=2), 100)
    for other in (single_queue(5), jaxsim.open_network(random_queues(0))):
        with pytest.raises(jaxsim.InputError, match="pass their own model"):
            jaxsim.summary(other, samples)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxsim.open_network(jaxsim.Queue("a", service_rate=1)),
        lambda: jaxsim.open_network([jaxsim.Queue("a", service_rate=1, routes=["a"])]),
        lambda: jaxsim.open_network([jaxsim.Queue("a")], [jaxsim.Event("route", 1, to=3)]),
        lambda: single_queue().replace(layout="ring"),
        lambda: jaxsim.monotone_metric(single_queue(), "queue_length"),
        lambda: jaxsim.trajectories(KEY, single_queue(), 1e15),
        lambda: jaxsim.load(None),
    ],
)
def test_arguments_of_the_wrong_kind_are_refused(call):
    with pytest.raises(jaxsim.InputError):
        call()
