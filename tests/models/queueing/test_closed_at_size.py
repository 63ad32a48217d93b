"""Zones, stopped states, and the product form under capacities and with many customers."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from tests import reference
from tests.laws import FOUR_SIGMA, KEY, SIGNIFICANCE, WORKLOADS, chi_square, covers, kernel_of
from tests.reference.random_files import closed_file, load

slow = pytest.mark.slow


def blocking_file(seed, routes, servers=(1,)):
    """`routes` gives each queue's, by position, from the number of queues."""
    rng = random.Random(seed)
    count = rng.choice([3, 4])
    queues = [
        {
            "name": f"q{at}",
            "capacity": rng.choice([1, 2, 3, 4]),
            "servers": rng.choice(servers),
            "service_rate": rng.choice([0.5, 1.0, 1.7]),
            "routes": {f"q{to % count}": chance for to, chance in routes(at, count).items()},
        }
        for at in range(count)
    ]
    rooms = [queue["capacity"] for queue in queues]
    customers = rng.randint(min(rooms) + 1, sum(rooms) - 1)
    return {"kind": "closed_network", "customers": customers, "queue": queues}


def ring(seed):
    return blocking_file(seed, lambda at, count: {at + 1: 1.0})


def hops(seed):
    return blocking_file(seed, lambda at, count: {at + 1: 0.7, at + 2: 0.3}, (1, 2, "inf"))


def star(seed):
    def routes(at, count):
        return {0: 1.0} if at else {1: 0.25, 2: 0.75} if count == 3 else {1: 0.2, 2: 0.3, 3: 0.5}

    return blocking_file(seed, routes, (1, 2, "inf"))


def syncs(seed):
    """With room to spare, which a random file may lack."""
    table = closed_file(2 + 3 * seed)
    for queue in table["queue"]:
        queue["capacity"] = queue.get("capacity", 3) + 1
    return table


def cases(method, make):
    return [pytest.param(method, make, seed, marks=[slow] * (seed > 0)) for seed in range(3)]


@pytest.mark.parametrize(
    ("method", "make", "seed"),
    cases("zones", hops) + cases("stopped-states", ring) + cases("product-form", star),
)
def test_the_law_is_that_of_the_plain_chain_and_a_biased_one_is_not(method, make, seed, tmp_path):
    model, expected = load(make(seed), tmp_path), reference.solve(make(seed))

    def p_value(model):
        drawn = jaxsim.sample(KEY, model, 20_000, method=method).states
        return chi_square(drawn, expected.states, expected.probabilities)

    assert p_value(model) > SIGNIFICANCE
    assert p_value(model.with_value("q0.service_rate", 1.3 * model.service_rate[0])) < SIGNIFICANCE


@pytest.mark.parametrize("make", [hops, pytest.param(syncs, marks=slow)])
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)])
def test_a_zone_encloses_every_state(make, seed, tmp_path):
    table = make(seed)
    model = load(table | ({"sync": table["sync"][:1]} if "sync" in table else {}), tmp_path)
    zone, order = kernel_of(model, "zones").bound, model.state_space().order

    def step(carry, event):
        states = jax.vmap(model.step, (0, None))(carry[0], event)
        return ((states, zone.step(carry[1], event[None])),) * 2

    events = jax.random.randint(KEY, (300,), 0, len(model.drawn_rates()))
    start = jnp.asarray(model.states()), zone.widest(None)[..., None]
    states, zones = map(np.asarray, jax.lax.scan(step, start, events)[1])
    sums = np.pad(states[..., order].cumsum(axis=-1), [(0, 0), (0, 0), (1, 0)])
    most = (sums[..., None, :] - sums[..., :, None]).max(axis=1)
    assert np.all(most <= zones[..., 0])
    assert np.any(most < np.asarray(start[1])[..., 0]) and np.any(zones[-1] < start[1])


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow)])
def test_every_bound_draws_the_same_samples(seed, tmp_path):
    model = load(ring(seed), tmp_path)
    first, *others = (
        jaxsim.sample(KEY, model, 20_000, method=method).states
        for method in ("stopped-states", "zones", "diagram", "all-states")
    )
    assert all(np.array_equal(first, other) for other in others)


def large_ring(steps):
    def queue(at):
        routes = {f"q{(at + step) % 20}": 1 / len(steps) for step in steps}
        return Queue(f"q{at}", capacity=10, service_rate=1, routes=routes)

    return jaxsim.closed_network(list(map(queue, range(20))), 100)


def test_the_default_suits_the_routing():
    found = [jaxsim.check(large_ring(steps)).method for steps in ([1], [1, 3], [1, -1])]
    assert found == ["stopped-states", "zones", "product-form"]
    assert jaxsim.check(jaxsim.load(WORKLOADS / "closed_users.toml")).method == "product-form"


@slow
def test_a_gradient_that_would_break_reversibility_is_still_right(tmp_path):
    table = blocking_file(0, lambda at, count: {at + 1: 0.5, at - 1: 0.5})
    model = load(table, tmp_path)
    assert jaxsim.check(model).method == "product-form"
    shift = np.eye(len(model.route_probability))[0] - np.eye(len(model.route_probability))[1]

    def build(change):
        return model.replace(route_probability=model.route_probability + change * shift)

    def exact(change):
        table["queue"][0]["routes"] = dict(
            zip(table["queue"][0]["routes"], [0.5 + change, 0.5 - change], strict=True)
        )
        return reference.solve(table).metrics["queue_length"]

    options = {"exact": False, "confidence": FOUR_SIGMA}
    found = jaxsim.sweep(KEY, build, "bias", [0.0], "queue_length", 40_000, **options).gradient
    right = (exact(1e-4) - exact(-1e-4)) / 2e-4
    assert covers(found, right, slack=1e-6) and not covers(found, 0 * right)


@slow
def test_two_classes_of_a_hundred_agree_with_mean_value_analysis():
    model = jaxsim.load(WORKLOADS / "two_classes_200.toml")
    lengths = np.array([0.27850, 0.55584, 0.73188, 86.13316, 83.24413, 29.05650])
    np.testing.assert_allclose(jaxsim.solve(model)["queue_length"].mean, lengths, atol=1e-5)
    found = jaxsim.estimate(KEY, model, 20_000, confidence=FOUR_SIGMA)["queue_length"]
    assert covers(found, lengths) and not covers(found, 1.05 * lengths)


@pytest.mark.slow
def test_a_hundred_thousand_customers():
    """With so many, the thinkers are Poisson and the server is never idle."""
    queues = [
        Queue("think", servers="inf", service_rate=1e-3, routes={"cpu": 1}),
        Queue("cpu", service_rate=90, routes={"disk": 1}),
        Queue("disk", service_rate=180, routes={"think": 1}),
    ]
    model, lengths = jaxsim.closed_network(queues, 100_000), np.array([90_000, 9_999, 1])
    np.testing.assert_allclose(jaxsim.solve(model)["queue_length"].mean, lengths, rtol=1e-6)
    found = jaxsim.estimate(KEY, model, 10_000, confidence=FOUR_SIGMA)["queue_length"]
    assert covers(found, lengths) and not covers(found, 1.001 * lengths)
