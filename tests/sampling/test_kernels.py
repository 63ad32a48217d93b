"""The choice of kernel and of stream. A GPU's trial is run here on the CPU's own kernels."""

import json
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim.cftp import fused
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.jaxprs.emitter import cpu
from jaxsim.sampling import kernels
from jaxsim.sampling.compiled import checked_options
from jaxsim.variates import alias
from tests.laws import CONFIGS, KEY
from tests.networks import single_queue

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _no_verdicts(monkeypatch):
    monkeypatch.setattr(kernels, "_comparisons", {})


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(kernels, "needs_trial", lambda: True)


def states(model, kernel):
    return jaxsim.sample(KEY, model, 100, method="monotone", kernel=kernel).states


def assert_falls_back(model, kernel, reason):
    with pytest.warns(UserWarning, match=reason) as warned:
        drawn = [states(each, kernel) for each in (model, model.replace(arrival_rate=np.ones(1)))]
    assert len(warned) == 1
    np.testing.assert_array_equal(drawn[0], states(model, "portable"))


def test_a_device_without_one_warns_only_if_asked_for_the_fused_kernel(monkeypatch):
    monkeypatch.setattr(kernels, "device_obstacle", lambda: "it needs a CPU")
    states(single_queue(), "auto")
    assert_falls_back(single_queue(), "fused", "it needs a CPU")
    with pytest.raises(jaxsim.InputError, match="portable"):
        states(single_queue(), "portible")


@pytest.mark.parametrize(
    ("capability", "fits"), [("7.0", False), ("7.5", True), ("12.0", True), ("gfx90a", False)]
)
def test_the_cards_that_are_tried(monkeypatch, capability, fits):
    card = SimpleNamespace(platform="gpu", compute_capability=capability, device_kind="a card")
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    assert (kernels.device_obstacle() is None) == fits


def test_a_step_that_the_emitter_cannot_do_is_left_to_the_portable_kernel():
    def step(state, event):
        return jnp.sort(jnp.clip(state + jnp.array([1, -1])[event], 0, 3))

    model = jaxsim.event_model(step, [1.0, 1.5], lowest=[0, 0], highest=[3, 3], monotone=True)
    with pytest.warns(UserWarning, match="has none for this model"):
        np.testing.assert_array_equal(states(model, "fused"), states(model, "auto"))


def test_a_named_method_stays_on_the_first_stream(never_solved):
    model, draw = single_queue(capacity=9), partial(jaxsim.sample, KEY, n=200)
    default, named = draw(model), draw(model, method="monotone")
    assert (default.stream, named.stream) == (2, 1)
    assert not np.array_equal(default.states, named.states)
    np.testing.assert_array_equal(draw(model, stream=1).states, named.states)
    np.testing.assert_array_equal(draw(model, method="monotone", stream=2).states, default.states)
    assert jaxsim.summary(model, default).stream == jaxsim.estimate(KEY, model, 200).stream == 2
    assert draw(jaxsim.load(CONFIGS / "discrete.toml"), stream=2).stream == 1
    with pytest.raises(jaxsim.InputError, match="stream"):
        draw(model, stream=3)


def test_a_folder_resumes_on_its_own_stream(command, tmp_path):
    run = partial(command, "sample", CONFIGS / "tandem.toml", "--json", "--out")
    model = jaxsim.load(CONFIGS / "tandem.toml")
    for stream in (1, 2):
        folder = tmp_path / str(stream)
        run(folder, "-n", 20, "--stream", stream)
        for more in (("-n", 30), ("-n", 40, "--method", "monotone")):
            assert json.loads(run(folder, *more)[1])["stream"] == stream
        stored = jaxsim.open_run(folder)
        assert stored.stream == stream
        np.testing.assert_array_equal(
            stored.states, jaxsim.sample(KEY, model, 40, stream=stream).states
        )
        code, _, error = run(folder, "--stream", 3 - stream)
        assert code == 2 and "stream_version" in error
    run(tmp_path / "one.npz", "-n", 20)
    assert np.load(tmp_path / "one.npz")["stream_version"] == 2


def test_a_kernel_that_is_wrong_on_purpose_is_not_used(gpu, monkeypatch):
    def other_events(self, bounds, streams, *rest):
        return BlockKernel.run(self, bounds, streams._replace(low=streams.low + 1), *rest)

    monkeypatch.setattr(fused.FusedKernel, "run", other_events)
    assert_falls_back(single_queue(capacity=11), "auto", "other samples")


@pytest.mark.slow
def test_a_kernel_that_does_not_run_is_no_crash(gpu, monkeypatch):
    monkeypatch.setattr(cpu, "register", lambda module, target: "a_call_that_XLA_lacks")
    monkeypatch.setattr(alias, "as_one_kernel", lambda function: function())
    jax.clear_caches()
    assert_falls_back(single_queue(capacity=12), "auto", "failed to compile")
    with pytest.warns(UserWarning, match="failed to compile"):
        traced = jax.jit(states, static_argnums=1)(single_queue(capacity=13), "fused")
    np.testing.assert_array_equal(traced, states(single_queue(capacity=13), "portable"))


@pytest.mark.parametrize(
    ("seconds", "asked", "used"),
    [(0.5, "auto", "fused"), (2, "fused", "fused"), (2, "auto", "portable")],
)
@pytest.mark.slow
def test_a_right_kernel_must_be_faster_unless_asked_for(gpu, monkeypatch, seconds, asked, used):
    compare, model = kernels.compare_kernels, single_queue(capacity=14)
    timed = lambda *each: replace(compare(*each), portable_seconds=1, fused_seconds=seconds)  # noqa: E731
    monkeypatch.setattr(kernels, "compare_kernels", timed)
    options = checked_options(model, "monotone", None, kernel=asked)
    if used == "portable":
        with pytest.warns(UserWarning, match="no faster"):
            kernels.settled_options(model, options)
    assert kernels.settled_options(model, options).kernel == used
    under_jit = []
    jax.eval_shape(lambda model: under_jit.append(kernels.settled_options(model, options)), model)
    assert under_jit[0].kernel == used


@pytest.mark.slow
def test_the_doctor_reports_versions_kernels_and_speed(command):
    code, out, _ = command("doctor", "--json")
    report = json.loads(out)["report"]
    assert code == 0 and report["jax"] == jax.__version__ and "cpu" in report["devices"]
    verdicts = [text for name, text in report.items() if "fused" in name]
    assert len(verdicts) == 3 and all(text.startswith("used: same samples") for text in verdicts)
    assert float(report["tandem, samples a second"].replace(",", "")) > 0
