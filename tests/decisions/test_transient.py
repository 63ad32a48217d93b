import json

import numpy as np
import pytest
from scipy import linalg

import jaxsim
from tests import reference
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, covers
from tests.reference.random_files import load, open_file

TIMES = [0, 0.3, 1, 1, 6]


def lengths_in_time(table, start):
    chain = reference.chain(table)
    generator = np.zeros((len(chain.states),) * 2)
    for row, state in enumerate(chain.states):
        for rate, after, _ in chain.moves(state):
            generator[row, chain.states.index(after)] += rate
            generator[row, row] -= rate
    laws = [linalg.expm(time * generator)[chain.states.index(start)] for time in TIMES]
    return np.array(laws) @ np.array(chain.states)[:, : len(table["queue"])]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 8))]
)
def test_both_routes_agree_with_the_exponential_of_the_plain_chain(seed, tmp_path):
    model, start = load(open_file(seed), tmp_path), reference.chain(open_file(seed)).states[-1]
    right, options = (
        lengths_in_time(open_file(seed), start),
        {"start": start, "confidence": FOUR_SIGMA},
    )
    solved = jaxsim.transient(KEY, model, TIMES, **options)["queue_length"]
    np.testing.assert_allclose(solved.value.mean, right, atol=1e-6)
    simulated = jaxsim.transient(KEY, model, TIMES, 20_000, exact=False, **options)["queue_length"]
    assert solved.exact and not simulated.exact
    assert covers(simulated.value, right, slack=1e-6) and not covers(simulated.value, 0.95 * right)


@pytest.mark.parametrize("exact", [True, False])
def test_a_markov_chain_counts_steps(exact):
    matrix = np.array([[0.1, 0.9], [0.8, 0.2]])
    options = {"start": 1, "exact": exact, "confidence": FOUR_SIGMA}
    found = jaxsim.transient(KEY, jaxsim.markov_chain(matrix), [0, 1, 2, 5], **options)
    right = [np.linalg.matrix_power(matrix, steps)[1] for steps in (0, 1, 2, 5)]
    assert covers(found["probability"].value, right, slack=1e-6)


def test_a_channel_fills_as_packets_arrive():
    """No packet is shorter than 1, so until then the queue is a Poisson count."""
    channel = jaxsim.load(CONFIGS / "channel.toml")
    found = jaxsim.transient(KEY, channel, [0.5, 0.99], 40_000, confidence=FOUR_SIGMA)
    assert covers(found["queue_length"].value, channel.arrival_rate * np.array([0.5, 0.99]))


def test_the_command(command, tmp_path):
    file = CONFIGS / "web_service.toml"
    code, output, _ = command("transient", file, "--until", 4, "--points", 3, "--json")
    result = json.loads(output)
    assert code == 0 and result["exact"] and result["times"] == [0, 2, 4]
    assert result["metrics"]["queue_length"]["mean"][0] == [0, 0, 0]
    for flags in ("--until", 0), ("--until", 1, "--start", "[99,0,0]"), ("--until", 1e30):
        assert command("transient", file, *flags)[0] == 2


@pytest.mark.parametrize("times", [[], [2, 1], [-1], [np.nan], 3.0])
def test_bad_times_are_refused(times):
    with pytest.raises(jaxsim.InputError, match="times"):
        jaxsim.transient(KEY, jaxsim.markov_chain([[1.0]]), times)
