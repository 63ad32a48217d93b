import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from tests.laws import (
    CONFIGS,
    FOUR_SIGMA,
    KEY,
    SIGNIFICANCE,
    assert_lowers,
    chi_square,
    covers,
    kernel_of,
)
from tests.networks import dense_law

#: The policy, its lists as given, and those lists written out.
CASES = {
    "push-on-arrival": ({"list_size": 2}, [[1, 2], [2, 3], [3, 0], [0, 1]]),
    "push-on-timer": (
        {"lists": "hierarchical", "cluster_size": 2},
        [[1, 2], [0, 3], [3, 0], [2, 1]],
    ),
    "pull": ({"lists": [[2], [2], [0], [1]]}, [[2], [2], [0], [1]]),
}


def reference_law(policy, lists, timer):
    unit = np.eye(4, dtype=int)

    def moves(x):
        for node in range(4):
            short = next((other for other in lists[node] if x[other] < 2), None)
            long = next((other for other in lists[node] if x[other] > 2), None)
            pushed = policy == "push-on-arrival" and x[node] >= 2 and short is not None
            yield np.minimum(x + unit[short if pushed else node], 3), 0.9
            yield np.maximum(x - unit[node], 0), 1
            if policy == "push-on-timer" and x[node] > 2 and short is not None:
                yield x - unit[node] + unit[short], timer
            if policy == "pull" and x[node] < 2 and long is not None:
                yield x + unit[node] - unit[long], timer

    return dense_law(list(itertools.product(range(4), repeat=4)), moves)


@pytest.mark.parametrize("policy", CASES)
@pytest.mark.slow
def test_each_policy_is_monotone_and_has_the_exact_law(policy):
    options, lists = CASES[policy]
    timer = None if policy == "push-on-arrival" else 1.5
    model = jaxsim.load_sharing(
        4, arrival_rate=0.9, capacity=3, policy=policy, control_rate=timer, **options
    )
    exact, law = jaxsim.solve(model), reference_law(policy, lists, timer)
    np.testing.assert_allclose(exact.probabilities, law, atol=1e-12)
    assert exact["throughput"].mean == pytest.approx(0.9 * (1 - exact["loss_probability"].mean))

    images = np.asarray(jax.jit(jax.vmap(model.moves))(exact.states)[0])
    lower, upper = np.nonzero(np.all(exact.states[:, None] <= exact.states[None], axis=-1))
    assert np.all(images[lower] <= images[upper])

    drawn = jaxsim.sample(KEY, model, 20_000).states
    assert chi_square(drawn, exact.states, law) > SIGNIFICANCE
    assert chi_square(drawn, exact.states, reference_law("none", lists, 0)) < SIGNIFICANCE


@pytest.mark.parametrize("window", [1, 8])
def test_the_tuned_pair_equals_the_plain_transition(window):
    model = jaxsim.load(CONFIGS / "load_sharing.toml", {"nodes": 50, "lists": "hierarchical"})
    nodes, kinds = np.random.default_rng(0).integers(
        [[[50]], [[2]]], size=(2, 900, 3), dtype=np.int32
    )

    @jax.jit
    def both(model):
        bound = kernel_of(model, "monotone").bound
        bound.window = window
        tuned = bound.corners(bound.apply(jnp.tile(bound.widest(None)[:, None], 3), (nodes, kinds)))
        step = jax.vmap(jax.vmap(model.step, (1, 0), 1), (0, None))
        start = jnp.tile(
            jnp.stack([model.state_space().lowest, model.state_space().highest])[..., None], 3
        )
        return jnp.stack(tuned), jax.lax.scan(
            lambda x, e: (step(x, e), None), start, 50 * kinds + nodes
        )[0]

    assert np.array_equal(*both(model))


@pytest.mark.slow
def test_the_example_conserves_work_and_lowers():
    model = jaxsim.load(CONFIGS / "load_sharing.toml")
    drawn = jaxsim.estimate(KEY, model, 100, confidence=FOUR_SIGMA)
    assert covers(drawn["utilisation"], 0.7) and drawn["queue_length"].high < 1.5
    assert "f64" not in assert_lowers(model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nodes": 10**9}, "nodes is"),
        ({"policy": "pull"}, "control_rate is missing"),
        ({"policy": "pusj-on-timer"}, "did you mean 'push-on-timer'"),
        ({"threshold": 11}, "from 1 to 10"),
        ({"lists": [[1]]}, "one list"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.load(CONFIGS / "load_sharing.toml", changes)
