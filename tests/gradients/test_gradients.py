import csv
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim.jaxprs.dependence import has_threshold
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, WORKLOADS, covers
from tests.networks import single_queue

pytestmark = pytest.mark.usefixtures("x64", "never_solved")

CACHE = jaxsim.squirrel(
    max_nodes=3,
    files=10.0,
    join_rate=1.5,
    leave_rate=1.0,
    request_rate=2.0,
    theta=0.3,
    alpha=1.0,
    integrator="rk4",
)


def exact_slope(build, point, metric):
    low, high = max(point - 1e-6, 0), point + 1e-6
    means = [jaxsim.solve(build(value))[metric].mean for value in (low, high)]
    return (means[1] - means[0]) / (high - low)


def assert_matches(model, parameter, point, metric, n, precision, **options):
    """The interval holds the exact derivative, and is narrow enough for that to mean something."""
    exact = exact_slope(lambda value: model.with_value(parameter, value), point, metric)
    found = jaxsim.sweep(
        KEY, model, parameter, [point], metric, n, confidence=FOUR_SIGMA, **options
    )
    assert covers(found.gradient, exact)
    assert np.max(found.gradient.high - found.gradient.low) < precision * np.abs(exact).max()
    return found.gradient.mean[0]


@pytest.mark.parametrize("parameter", ["theta", "request_rate", "files"])
@pytest.mark.slow
def test_pathwise_gradients_match_the_linear_solution(parameter):
    assert_matches(CACHE, parameter, getattr(CACHE, parameter), "hit_probability", 20_000, 0.1)


@pytest.mark.parametrize("method", ["nodes-first", "envelope"])
@pytest.mark.parametrize("parameter", ["join_rate", "leave_rate"])
@pytest.mark.slow
def test_score_gradients_match_the_linear_solution(parameter, method):
    assert_matches(CACHE, parameter, getattr(CACHE, parameter), "fluid", 60_000, 0.4, method=method)


@pytest.mark.slow
def test_the_gradient_in_alpha_is_the_slope_of_the_same_samples():
    found = jaxsim.sweep(KEY, CACHE, "alpha", [0.59, 0.6, 0.61], "hit_probability", 20_000)
    slope = (found.value.mean[2] - found.value.mean[0]) / 0.02
    assert found.gradient.mean[1] == pytest.approx(slope, rel=5e-3)


@pytest.mark.slow
def test_gradients_hold_over_eight_decades_of_theta():
    cache = jaxsim.load(WORKLOADS / "squirrel.toml")
    points = np.geomspace(1e-7, 10, 4)
    linear = jaxsim.sweep(
        KEY, cache.replace(alpha=1.0), "theta", points, "fluid", 64, confidence=FOUR_SIGMA
    )
    for point, low, high in zip(points, linear.gradient.low, linear.gradient.high, strict=True):
        means = [
            jaxsim.solve(cache.replace(alpha=1.0, theta=point * k))["fluid"].mean
            for k in (0.999, 1.001)
        ]
        assert low < (means[1] - means[0]) / (0.002 * point) < high
    slopes = jaxsim.sweep(KEY, cache, "theta", points, "hit_probability", 64).gradient
    assert np.all(np.isfinite(slopes.low) & (slopes.high < 0))


@pytest.mark.parametrize("metric", ["queue_length", "throughput", "response_time"])
@pytest.mark.slow
def test_score_gradients_match_m_m_1_k(metric):
    assert_matches(single_queue(), "q.arrival_rate", 0.8, metric, 400_000, 0.2)


@pytest.mark.parametrize("rate", [0.0, 1e-7])
@pytest.mark.slow
def test_a_rate_too_small_for_the_score_has_its_derivative(rate):
    web = jaxsim.load(CONFIGS / "web_service.toml")
    assert_matches(web, "database.arrival_rate", rate, "queue_length", 4000, 0.5)


@pytest.mark.slow
def test_expectation_under_every_transformation():
    queue = single_queue()

    def length(rate):
        return jaxsim.expectation(
            KEY, queue.with_value("q.arrival_rate", rate), "response_time", 5000
        )[0]

    swept = jaxsim.sweep(KEY, queue, "q.arrival_rate", [0.8, 1.2], "response_time", 5000)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(length)))(jnp.array([0.8, 1.2]))
    np.testing.assert_allclose(values, swept.value.mean[:, 0])
    np.testing.assert_allclose(slopes, swept.gradient.mean[:, 0])
    assert jax.jacfwd(length)(0.8) == pytest.approx(slopes[0])


@pytest.mark.slow
def test_a_metric_may_close_over_what_is_differentiated():
    def cost(price):
        return jaxsim.expectation(KEY, single_queue(), lambda state: price**2 * state[0], 1000)

    assert jax.grad(cost)(3.0) == pytest.approx(2 / 3 * cost(3.0))


@pytest.mark.slow
def test_the_pathwise_gradient_of_expectation_is_that_of_the_sweep():
    def hit(theta):
        return jaxsim.expectation(KEY, CACHE.replace(theta=theta), "hit_probability", 20_000)

    swept = jaxsim.sweep(KEY, CACHE, "theta", [0.3], "hit_probability", 20_000)
    assert jax.grad(hit)(0.3) == pytest.approx(swept.gradient.mean[0])


def mean(model, metric="fluid"):
    return jaxsim.expectation(KEY, model, metric, 20_000)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: mean(CACHE.replace(epsilon=x)), "epsilon is part of the model's structure"),
        (lambda x: mean(CACHE.replace(max_nodes=x)), "max_nodes is part"),
        (lambda x: mean(CACHE.replace(theta=x), lambda s: s.fluid > 1), "threshold in the fluid"),
        (lambda x: jaxsim.sample(KEY, CACHE.replace(theta=x), 9).states.fluid[0], "expectation"),
        (lambda x: mean(single_queue(capacity=x)), "capacity"),
        (jax.grad(lambda x: mean(CACHE.replace(theta=x))), "first derivatives only"),
    ],
)
def test_what_has_no_derivative_raises(function, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jax.grad(function)(0.3)


@pytest.mark.slow
def test_a_sweep_compiles_once(compiled):
    jaxsim.sweep(KEY, single_queue(4), "q.service_rate", [1, 2, 3], "queue_length.q", 100)
    assert compiled.count("jit(draw_rows)") == 1


@pytest.mark.slow
def test_the_sweep_command(command, tmp_path):
    web = CONFIGS / "web_service.toml"
    flags = (
        "--param web.routes.jobs --linear 0.1 0.3 --points 2 --metric throughput -n 20000 --json"
    )
    files = "--out", tmp_path / "a.csv", "--plot", tmp_path / "a.png"
    result = json.loads(
        command("sweep", web, *flags.split(), "--confidence", FOUR_SIGMA, *files)[1]
    )
    exact = exact_slope(lambda p: jaxsim.load(web, {"web.routes.jobs": p}), 0.1, "throughput")
    slope = result["gradients"]["throughput"]
    assert np.all((slope["low"][0] < exact) & (exact < slope["high"][0])) and slope["low"][0][2] > 0
    with (tmp_path / "a.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (len(rows), rows[2]["entry"], float(rows[2]["gradient"])) == (
        6,
        "jobs",
        slope["mean"][0][2],
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_sweeping_a_capacity_gives_values_and_says_so(command):
    flags = "--param web.capacity --linear 16 16 --points 1 --metric queue_length"
    code, out, error = command("sweep", CONFIGS / "web_service.toml", *flags.split())
    assert code == 0 and "no gradient" in error and "gradient" not in out


@pytest.mark.slow
def test_a_route_that_is_never_taken_counts_once_in_a_product_form():
    def ring(shortcut):
        routes = {"a": {"b": 1 - shortcut, "c": shortcut}, "b": {"c": 1}, "c": {"a": 1}}
        queues = [jaxsim.Queue(name, service_rate=1, routes=to) for name, to in routes.items()]
        return jaxsim.closed_network(queues, 3)

    swept = jaxsim.sweep(KEY, ring, "shortcut", [0], "queue_length", 4000, confidence=FOUR_SIGMA)
    assert covers(swept.gradient, exact_slope(ring, 0, "queue_length"))
    assert np.all(swept.gradient.high - swept.gradient.low < 0.5)


def test_thresholds_are_told_from_kinks():
    assert has_threshold(lambda x: jnp.stack([x, x > 0.5]), 1.0)
    assert has_threshold(lambda x: x * jnp.where(x < 2, 1.0, 3.0), 1.0)
    assert has_threshold(lambda x: x.astype(int), 1.0)
    assert not has_threshold(lambda x: jax.nn.softplus(jnp.clip(x, 0, 1)) + jnp.abs(x), 1.0)
