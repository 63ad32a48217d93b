import jax
import numpy as np
import pytest

import jaxsim
from jaxsim.gradients import terms
from tests import reference
from tests.laws import FOUR_SIGMA, KEY, covers
from tests.reference.random_files import load

TABLE = {
    "kind": "open_network",
    "queue": [
        {"name": "a", "capacity": 12, "arrival_rate": 0.8, "service_rate": 1.0, "routes": {"b": 1}},
        {"name": "b", "capacity": 12, "service_rate": 1.0},
    ],
}
RIGHT = reference.gradient(TABLE, ("queue", 1, "service_rate"), "queue_length")[1]


@pytest.mark.slow
def test_forced_occurrences_are_right_and_far_more_precise_than_the_score(tmp_path, monkeypatch):
    def gradient():
        given = "b.service_rate", [1.0], "queue_length.b", 5000
        options = {"method": "monotone", "confidence": FOUR_SIGMA}
        return jaxsim.sweep(KEY, load(TABLE, tmp_path), *given, **options).gradient

    forced = gradient()
    monkeypatch.setattr(terms, "_FEWEST_COMPARED", np.inf)
    scored = gradient()
    assert covers(forced, RIGHT) and covers(scored, RIGHT) and not covers(forced, 1.25 * RIGHT)
    assert forced.high - forced.low < (scored.high - scored.low) / 2


@pytest.mark.slow
def test_grad_is_unbiased_with_few_samples(tmp_path):
    """The choice between the estimators must not lean on the terms that it chooses."""
    model = load(TABLE, tmp_path)

    def length(rates, key):
        changed = model.replace(service_rate=rates)
        return jaxsim.expectation(key, changed, "queue_length.b", 64, method="monotone")

    slopes = jax.lax.map(
        lambda key: jax.grad(length)(np.ones(2), key)[1], jax.random.split(KEY, 400)
    )
    error = slopes.std() / 20
    assert abs(slopes.mean() - RIGHT) < 4 * error < abs(RIGHT) / 10
