"""A sweep resumes from its run folder, and leaves any other folder alone."""

import json
import shutil
import subprocess
import sys

import jax
import pytest

import jaxsim
from jaxsim.decisions.sweeping.plan import SweepPlan
from jaxsim.storage.fingerprints import Fingerprint
from tests.laws import CONFIGS, ROOT

AXES = {"q.arrival_rate": [0.5, 1.5], "q.service_rate": [1, 2, 3]}


def desk(capacity=4):
    return jaxsim.open_network(
        [jaxsim.Queue("q", capacity=capacity, arrival_rate=1, service_rate=1)]
    )


def run(out, seed=0, model=None, axes=AXES, **changes):
    options = {"metric": ["queue_length", "throughput.q"], "n": 50, "method": "monotone"}
    options |= {"gradient": False, **changes}
    return jaxsim.sweep(jax.random.key(seed), model or desk(), axes, out=out, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_a_resumed_sweep_does_only_what_is_missing(tmp_path, monkeypatch):
    def interrupt(phrase):
        if phrase == "4 of 6 points":
            raise KeyboardInterrupt

    whole = run(None, gradient=True)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, gradient=True, progress=interrupt)
    chunks = sorted(tmp_path.glob("chunk-*"))
    chunks[1].write_bytes(chunks[1].read_bytes()[:-40])
    evaluated, figures_at = [], SweepPlan.figures_at
    monkeypatch.setattr(
        SweepPlan, "figures_at", lambda plan, at: evaluated.append(at) or figures_at(plan, at)
    )
    with pytest.warns(UserWarning, match="damaged"):
        resumed = run(tmp_path, gradient=True)
    assert sorted(evaluated) == [1, 4, 5]
    assert resumed.to_pandas().equals(whole.to_pandas()) and repr(resumed) == repr(whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "another key"),
        ({"model": desk(5)}, "another model"),
        ({"axes": AXES | {"q.service_rate": [1, 2, 4]}}, "another grid"),
        ({"n": 60}, "n 50, not 60"),
        ({"method": None}, "method 'monotone', not 'exact'"),
        ({"stream": 2}, "stream 1, not 2"),
        ({"metric": "throughput"}, "metrics"),
        ({"confidence": 0.9}, "confidence"),
    ],
)
def test_the_folder_of_another_sweep_is_refused_and_kept(tmp_path, change, message):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jaxsim.InputError, match=message):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_function_that_reads_a_changed_value_is_noticed(tmp_path):
    def above(level):
        return lambda state: state[0] > level

    first = run(tmp_path, metric=above(1))
    assert run(tmp_path, metric=above(1)).columns() == first.columns()
    with pytest.raises(jaxsim.InputError, match="other figures"):
        run(tmp_path, metric=above(2))


def test_samples_and_sweeps_keep_out_of_each_others_folders(tmp_path, command):
    run(swept := tmp_path / "swept")
    shutil.copytree(ROOT / "tests" / "stored" / "web-v1", sampled := tmp_path / "sampled")
    before = contents(swept), contents(sampled)
    with pytest.raises(jaxsim.InputError, match="holds a sweep, not samples"):
        jaxsim.open_run(swept)
    code, _, error = command("sample", CONFIGS / "discrete.toml", "--out", swept)
    assert code == 2 and "holds a sweep" in error
    with pytest.raises(jaxsim.InputError, match="holds samples"):
        run(sampled)
    assert (contents(swept), contents(sampled)) == before
    manifest = json.loads((swept / "manifest.json").read_text())
    (swept / "manifest.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(jaxsim.InputError, match="upgrade"):
        run(swept)


@pytest.mark.slow
def test_a_model_has_the_same_fingerprint_in_another_process():
    names = "web_service", "two_classes", "hospital_ward", "squirrel", "weather"
    paths = [str(CONFIGS / f"{name}.toml") for name in names]
    script = f"""
import jaxsim
from jaxsim.storage.fingerprints import Fingerprint
print(*(Fingerprint(jaxsim.load(path)).digest for path in {paths}))
"""
    theirs = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert theirs == [Fingerprint(jaxsim.load(path)).digest for path in paths]
    assert len(set(theirs)) == len(paths)
