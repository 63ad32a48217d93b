"""What was drawn and stored by earlier releases must stay as it is.

If a golden sample changes, users' seeds no longer give their samples: undo the change, or make
it a new stream. The run folders are never to be regenerated.
"""

import json
import shutil

import jax
import numpy as np
import pytest

import jaxsim
from tests.laws import CONFIGS, ROOT

STORED = ROOT / "tests" / "stored"
CASES_FILE = STORED / "golden.json"
GOLDEN = json.loads(CASES_FILE.read_text())


def figures(case):
    """What the case's call gives today, as nested lists."""
    folder = CONFIGS if (CONFIGS / case["file"]).exists() else STORED / "models"
    model, key = jaxsim.load(folder / case["file"], case.get("set")), jax.random.key(2026)
    if case.get("call") == "simulate":
        options = {name: case[name] for name in ("method", "start", "warm_up") if name in case}
        result = jaxsim.simulate(key, model, 4096, **options)
        found = [result.steps, *(estimate.mean for estimate in list(result.values())[:2])]
    elif case.get("call") == "trajectories":
        result = jaxsim.trajectories(key, model, 20.0, points=5)
        found = [result.states, result.lower, result.upper]
    else:
        count, named = case.get("n", 4), {"method": case["method"], "stream": case.get("stream")}
        found = jaxsim.sample(key, model, count, first=10**9, **named).states
    return [np.asarray(leaf, float).tolist() for leaf in jax.tree.leaves(found)]


def label(case):
    return " ".join(str(case[key]) for key in ("call", "file", "method", "stream") if key in case)


def marks(case):
    """Forward runs and the sets of queues take long to compile."""
    return [pytest.mark.slow] if "call" in case or case["method"] == "queue-sets" else []


CASES = [pytest.param(case, marks=marks(case)) for case in GOLDEN["cases"]]


@pytest.mark.parametrize("case", CASES, ids=label)
def test_golden_samples(case):
    tolerance = 2e-3 if case["file"] == "squirrel.toml" else 1e-4  # whole numbers match exactly
    for found, golden in zip(figures(case), case["states"], strict=True):
        np.testing.assert_allclose(found, golden, rtol=0, atol=tolerance)


def test_a_version_1_folder_opens_and_extends(command, tmp_path):
    folder = shutil.copytree(STORED / "web-v1", tmp_path / "run")
    run = jaxsim.open_run(folder)
    assert (run.n, run.seed, run.method) == (100, 7, "monotone")
    again = jaxsim.sample(jax.random.key(7), run.model, 100, method="monotone")
    assert np.array_equal(run.states, again.states)
    assert (
        command("sample", CONFIGS / "web_service.toml", "--seed", 7, "-n", 150, "--out", folder)[0]
        == 0
    )
    assert np.array_equal(jaxsim.open_run(folder).states[:100], run.states)


def test_a_version_1_folder_with_fields_opens():
    run = jaxsim.open_run(STORED / "squirrel-v1")
    assert list(run.to_pandas()) == ["nodes", "fluid", "fluid_low", "fluid_high"]
    assert np.all(run.states.fluid_high - run.states.fluid_low <= run.model.epsilon)
    assert run.summary(0.9999)["fluid"].low < 363.46 < run.summary(0.9999)["fluid"].high


@pytest.mark.slow
def test_a_folder_that_gave_epsilon_resumes_from_a_file_that_leaves_it_out(command, tmp_path):
    folder = shutil.copytree(STORED / "squirrel-v1", tmp_path / "run")
    assert command("sample", CONFIGS / "squirrel.toml", "-n", 60, "--out", folder)[0] == 0
    assert (jaxsim.open_run(folder).n, jaxsim.open_run(folder).epsilon) == (60, 1e-3)
