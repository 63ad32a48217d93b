import json

import jax
import numpy as np
import pytest

import jaxsim
from tests.laws import CONFIGS, KEY, covers
from tests.networks import single_queue

QUEUE = single_queue(capacity=6, arrival_rate=0.55)


@pytest.mark.slow
def test_intervals_are_as_narrow_as_asked_and_still_cover():
    """A loss of about 1%, to 40%: few enough hits for naive stopping to show."""
    truth, runs = jaxsim.solve(QUEUE)["loss_probability"].mean, 300
    hits = 0
    for seed in range(runs):
        goal = {"loss_probability": "40%"}
        loss = jaxsim.estimate(
            jax.random.key(seed), QUEUE, 10**6, precision=goal, confidence=0.8, chunk=2048
        )["loss_probability"]
        assert loss.high - loss.low <= 0.8 * loss.mean
        hits += covers(loss, truth)
    assert hits / runs > 0.8 - 3 * np.sqrt(0.8 * 0.2 / runs)


def test_it_draws_little_more_than_is_needed():
    found = jaxsim.estimate(KEY, QUEUE, 10**7, precision={"queue_length.q": 0.01}, chunk=2048)
    half = (found["queue_length"].high - found["queue_length"].low) / 2
    assert 0.007 < half <= 0.01 and found.confidence == 0.95


@pytest.mark.slow
def test_too_few_samples_are_reported(command):
    with pytest.warns(UserWarning, match="not reached"):
        assert (
            jaxsim.estimate(KEY, QUEUE, 5000, precision={"queue_length": 1e-4}, chunk=2048).count
            == 5000
        )
    flags = "--precision", "queue_length=1e-4", "-n", 2000, "--json"
    _, out, error = command("sample", CONFIGS / "web_service.toml", *flags)
    assert json.loads(out)["precision_reached"] is False and "not reached" in error


@pytest.mark.parametrize(
    "goal", [{"length": 1}, {"queue_length.z": 1}, {"queue_length": "tight"}, 0.1]
)
def test_bad_goals_are_refused(goal):
    with pytest.raises(jaxsim.InputError):
        jaxsim.estimate(KEY, QUEUE, 100, precision=goal)
