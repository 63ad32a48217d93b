import json

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim import InputError, Queue, simulate
from jaxsim.simulation.paths import advance, begin, plan_paths
from jaxsim.simulation.schedule import METHODS
from jaxsim.variates.stream import root_of
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, covers

SQUIRREL = {"max_nodes": 3, "files": 100, "theta": 0.1, "alpha": 1, "integrator": "rk4"}
SQUIRREL |= {"join_rate": 1, "leave_rate": 1, "request_rate": 1}
# Each of `queues` is an M/M/1/4 queue.
LAW = 0.8 ** np.arange(5) / np.sum(0.8 ** np.arange(5))
LENGTH = LAW @ np.arange(5)
RESPONSE = LENGTH / (1 - LAW[0])


def queues(count=2):
    """Queues that never meet, so that each gives an interval of its own."""
    rates = {"capacity": 4, "arrival_rate": 0.8, "service_rate": 1.0}
    return jaxsim.open_network([Queue(f"q{index}", **rates) for index in range(count)])


def chain(leave):
    return jaxsim.markov_chain([[1 - leave, leave], [0.5, 0.5]])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_nominal_95_percent_intervals_cover_93_to_97(method):
    """For a mean and for a ratio. With 2,000 intervals the limits are four standard errors away."""
    # Eight queues are seldom all at the start together, so regeneration takes four.
    count, warm_up = (4, 0) if method == "regeneration" else (8, 512)
    model, options = queues(count), {"method": method, "replications": 16, "warm_up": warm_up}
    results = [
        simulate(key, model, 4096 * count, start=0, **options)
        for key in jax.random.split(KEY, 2000 // count)
    ]
    for name, exact in (("queue_length", LENGTH), ("loss_probability", LAW[4])):
        hits = [(result[name].low <= exact) & (exact <= result[name].high) for result in results]
        assert 0.93 <= np.mean(hits) <= 0.97
    assert sum(bool(result.warnings) for result in results) <= 1


@pytest.mark.slow
def test_perfect_starts_need_no_warm_up_where_an_empty_start_is_biased():
    model = queues()
    options = {"method": "replication", "replications": 1024, "confidence": FOUR_SIGMA}
    perfect = simulate(KEY, model, 10_240, **options)
    assert (perfect.start, perfect.warm_up, perfect.warnings) == ("perfect", 0, ())
    assert covers(perfect["queue_length"], LENGTH) and covers(perfect["response_time"], RESPONSE)
    empty = simulate(KEY, model, 10_240, start="initial", **options)
    assert np.all(empty["queue_length"].mean < perfect["queue_length"].low)
    assert covers(empty["queue_length"], LENGTH)  # since its intervals are withheld
    assert "still drifting" in repr(empty)


@pytest.mark.slow
def test_regeneration_is_unbiased_however_short_the_runs():
    options = {"method": "regeneration", "replications": 1024, "confidence": FOUR_SIGMA}
    result = simulate(KEY, queues(), 2048, **options)
    assert result.start == "perfect" and result.steps > 2048
    assert covers(result["response_time"], RESPONSE)


def test_a_closed_network():
    """Four customers between two queues: the first is the same birth-and-death chain."""
    ring = [
        Queue("a", service_rate=1, routes={"b": 1}),
        Queue("b", service_rate=0.8, routes={"a": 1}),
    ]
    model = jaxsim.closed_network(ring, customers=4)
    result = simulate(KEY, model, start=[1, 3], confidence=FOUR_SIGMA)
    assert covers(result["queue_length"], np.array([LENGTH, 4 - LENGTH]))
    with pytest.raises(InputError, match="place every customer"):
        simulate(KEY, model, start=0)


def test_a_state_never_seen_keeps_a_positive_upper_limit():
    rare = simulate(KEY, chain(1e-9), 20_000, start=0)["probability"]
    assert rare.mean[1] == 0 and 2e-9 < rare.high[1] < 0.2
    assert covers(
        simulate(KEY, chain(0.25), start=0, confidence=FOUR_SIGMA)["probability"], [2 / 3, 1 / 3]
    )


def test_batches_too_short_for_the_chain_are_reported():
    walk = jaxsim.event_model(
        lambda x, e: (x + 2 * e - 1).clip(0, 500), [1, 1], lowest=0, highest=500
    )
    assert "correlated" in simulate(KEY, walk, 20_000, start=250).warnings[0]


@pytest.mark.slow
def test_a_state_that_does_not_recur_is_refused():
    with pytest.raises(InputError, match="did not regenerate"):
        simulate(
            KEY,
            queues().replace(arrival_rate=np.zeros(2)),
            2048,
            method="regeneration",
            start=4,
            replications=1024,
        )


@pytest.mark.parametrize("method", ["replication", "regeneration"])
def test_squirrel_gives_time_averages_not_those_at_jumps(method):
    model = jaxsim.load(CONFIGS / "squirrel.toml", SQUIRREL)
    start = {"nodes": 0, "fluid": 0}
    result = simulate(KEY, model, 200_000, method=method, start=start, confidence=FOUR_SIGMA)
    exact = jaxsim.solve(model)
    assert all(covers(result[name], exact[name].mean) for name in exact)
    assert result["fluid"].high - result["fluid"].low < 0.1  # just after a jump the mean is 1.116


def test_a_fluid_buffer_has_its_closed_form_mean():
    """One source at rates 1 and 2 that fills at 1 and drains at 1: P(level > x) = 2/3 exp(-x)."""
    settings = {"sources": 1, "on_rate": 1, "off_rate": 2, "peak_rate": 2, "drain_rate": 1}
    model = jaxsim.load(CONFIGS / "fluid_buffer.toml", settings | {"capacity": 40})
    assert covers(simulate(KEY, model, start="initial", confidence=FOUR_SIGMA)["fluid"], 2 / 3)


def test_a_trajectory_depends_on_its_index_alone_and_lowers():
    def run(model, indices, edges, block):
        plan, states = plan_paths(model), np.zeros((len(indices), 2), np.int32)
        paths = begin(root_of(KEY), model, plan, indices, states)
        sums = advance(model, plan, paths, edges, block=block)[1]
        return sums.metrics["queue_length"][0].sum(axis=0)

    arguments = queues(), np.uint32([7]), np.int32([0, 100]), 64
    three = run(queues(), np.uint32([5, 6, 7]), np.int32([0, 3, 70, 100]), 8)
    assert np.array_equal(run(*arguments)[0], three[2]) and np.any(three[0] != three[1])
    jax.export.export(jax.jit(run, static_argnums=3), platforms=["cuda", "tpu"])(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ergodik"}, "did you mean 'ergodic'"),
        ({"start": "prefect"}, "did you mean 'perfect'"),
        ({"start": [5, 0]}, r"start\[0\] is 5"),
        ({"start": [1, 2, 3]}, "start holds 3 numbers"),
        ({"start": [0.5, 0]}, r"start\[0\] is 0.5"),
        ({"steps": 10}, "steps is 10"),
        ({"steps": 2**38, "method": "replication"}, "steps is 274877906944"),
        ({"replications": 1}, "replications is 1"),
        ({"method": "regeneration", "warm_up": 5}, "warm_up has no use"),
        ({"model": jaxsim.discrete([1, 2])}, "no trajectory to simulate"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(KEY, **{"model": queues()} | options)


def test_the_command(command):
    path, flags = CONFIGS / "weather.toml", ["--json", "--confidence", FOUR_SIGMA]
    code, output, _ = command("simulate", path, "--method", "regeneration", "--start", 1, *flags)
    result = json.loads(output)
    assert code == 0 and result["start"] == "given" and result["steps"] >= 1_000_000
    law = jaxsim.Estimate(**{k: np.array(v) for k, v in result["metrics"]["probability"].items()})
    assert covers(law, jaxsim.solve(jaxsim.load(path)).probabilities)
    code, _, error = command("simulate", path, "--start", "3")
    assert code == 2 and "start is 3" in error
