"""The fused kernel draws the portable kernel's samples, on both streams."""

import dataclasses
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim
from jaxsim.core.model import build_sampler
from jaxsim.gradients.intervals import linearised
from jaxsim.sampling.compiled import checked_options
from jaxsim.variates.stream import root_of
from tests.laws import CONFIGS, KEY, WORKLOADS
from tests.networks import random_queues

pytestmark = pytest.mark.filterwarnings("error", "ignore::jaxsim.core.errors.OversightWarning")
slow = pytest.mark.slow


def both(model, method, stream=2, directions=None, max_horizon=None, n=300):
    """From a first horizon of one block, so that lanes double and restart at different times."""
    options = checked_options(model, method, max_horizon, 130, False, stream=stream)

    def draw(kernel):
        def run(model, directions):
            sampler = build_sampler(model, method, directions)
            numbers = np.int32(1), np.uint32(5), np.int32(n)
            return sampler.draw(
                root_of(KEY), *numbers, n, dataclasses.replace(options, kernel=kernel)
            )

        lowered = jax.jit(run).lower(model, directions)
        assert "jaxsim_" in lowered.as_text() or kernel == "portable"
        return jax.device_get(lowered.compile()(model, directions))

    return draw("portable"), draw("fused")


def assert_identical(portable, fused):
    assert portable.coalesced.any()
    jax.tree.map(np.testing.assert_array_equal, fused, portable)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 200), st.integers(1, 2))
def test_random_networks_with_rare_events(seed, count, n, stream):
    network = jaxsim.open_network(random_queues(seed, count, 12))
    rare = np.where(network.arrival_rate > 0, network.arrival_rate, 1e-9)
    assert_identical(*both(network.replace(arrival_rate=rare), "monotone", stream, n=n))


@pytest.mark.parametrize("max_horizon", [4096, pytest.param(4099, marks=slow), 30])
def test_failed_coalescence(max_horizon):
    model = jaxsim.load(CONFIGS / "tandem.toml", {"*.capacity": 20 if max_horizon > 30 else 1})
    portable, fused = both(model, "monotone", max_horizon=max_horizon)
    assert not portable.coalesced.all()
    jax.tree.map(np.testing.assert_array_equal, fused, portable)


HOLD = {"event.*.when_full": "hold"}
METHODS = [
    (CONFIGS / "kitting.toml", "envelope", {}),
    (WORKLOADS / "plain_ring.toml", "stopped-states", {}),
    (CONFIGS / "call_centre.toml", "monotone", {}),
    (CONFIGS / "kitting.toml", "splitting", {}),
    (CONFIGS / "closed_ring.toml", "zones", {}),
    (CONFIGS / "closed_ring.toml", "diagram", {}),
    (CONFIGS / "two_classes.toml", "diagram", {}),
    (WORKLOADS / "erlang_line.toml", "zones", HOLD),
    (CONFIGS / "load_sharing.toml", "monotone", {"nodes": 40}),
    (WORKLOADS / "three_tier.toml", "jump-chain", {}),
    (CONFIGS / "jackson.toml", "dominated", {"printer.capacity": 2}),
]


@pytest.mark.parametrize(
    ("path", "method", "changes"),
    [*METHODS[:2], *(pytest.param(*case, marks=slow) for case in METHODS[2:])],
    ids=lambda each: getattr(each, "stem", each if isinstance(each, str) else ""),
)
def test_other_methods(path, method, changes):
    assert_identical(*both(jaxsim.load(path, changes), method, n=40))


@slow
def test_the_jump_chain_rounds_alike_where_speeds_are_sums():
    queues = [
        jaxsim.Queue("a", servers=3, arrival_rate=2.3, service_rate=0.7, routes={"b": 0.6}),
        jaxsim.Queue("b", servers=2, capacity=9, service_rate=0.9, routes={"a": 0.2}),
    ]
    network = jaxsim.open_network(queues, [jaxsim.Event("abandon", 0.37, origin="a")])
    assert_identical(*both(network, "jump-chain", n=100_000))


@slow
@pytest.mark.parametrize(("count", "largest"), [(1, 9000), (3, 3000), (40, 1), (150, 200)])
def test_every_form_of_the_state(count, largest):
    """Two levels of table; two bytes for a queue; packed words; and an indexed array."""
    queues = [
        jaxsim.Queue(
            f"q{at}",
            capacity=largest,
            servers=largest // count or 1,
            arrival_rate=1,
            service_rate=9,
        )
        for at in range(count)
    ]
    assert_identical(*both(jaxsim.open_network(queues), "monotone", n=3))


def test_the_form_that_a_gpu_runs():
    model = jaxsim.load(CONFIGS / "tandem.toml")
    on_cpu = jaxsim.sample(KEY, model, 40, first=5).states
    with mock.patch("jax.default_backend", lambda: "gpu"):
        portable, fused = both(model, "monotone", n=40)
    assert_identical(portable, fused)
    np.testing.assert_array_equal(fused.states, on_cpu)


@pytest.mark.parametrize("method", ["monotone", pytest.param("jump-chain", marks=slow)])
def test_the_score_of_a_network(method):
    model = jaxsim.load(CONFIGS / "tandem.toml", {"*.capacity": 3})
    _, along = linearised(lambda x: model.with_value("*.service_rate", x), 1.0, model)
    portable, fused = both(model, method, directions=along, n=40)
    np.testing.assert_array_equal(fused.states.state, portable.states.state)
    np.testing.assert_allclose(fused.states.score, portable.states.score, rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize(
    ("integrator", "x64", "gradient"),
    [
        pytest.param(*case, marks=slow)
        for case in (("odeint", True, True), ("odeint", False, False), ("rk4", True, True))
    ],
)
def test_squirrel_and_its_path_derivative(integrator, x64, gradient):
    with jax.enable_x64(x64):
        cache = jaxsim.load(CONFIGS / "squirrel.toml", {"integrator": integrator})
        cache = jax.tree.map(lambda leaf: np.asarray(leaf, float), cache)
        _, along = linearised(lambda x: cache.replace(theta=x), float(cache.theta), cache)
        portable, fused = both(cache, "nodes-first", directions=along if gradient else None)
    assert portable.coalesced.all() and np.mean(fused.horizon == portable.horizon) > 0.98
    ours, theirs = (each.states.state if gradient else each.states for each in (fused, portable))
    np.testing.assert_array_equal(ours.nodes, theirs.nodes)
    assert np.all(ours.fluid_high - ours.fluid_low <= cache.epsilon)
    assert np.all((ours.fluid_low <= theirs.fluid) & (theirs.fluid <= ours.fluid_high))
    if gradient:
        np.testing.assert_allclose(fused.states.motion.fluid, portable.states.motion.fluid, 1e-4)


def test_under_jit_and_vmap_with_traced_rates():
    model, rates = jaxsim.open_network(random_queues(1)), np.array([0.5, 2], np.float32)

    def draw(rate, kernel):
        changed = model.with_value("q0.arrival_rate", rate)
        return jaxsim.sample(KEY, changed, 70, method="monotone", stream=2, kernel=kernel).states

    found = jax.jit(jax.vmap(lambda rate: draw(rate, "fused")))(rates)
    np.testing.assert_array_equal(found, [draw(float(rate), "portable") for rate in rates])
