"""What was drawn and stored by earlier releases must stay as it is.

If a golden sample changes, users' seeds no longer give their samples: undo the change, or raise
STREAM_VERSION and record new ones. The run folders are never to be regenerated.
"""

import json
import shutil

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim.variates.stream import STREAM_VERSION
from tests.laws import CONFIGS, ROOT

STORED = ROOT / "tests" / "stored"
GOLDEN = json.loads((STORED / "golden.json").read_text())


def draw(case):
    model = jaxsim.load(CONFIGS / case["file"], case.get("set"))
    samples = jaxsim.sample(jax.random.key(2026), model, 4, first=10**9, method=case["method"])
    return [np.asarray(leaf, float).tolist() for leaf in jax.tree.leaves(samples.states)]


@pytest.mark.parametrize(
    "case", GOLDEN["cases"], ids=lambda case: f"{case['file']} {case['method']}"
)
def test_golden_samples(case):
    assert GOLDEN["stream_version"] == STREAM_VERSION
    for drawn, golden in zip(draw(case), case["states"], strict=True):
        np.testing.assert_allclose(drawn, golden, rtol=0, atol=2e-3)  # whole numbers match exactly


def test_a_version_1_folder_opens_and_extends(command, tmp_path):
    folder = shutil.copytree(STORED / "web-v1", tmp_path / "run")
    run = jaxsim.open_run(folder)
    assert (run.n, run.seed, run.method) == (100, 7, "monotone")
    assert np.array_equal(run.states, jaxsim.sample(jax.random.key(7), run.model, 100).states)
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
