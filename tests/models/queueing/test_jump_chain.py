"""Open networks under the jump chain of their unbounded unbounded network."""

import random

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxsim
from jaxsim import Event, Queue
from tests import reference
from tests.laws import FOUR_SIGMA, KEY, SIGNIFICANCE, WORKLOADS, chi_square, covers
from tests.promises import assert_depends_on_the_index_alone
from tests.reference.random_files import load, open_routes

slow = pytest.mark.slow


def stable_file(seed):
    """Capacities that bind, on a network that would be stable without them."""
    rng, queues, events = random.Random(seed), [], []
    names = list("abc"[: 1 + seed % 3])
    for name in names:
        queue = {"name": name, "capacity": rng.choice([1, 2, 3]), "arrival_rate": 0.5}
        queue |= {"servers": rng.choice([1, 2, "inf"]), "service_rate": rng.choice([4.0, 40.0])}
        routes = {to: chance / 2 for to, chance in open_routes(rng, names).items()}
        if (extra := rng.choice(["none", "abandon", "listed"])) == "abandon":
            events.append({"type": "abandon", "origin": name, "rate": 3.0})
        elif extra == "listed":
            events.append({"type": "route", "origin": name, "rate": [0.0, 2.0, 2.5]})
        queues.append(queue | {"routes": routes})
    return {"kind": "open_network", "queue": queues, "event": events}


def p_value(model, expected, n=40_000):
    drawn = jaxsim.sample(KEY, model, n, method="jump-chain").states
    return chi_square(drawn, expected.states, expected.probabilities)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=slow) for seed in (0, 2, 4, 5, 8))])
def test_it_has_the_law_of_the_plain_chain_and_a_biased_one_has_not(seed, tmp_path):
    model, expected = load(stable_file(seed), tmp_path), reference.solve(stable_file(seed))
    assert p_value(model, expected) > SIGNIFICANCE
    assert p_value(model.replace(arrival_rate=1.2 * model.arrival_rate), expected) < SIGNIFICANCE


@slow
@pytest.mark.parametrize("seed", [1, 5])
def test_gradients_cover_the_exact_ones(seed, tmp_path):
    table = stable_file(seed)
    right = reference.gradient(table, ("queue", 0, "service_rate"), "queue_length")
    given = "a.service_rate", [table["queue"][0]["service_rate"]], "queue_length", 40_000
    options = {"method": "jump-chain", "confidence": FOUR_SIGMA}
    found = jaxsim.sweep(KEY, load(table, tmp_path), *given, **options).gradient
    assert covers(found, right) and not covers(found, 1.5 * right)


@pytest.mark.parametrize(
    ("servers", "events", "departures"),
    [
        ("inf", [], lambda n: n),
        (3, [Event("abandon", origin="q", rate=0.5)], lambda n: (n + np.minimum(n, 3)) / 2),
        (1, [Event("route", origin="q", rate=[1.0, 3.0, 5.0])], lambda n: np.minimum(2 * n, 6)),
    ],
    ids=["infinite servers", "abandonment", "listed rates"],
)
def test_a_birth_and_death_queue_needs_no_capacity(servers, events, departures):
    model = jaxsim.open_network(
        [Queue("q", servers=servers, arrival_rate=4, service_rate=1)], events
    )
    lengths = np.arange(200)
    law = special.softmax(np.append(0, np.cumsum(np.log(4 / departures(lengths[1:])))))
    samples = jaxsim.sample(KEY, model, 20_000)
    assert not samples.horizon.any()
    assert chi_square(samples.states, lengths, law) > SIGNIFICANCE
    assert chi_square(samples.states, lengths, law * 1.05**lengths) < SIGNIFICANCE
    assert jaxsim.solve(model)["queue_length"].mean == pytest.approx(law @ lengths)


@pytest.mark.slow
def test_its_work_depends_on_neither_the_capacities_nor_the_spread_of_rates():
    def horizon(changes):
        model = jaxsim.load(WORKLOADS / "three_tier.toml", changes)
        assert jaxsim.check(model).method == "jump-chain"
        samples = jaxsim.sample(KEY, model, 2000)
        # No queue before it is ever full, and it hardly ever has a customer waiting.
        busy = 5000 / model.service_rate[2]
        assert abs(samples.states[:, 2].mean() - busy) < 4 * np.sqrt(busy / 2000)
        return samples.horizon.mean()

    assert horizon({"*.capacity": 10_000, "cache.service_rate": 5e6}) < 1.5 * horizon({})


@slow
def test_a_sample_depends_on_its_index_alone(tmp_path):
    assert_depends_on_the_index_alone(load(stable_file(1), tmp_path), method="jump-chain")


@slow
def test_forty_queues_with_far_apart_rates():
    def queue(at):
        rates = {"arrival_rate": 0.8 * (at == 0), "service_rate": 1000 if at == 3 else 1}
        routes = {f"q{at + 1}": 1} if at < 39 else {}
        return Queue(f"q{at}", capacity=500, servers=8, routes=routes, **rates)

    model = jaxsim.open_network(list(map(queue, range(40))))
    totals = np.asarray(jaxsim.sample(KEY, model, 512).states).sum(axis=1)
    counts = np.arange(100)
    assert chi_square(totals, counts, stats.poisson.pmf(counts, 0.8 * 39.001)) > SIGNIFICANCE


@pytest.mark.slow
def test_traced_nonsense_is_not_sampled(tmp_path):
    model = load(stable_file(1) | {"event": []}, tmp_path)

    @jax.jit
    def coalesced(scale):
        changed = model.replace(service_rate=scale * model.service_rate)
        return jaxsim.sample(KEY, changed, 8, method="jump-chain", throw=False).coalesced

    assert coalesced(1.0).all() and not coalesced(-1.0).any()
