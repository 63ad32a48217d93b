import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from tests import reference
from tests.laws import KEY
from tests.networks import single_queue
from tests.reference.random_files import load


def length(arrival_rate, capacity):
    return jaxsim.solve(single_queue(capacity, arrival_rate))["queue_length"].mean[0]


def formula(load, capacity):
    weights = load ** jnp.arange(capacity + 1)
    return weights @ jnp.arange(capacity + 1) / weights.sum()


def test_a_traced_queue_is_solved_under_jit_vmap_and_both_modes(x64):
    loads = jnp.array([0.3, 1.0, 2.5])
    for derive in (lambda function: function), jax.grad, jax.jacfwd:
        found, right = (
            jax.jit(jax.vmap(derive(lambda load, mean=mean: mean(load, 5))))(loads)
            for mean in (length, formula)
        )
        np.testing.assert_allclose(found, right, rtol=1e-9)


def test_without_a_capacity_the_formula_is_differentiated(x64):
    assert jax.grad(length)(0.5, None) == pytest.approx(1 / 0.5**2, rel=1e-6)


def test_rates_that_make_no_sense_give_nan():
    assert np.isnan(jax.jit(length, static_argnums=1)(-1.0, 5))


@pytest.mark.slow
def test_one_reverse_pass_gives_every_rate(x64, tmp_path):
    queues = [
        {"name": name, "capacity": 2, "service_rate": rate, "routes": {to: 1.0}}
        for name, to, rate in zip("abc", "bca", [1.0, 0.5, 2.0], strict=True)
    ]
    table = {"kind": "closed_network", "customers": 3, "queue": queues}
    model = load(table, tmp_path)

    def throughput(rates):
        return jaxsim.solve(model.replace(service_rate=rates))["throughput"].mean[0]

    paths = [("queue", at, "service_rate") for at in range(len(table["queue"]))]
    right = [reference.gradient(table, path, "throughput")[0] for path in paths]
    np.testing.assert_allclose(jax.grad(throughput)(model.service_rate), right, atol=1e-7)


def test_a_sweep_solves_a_small_chain_unless_told_not_to():
    given = KEY, single_queue(), "q.arrival_rate", [0.5, 2.0], "queue_length.q", 100
    solved = jaxsim.sweep(*given)
    right = [jax.grad(formula)(load, 5) for load in (0.5, 2.0)]
    assert solved.exact and np.array_equal(solved.gradient.low, solved.gradient.high)
    np.testing.assert_allclose(solved.gradient.mean, right, rtol=1e-5)
    assert not jaxsim.sweep(*given, exact=False).exact
    with pytest.raises(jaxsim.InputError, match="leave out one"):
        jaxsim.sweep(*given, exact=True, method="monotone")
