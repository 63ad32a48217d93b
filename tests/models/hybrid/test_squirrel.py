import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxsim
from jaxsim.models.hybrid.cache_bounds import nodes_first_kernel
from jaxsim.models.hybrid.integrators import by_dormand_prince
from jaxsim.variates.stream import root_of, stream_of
from tests.laws import FOUR_SIGMA, KEY, UNDER_JIT, WORKLOADS, assert_lowers, covers, standard_errors

PAPER = WORKLOADS / "squirrel.toml"
#: A small instance on which Theorem 5, read literally, is visibly biased.
SMALL = {"files": 100.0, "join_rate": 1.0, "leave_rate": 1.0, "request_rate": 1.0, "theta": 0.1}
SMALL_MEAN = 1.3393
N = 200_000

pytestmark = pytest.mark.usefixtures("x64")


def small(**changes):
    fixed = {"max_nodes": 3, "alpha": 1.0, "epsilon": 1e-4, "integrator": "rk4"}
    return jaxsim.squirrel(**SMALL | fixed | changes)


def worst_error(nodes, fluid):
    """In standard errors, over the mean fluid and each probability of the binomial law."""
    law = standard_errors(
        np.asarray(nodes)[:, None] == np.arange(4), stats.binom.pmf(range(4), 3, 0.5)
    )
    return max(law.max(), standard_errors(fluid, jaxsim.solve(small())["fluid"].mean))


def literal_theorem_5(n):
    """A stationary count placed at the horizon and run forwards, with the exact linear flow."""
    random = np.random.default_rng(0)
    start, result, pending = random.binomial(3, 0.5, n), np.zeros((2, n)), np.arange(n)
    past, horizon = np.zeros((0, 2, n)), 1
    while len(pending):
        past = np.concatenate([past, random.random((horizon - len(past), 2, len(pending)))])
        nodes, fluid = start[pending], np.outer([0.0, 100.0], np.ones(len(pending)))
        for choice, wait in past[::-1]:
            leaves, joins = 6 * choice < nodes, 6 * choice > 3 + nodes
            fluid *= 1 - leaves / np.maximum(nodes, 1)
            nodes = nodes + joins - leaves
            decay = nodes / 100 + 0.1
            fluid = nodes / decay + (fluid - nodes / decay) * wait ** (decay / 6)
        done = fluid[1] - fluid[0] <= 1e-4
        result[:, pending[done]] = nodes[done], fluid[0, done]
        pending, past, horizon = pending[~done], past[..., ~done], 2 * horizon
    return result


def test_the_formula_gives_the_known_mean():
    assert jaxsim.solve(small())["fluid"].mean == pytest.approx(SMALL_MEAN, abs=5e-5)
    with pytest.raises(jaxsim.InputError, match="alpha = 1"):
        jaxsim.solve(small(alpha=0.5))


@pytest.mark.parametrize("method", ["nodes-first", "envelope"])
@pytest.mark.slow
def test_both_methods_have_the_exact_law(method):
    states = jaxsim.sample(KEY, small(), N, method=method).states
    assert worst_error(states.nodes, states.fluid) < 4
    assert (states.fluid_high - states.fluid_low).max() <= 1e-4


def test_the_literal_theorem_fails_the_same_test():
    assert worst_error(*literal_theorem_5(N)) > 4


@pytest.mark.slow
def test_the_papers_instance():
    """The figures are from a forward run of 1e8 events, with a standard error of 0.05 files."""
    drawn = jaxsim.estimate(KEY, jaxsim.load(PAPER), 16_000, confidence=FOUR_SIGMA)
    assert covers(drawn["fluid"], 363.46, 0.05)
    assert covers(drawn["hit_probability"], 0.2655, 5e-5)
    assert covers(drawn["nodes"], 500)


def reference_fluid(cache, index, stays):
    """Sample `index` by a far tighter solver, from further back along the same path."""

    @jax.jit
    def past(cache):
        path, stream = nodes_first_kernel(cache).past, stream_of(root_of(KEY), index)
        times = np.arange(stays)
        return jax.lax.scan(
            lambda p, t: path.step_back(stream, t, p), path.path_at_zero(stream), times
        )[1]

    (before, after), durations, _ = jax.device_get(past(cache))
    fluid = 0.0
    for old, nodes, duration in zip(before[::-1], after[::-1], durations[::-1], strict=True):

        def drift(_, x, nodes=nodes):
            hits = (max(x[0], 0) / cache.files) ** cache.alpha
            return cache.request_rate * nodes * (1 - hits) - cache.theta * x

        start = [fluid * min(1, nodes / max(old, 1))]
        solved = integrate.solve_ivp(drift, (0, duration), start, "DOP853", rtol=1e-11, atol=1e-11)
        fluid = solved.y[0, -1]
    return fluid


@pytest.mark.parametrize(
    "changes",
    [{}, {"theta": 10.0}, {"max_nodes": 3, "files": 50.0, "theta": 1e-4}],
    ids=["paper", "stiff", "often empty"],
)
@pytest.mark.slow
def test_both_integrators_enclose_a_tight_solution(changes):
    cache = jaxsim.load(PAPER, changes)
    runs = [
        jaxsim.sample(KEY, cache.replace(integrator=name), 16_000 if not changes else 500)
        for name in ("odeint", "rk4")
    ]
    first, second = (run.states for run in runs)
    assert np.array_equal(first.nodes, second.nodes)
    assert np.all((first.fluid_low <= second.fluid_high) & (second.fluid_low <= first.fluid_high))
    assert not first.fluid_high[first.nodes == 0].any()
    exact = reference_fluid(cache, 1, 640)
    for states in (first, second):
        assert states.fluid_low[1] <= exact <= states.fluid_high[1] <= states.fluid_low[1] + 1e-3


@pytest.mark.slow
def test_float32_agrees_or_is_refused():
    cache = jaxsim.load(PAPER, {"integrator": "rk4"})
    double = jaxsim.sample(KEY, cache, 500).states
    with jax.enable_x64(False):
        single = jaxsim.sample(KEY, cache, 300, first=200, lanes=50).states
        with pytest.raises(jaxsim.InputError, match=r"epsilon.*float32.*jax_enable_x64"):
            jaxsim.sample(KEY, cache.replace(theta=1e-7, epsilon=1e-3), 10)
    assert np.array_equal(single.nodes, double.nodes[200:])
    assert np.abs(np.asarray(single.fluid) - double.fluid[200:]).max() <= 1e-3


@pytest.mark.slow
def test_a_range_probability_allows_for_wide_brackets():
    tight = jaxsim.fluid_probability(jaxsim.sample(KEY, small(), N), 0.5, 2)
    samples = jaxsim.sample(KEY, small(), N)
    states = samples.states
    blurred = states.replace(fluid_low=states.fluid - 0.1, fluid_high=states.fluid + 0.1)
    loose = jaxsim.fluid_probability(samples.replace(states=blurred), 0.5, 2)
    assert tight.mean == np.mean((np.array(states.fluid) >= 0.5) & (np.array(states.fluid) <= 2))
    assert loose.low + 0.02 < tight.low < tight.mean < tight.high < loose.high - 0.02


def test_the_asymptote_is_the_root_of_the_drift():
    for theta in (1e-7, 1e-2, 10):
        root = optimize.brentq(lambda x, t=theta: 5 * (1 - (x / 1e4) ** 0.4) - t * x, 0, 1e4)
        assert jaxsim.load(PAPER, {"theta": theta}).asymptote(500) == pytest.approx(root)


@pytest.mark.slow
def test_the_approximation_is_labelled_with_its_error(command, tmp_path):
    flags = "--method asymptotic --set integrator=rk4 -n 1000 --fluid-between 350 370 --json"
    result = json.loads(command("sample", PAPER, *flags.split(), "--out", tmp_path / "a.npz")[1])
    exact = jaxsim.sample(KEY, jaxsim.load(PAPER, {"integrator": "rk4"}), 1000).states
    stored = np.load(tmp_path / "a.npz")
    assert result["approximate"] and np.array_equal(stored["nodes"], exact.nodes)
    gap = np.abs(stored["fluid"] - exact.fluid).mean()
    assert result["metrics"]["fluid_error"]["mean"] == pytest.approx(gap, abs=1e-3)
    assert result["metrics"]["fluid_between"]["high"] == 1


@pytest.mark.slow
def test_a_trajectory_stays_between_envelopes_that_meet():
    @jax.jit
    def follow(model, start):
        return jaxsim.trajectories(KEY, model, 30, start=start, points=300)

    paths = follow(model := small(max_nodes=10, theta=1.0), (5, 50))
    with pytest.raises(UNDER_JIT, match="outside the state space"):
        jax.block_until_ready(follow(model, (5, 101)))
    for field, slack in (("nodes", 0), ("fluid", 1e-3)):
        low, own, high = (part[field] for part in (paths.lower, paths.states, paths.upper))
        assert np.all((low - slack <= own) & (own <= high + slack))
        assert high[0] > own[0] > low[0] and high[-1] - low[-1] <= slack and np.ptp(own[100:]) > 2


@pytest.mark.parametrize(
    ("method", "integrator"),
    [("nodes-first", "odeint"), ("envelope", "rk4"), ("asymptotic", "rk4")],
)
def test_kernels_lower(method, integrator):
    assert_lowers(small(integrator=integrator), method=method)


@pytest.mark.parametrize(
    "change",
    [{"theta": -1}, {"alpha": 0}, {"max_nodes": 2.5}, {"epsilon": 0}, {"integrator": "rk"}],
)
def test_bad_values_are_named(change):
    with pytest.raises(jaxsim.InputError, match=next(iter(change))):
        small(**change)


def test_the_fused_integrator_knows_its_error_out_of_an_empty_cache():
    # At a stay of about 253 the estimate of Dormand and Prince is 0, and the error is 0.015.
    def drift(x):
        return 0.02 * (1 - (abs(x) / 50) ** 0.4) - 1e-4 * x

    def flow(stay):
        return by_dormand_prince(drift, jnp.zeros((1, 1)), stay[None], jnp.full((1, 1), 1e-3))

    stays = np.linspace(1, 2000, 8000)
    tight = integrate.solve_ivp(
        lambda _, x: drift(x), (0, 2000), [0.0], "DOP853", stays, rtol=1e-11, atol=1e-11
    )
    fluid, error = jax.vmap(flow)(stays)
    assert np.all(np.abs(fluid.ravel() - tight.y[0]) <= error.ravel())
