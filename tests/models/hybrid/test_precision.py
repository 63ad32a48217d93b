"""An epsilon that is left out follows the precision, and one that cannot be met is refused."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim.cli.main import run
from tests.laws import CONFIGS

KEY = jax.random.key(0)
PAPER = CONFIGS / "squirrel.toml"
REMEDIES = r"leave it out or raise it.*jax_enable_x64"


def tank(inflow=1e4, **options):
    return jaxsim.hybrid_model(
        lambda tap, level, inflow: tap * inflow - level,
        lambda tap, level, event, _: (event, level),
        [3.0, 2.0],
        modes=(0, 1),
        fluids=(0, 1e4),
        parameters=inflow,
        monotone=True,
        **options,
    )


def hit(cache, theta, alpha, n=200):
    changed = cache.replace(theta=theta, alpha=alpha)
    return jaxsim.expectation(KEY, changed, "hit_probability", n)


def test_a_left_out_epsilon_is_the_usual_one_wherever_that_can_be_met():
    cache = jaxsim.load(PAPER)
    models = [cache, cache.replace(theta=1e-3), cache.replace(theta=1e-7), tank()]
    assert [model.epsilon for model in models] == [1e-3, 1e-2, 1e-1, 1e-1]
    with jax.enable_x64(True):
        assert [model.epsilon for model in models] == [1e-3] * 4
    assert cache.replace(epsilon=0.5).replace(theta=1e-7).epsilon == 0.5
    assert cache.replace(epsilon=0.5).replace(epsilon=None).epsilon == 1e-3


def test_traced_parameters_get_the_epsilon_that_their_values_would():
    cache, thetas = jaxsim.load(PAPER), np.logspace(-7, 1, 33)
    traced = jax.jit(jax.vmap(lambda theta: cache.replace(theta=theta).epsilon))(thetas)
    assert np.allclose(traced, [cache.replace(theta=theta).epsilon for theta in thetas])


@pytest.mark.parametrize(
    "call",
    [
        lambda cache: hit(cache, 1e-7, 1.0),
        lambda cache: jaxsim.check(cache.replace(theta=1e-7)),
        lambda cache: jax.jit(lambda alpha: hit(cache.replace(epsilon=1e-9), 1e-7, alpha))(1.0),
        lambda _: jax.jit(lambda x: jaxsim.sample(KEY, tank(x, epsilon=1e-3), 5))(1e4),
    ],
)
def test_too_fine_an_epsilon_is_refused_before_anything_compiles(call, compiled):
    with pytest.raises(jaxsim.InputError, match=REMEDIES):
        call(jaxsim.load(PAPER, {"epsilon": 1e-3}))
    assert compiled == []


def test_vmap_and_grad_refuse_it_before_the_sampler_compiles(compiled):
    cache = jaxsim.load(PAPER, {"epsilon": 1e-3})
    with pytest.raises(jaxsim.InputError, match=REMEDIES):
        jax.vmap(lambda theta: hit(cache, theta, 1.0))(np.array([1, 1e-7]))
    with pytest.raises(jaxsim.InputError, match=REMEDIES):
        jax.grad(lambda theta: hit(cache, theta, 1.0))(1e-7)
    assert not [name for name in compiled if "draw" in name]


@pytest.mark.slow
def test_under_jit_the_run_names_both_remedies():
    cache = jaxsim.load(PAPER, {"epsilon": 1e-3})
    with pytest.raises(Exception, match=REMEDIES):
        jax.jit(lambda theta: hit(cache, theta, 1.0))(1e-7).block_until_ready()


@pytest.mark.slow
def test_float32_values_and_gradients_are_right_over_the_whole_range():
    """At alpha = 1 there is a formula. The slope in alpha is checked by a difference of samples."""
    cache, n = jaxsim.load(PAPER), 2000
    figures = jax.jit(jax.value_and_grad(lambda *point: hit(cache, *point, n), argnums=(0, 1)))

    def exact(theta):
        return jaxsim.solve(cache.replace(theta=theta, alpha=1))["hit_probability"].mean

    # The spread of each figure among samples is at most about that of the nodes, twice over.
    error = 2 * (np.sqrt(250) / 500) / np.sqrt(n)
    for theta in np.logspace(-7, 1, 9):
        value, (in_theta, in_alpha) = figures(theta, 1.0)
        assert value.dtype == jnp.float32
        assert value == pytest.approx(exact(theta), rel=4 * error)
        slope = (exact(1.001 * theta) - exact(0.999 * theta)) / (0.002 * theta)
        assert in_theta == pytest.approx(slope, rel=4 * error)
        rise = figures(theta, 1.01)[0] - figures(theta, 0.99)[0]
        assert in_alpha == pytest.approx(float(rise) / 0.02, rel=0.02)


@pytest.mark.slow
def test_results_say_what_epsilon_was():
    model = tank()
    samples = jaxsim.sample(KEY, model, 64)
    widths = samples.states.fluid_high - samples.states.fluid_low
    assert np.all(samples.epsilon == np.float32(0.1)) and 0.01 < widths.max() <= 0.1
    assert jaxsim.summary(model, samples).epsilon == jaxsim.estimate(KEY, model, 64).epsilon == 0.1
    assert jaxsim.simulate(KEY, model, 10_000).epsilon == 0.1
    assert jaxsim.analyse(model, precision="10%").epsilon == 0.1
    assert jaxsim.sample(KEY, jaxsim.load(PAPER), 4, method="asymptotic").epsilon is None
    halving = jaxsim.recurrence(lambda x, u, _: (x + u) / 2, noise=(), lowest=0.0, highest=1.0)
    assert jaxsim.estimate(KEY, halving, 64).epsilon == 1e-5


@pytest.mark.slow
def test_a_folder_resumes_with_its_own_epsilon(command, tmp_path, monkeypatch):
    arguments = ["sample", str(PAPER), "--set", "theta=1e-7", "--out", str(tmp_path / "run")]
    with monkeypatch.context() as patch, jax.enable_x64(False):  # as on a TPU
        patch.setattr("jaxsim.cli.app._set_up_jax", lambda: None)
        assert run([*arguments, "-n", "32"]) == 0
    code, printed, error = command(*arguments, "-n", 64)
    assert code == 0 and printed.count("epsilon 0.1") == 2, error
    stored = jaxsim.open_run(tmp_path / "run")
    assert (stored.n, stored.epsilon, stored.summary().epsilon) == (64, 0.1, 0.1)

    # An earlier release stored no epsilon if the file had none, and that meant 0.001.
    manifest = json.loads((tmp_path / "run" / "manifest.json").read_text())
    del manifest["model"]["epsilon"]
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "manifest.json").write_text(json.dumps(manifest))
    assert jaxsim.open_run(tmp_path / "old").epsilon == 1e-3


@pytest.mark.slow
def test_json_and_sample_files_hold_it(command, tmp_path):
    _, printed, _ = command("sample", PAPER, "-n", 32, "--json", "--out", tmp_path / "kept.npz")
    assert json.loads(printed)["epsilon"] == np.load(tmp_path / "kept.npz")["epsilon"] == 1e-3
