"""The choice of kernel, with stand-ins for a GPU's fused kernel. tests/gpu runs the real one."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim.cftp.fused import kernel as fused
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.sampling import kernels
from jaxsim.sampling.compiled import checked_options
from tests.laws import KEY
from tests.networks import single_queue

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _no_verdicts(monkeypatch):
    monkeypatch.setattr(kernels, "_comparisons", {})


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(kernels, "device_obstacle", lambda: None)


def states(model, kernel):
    return jaxsim.sample(KEY, model, 100, method="monotone", kernel=kernel).states


def assert_falls_back(model, kernel, reason):
    with pytest.warns(UserWarning, match=reason) as warned:
        drawn = [states(each, kernel) for each in (model, model.replace(arrival_rate=np.ones(1)))]
    assert len(warned) == 1
    np.testing.assert_array_equal(drawn[0], states(model, "portable"))


def test_a_cpu_warns_only_if_asked_for_the_fused_kernel():
    states(single_queue(), "auto")
    assert_falls_back(single_queue(), "fused", "NVIDIA GPU")
    with pytest.raises(jaxsim.InputError, match="portable"):
        states(single_queue(), "portible")


def test_a_kernel_that_is_wrong_on_purpose_is_not_used(gpu, monkeypatch):
    def other_events(self, bounds, streams, *rest):
        return BlockKernel.run(self, bounds, streams._replace(low=streams.low + 1), *rest)

    monkeypatch.setattr(fused.FusedKernel, "run", other_events)
    assert_falls_back(single_queue(capacity=11), "auto", "other samples")


@pytest.mark.slow
def test_a_kernel_that_does_not_compile_is_no_crash(gpu):
    """Mosaic GPU really cannot compile for this CPU."""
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
    monkeypatch.setattr(fused.FusedKernel, "run", BlockKernel.run)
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
@pytest.mark.slow
def test_the_doctor_reports_versions_kernels_and_speed(command):
    code, out, _ = command("doctor", "--json")
    report = json.loads(out)["report"]
    assert code == 0 and report["jax"] == jax.__version__ and "cpu" in report["devices"]
    assert "NVIDIA" in report["squirrel, fused gradient"]
    assert float(report["tandem, samples a second"].replace(",", "")) > 0
