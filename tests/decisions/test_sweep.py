"""Grids, several metrics and differences, against formulas."""

import csv
import json

import jax
import numpy as np
import pytest

import jaxsim
from tests.laws import CONFIGS, FOUR_SIGMA

KEY = jax.random.key(0)
DESK = """kind = "open_network"
queue = [{ name = "q", capacity = 4, arrival_rate = 1, service_rate = 1 }]
"""
DESK_AND_ROOM = """kind = "open_network"
[[queue]]
name = "q"
servers = 2
arrival_rate = 1
service = { law = "lognormal", mean = 1, scv = 2 }
routes = { room = 0 }
[[queue]]
name = "room"
servers = 20
service_rate = 0.5
"""


def desk(arrivals=1.0, service=1.0, capacity=4):
    queue = jaxsim.Queue("q", capacity=capacity, arrival_rate=arrivals, service_rate=service)
    return jaxsim.open_network([queue])


def length_and_slopes(arrivals, service, capacity=4):
    """Of M/M/1/K. The derivative of the mean in the logarithm of the load is the variance."""
    counts = np.arange(capacity + 1)
    law = np.asarray(arrivals / service)[..., None] ** counts
    law /= law.sum(-1, keepdims=True)
    mean = law @ counts
    variance = law @ counts**2 - mean**2
    return mean, variance / arrivals, -variance / service


def covers(estimate, truth):
    return np.all((estimate.low <= truth) & (truth <= estimate.high))


def test_an_exact_grid_has_each_derivative_on_its_axes():
    axes = {"service": [1, 2, 4], "arrivals": [0.5, 3]}
    grid = jaxsim.sweep(KEY, desk, axes, metric="queue_length.q")
    service, arrivals = np.meshgrid(*grid.points.values(), indexing="ij")
    found = grid.value, grid.gradient["arrivals"], grid.gradient["service"]
    truth = length_and_slopes(arrivals, service)
    assert grid.exact and np.allclose([each.mean for each in found], truth, rtol=1e-5)


@pytest.mark.slow
def test_a_sampled_grid_compiles_once_and_shares_its_samples(compiled):
    axes = {"q.arrival_rate": [0.5, 1.5], "q.service_rate": [0.8, 1.1, 2]}
    metrics = {"named": "queue_length.q", "doubled": lambda state: 2 * state[0]}
    options = {"n": 3001, "method": "monotone", "confidence": FOUR_SIGMA}
    named, doubled = jaxsim.sweep(KEY, desk(), axes, metric=metrics, **options).values()
    assert compiled.count("jit(draw_rows)") == 1
    truth = length_and_slopes(*np.meshgrid(*axes.values(), indexing="ij"))
    for estimate, figures in zip((named.value, *named.gradient.values()), truth, strict=True):
        assert covers(estimate, figures) and not covers(estimate, 1.3 * figures)
    assert np.allclose(doubled.value.mean, 2 * named.value.mean)


@pytest.mark.parametrize(
    ("model", "size", "rate"),
    [
        (desk(), "q.capacity", "q.service_rate"),
        (lambda size, rate: desk(service=rate, capacity=int(size)), "size", "rate"),
    ],
)
def test_a_rate_keeps_its_gradient_beside_a_size(model, size, rate):
    grid = jaxsim.sweep(KEY, model, {size: [3, 4], rate: [2]}, metric="queue_length.q")
    truth = [[length_and_slopes(1, 2, capacity)[2]] for capacity in (3, 4)]
    assert list(grid.gradient) == [rate] and np.allclose(grid.gradient[rate].mean, truth)


@pytest.mark.slow
def test_a_route_that_is_a_leaf_only_when_traced_joins_a_rate(x64):
    def line(share, rate):
        service = {"law": "erlang", "mean": 1, "phases": 2}
        first = jaxsim.Queue(
            "a", capacity=2, arrival_rate=rate, service=service, routes={"b": share}
        )
        return jaxsim.open_network([first, jaxsim.Queue("b", capacity=1, service_rate=1)])

    def length(share, rate):
        return jaxsim.solve(line(share, rate))["queue_length.b"].mean

    grid = jaxsim.sweep(KEY, line, {"rate": [0.8], "share": [0.5]}, metric="queue_length.b")
    by_rate = (length(0.5, 0.8001) - length(0.5, 0.7999)) / 0.0002
    by_share = (length(0.5001, 0.8) - length(0.4999, 0.8)) / 0.0002
    assert [each.mean.item() for each in grid.gradient.values()] == pytest.approx(
        [by_rate, by_share]
    )


@pytest.mark.parametrize(
    ("arguments", "metric", "message"),
    [
        (({},), "throughput", "mapping from names"),
        (({"service": []},), "throughput", "service must be a list"),
        (({"speed": [1]},), "throughput", "as keywords"),
        (({"service": [1]}, "throughput"), None, "by keyword"),
        (({"service": range(200), "arrivals": range(51)},), "throughput", "10,200 points"),
        (({"service": [1, -1], "arrivals": [2]},), "throughput", "service = -1, arrivals = 2"),
        (({"capacity": [3]},), "throughput", "gradient=False"),
        (("service",), "throughput", "points is missing"),
        (({"service": [1]},), [], "metric is"),
        (({"service": [1]},), [lambda x: x, lambda x: x], "one name twice"),
    ],
)
def test_bad_grids_are_refused(arguments, metric, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.sweep(KEY, desk, *arguments, metric=metric)


def test_the_command_pairs_each_key_with_its_own_range(command, tmp_path):
    (file := tmp_path / "desk.toml").write_text(DESK)
    flags = """--param q.arrival_rate --log 1 4 --points 3 --param q.capacity --linear 4 4
        --points 1 --param q.service_rate --log=0.5 8 --points 5 --json
        --metric queue_length.q --metric throughput --csv"""
    found = json.loads(command("sweep", file, *flags.split(), tmp_path / "a.csv")[1])
    arrivals, _, service = np.meshgrid([1, 2, 4], [4], [0.5, 1, 2, 4, 8], indexing="ij")
    length, _, slope = length_and_slopes(arrivals, service)
    assert found["parameter"] == list(found["points"]) and found["difference"] is None
    assert np.allclose(found["metrics"]["queue_length.q"]["mean"], length)
    assert np.allclose(found["gradients"]["queue_length.q"]["q.service_rate"]["mean"], slope, 1e-4)
    with (tmp_path / "a.csv").open() as table:
        assert [row["metric"] for row in csv.DictReader(table)].count("throughput") == 15


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--param a --param b --log 1 2", "2 keys, with 1 range"),
        ("--param a --param a --log 1 2 --log 1 2", "twice"),
        ("--param a --param b --log x 2 --log 1 2", "two numbers"),
        ("--param a --log 1 2 --points 2 --points 3", "--points once"),
        ("--param a --log 1 2 --out a.txt", "run folder"),
        ("--param a --param b --param c --log 1 2 --log 1 2 --log 1 2 --plot a.png", "one or two"),
    ],
)
def test_the_command_refuses_flags_that_do_not_pair(command, flags, message):
    code, _, error = command("sweep", CONFIGS / "squirrel.toml", "--metric", "m", *flags.split())
    assert code == 2 and message in error


def pollaczek_khinchine_slope(load, scv=2):
    return 1 + (1 + scv) * load * (2 - load) / (2 * (1 - load) ** 2)


@pytest.mark.slow
def test_differences_cover_the_derivative_of_a_formula(x64):
    service = {"law": "lognormal", "mean": 1, "scv": 2}
    model = jaxsim.open_network([jaxsim.Queue("q", arrival_rate=0.5, service=service)])
    given = "q.arrival_rate", [0.5], "queue_length.q", 100
    curves = [jaxsim.sweep(jax.random.key(seed), model, *given, exact=False) for seed in range(24)]
    mean, low, high = np.transpose([np.ravel(jax.tree.leaves(each.gradient)) for each in curves])
    truth, spread = pollaczek_khinchine_slope(0.5), mean.std(ddof=1)
    assert abs(mean.mean() - truth) < 4 * spread / np.sqrt(24) < 0.03 * truth
    assert np.sum((low < truth) & (truth < high)) >= 18  # fewer has a chance of 0.0001
    # The spread of 24 figures is known to 15%.
    assert spread == pytest.approx(np.mean(high - low) / 4, rel=0.6)
    curve = curves[0]
    assert "difference" in curve.basis and not curve.exact
    assert curve.table().header[-1].endswith("(difference)")
    assert curve.plot().axes[1].get_ylabel().endswith("(difference)")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no customer can reach")
def test_a_difference_at_an_edge_is_one_sided(command, tmp_path):
    (file := tmp_path / "two.toml").write_text(DESK_AND_ROOM)
    flags = "--param q.routes.room --linear 0 0 --points 1 --metric queue_length -n 100 --json"
    found = json.loads(command("sweep", file, *flags.split(), "--confidence", FOUR_SIGMA)[1])
    slope = jaxsim.Estimate(*map(np.ravel, found["gradients"]["queue_length"].values()))
    assert found["difference"] == 0.02 and "difference" in found["basis"] and not found["exact"]
    # By Little's law, the room holds twice the share that visits it, and the desk does not change.
    assert covers(slope, [0, 2]) and slope.high[1] - slope.low[1] < 1


@pytest.mark.slow
def test_an_exact_grid_of_a_bounded_jump_process_compiles_once(compiled):
    def rates(state, given):
        return jax.numpy.stack([given["up"], given["down"]])

    model = jaxsim.jump_process(
        rates, [[1], [-1]], initial=[0], highest=[4], parameters={"up": 1.0, "down": 1.0}
    )
    axes = {"up": [0.5, 2], "down": [1, 3]}
    grid = jaxsim.sweep(KEY, model, axes, metric="state")
    truth = length_and_slopes(*np.meshgrid(*axes.values(), indexing="ij"))
    assert np.allclose(grid.gradient["down"].mean[..., 0], truth[2])
    assert compiled.count("jit(_slopes)") == 1
