import dataclasses
import json
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim
from jaxsim import phase_type
from jaxsim.core.model import build_sampler
from jaxsim.variates.phase_type.operations import Product
from jaxsim.variates.stream import root_of, stream_of
from tests.laws import CONFIGS, KEY, SIGNIFICANCE, assert_lowers, chi_square

N = 1 << 16
EXAMPLE = jaxsim.load(CONFIGS / "phase_type.toml")
# Both have a mass at zero.
BRANCHES = phase_type([0.5, 0.3], form="hyper-erlang", rates=[1, 6], lengths=[2, 5])
LOOPS = phase_type(
    [0.3, 0.1, 0.1, 0.1, 0.2], form="monocyclic", rates=[2, 9], lengths=[2, 3], feedback=[0.6, 0.3]
)
CASES = {
    "cheapest": EXAMPLE,
    "play": EXAMPLE,
    "neuts-pagano": LOOPS,
    "hyper-erlang": BRANCHES,
    "cf1": BRANCHES,
    "monocyclic": LOOPS,
}


def fit(times, law):
    """The p-value of counts at zero and in 60 intervals, under the matrix exponential."""
    edges = law.moment(1) * np.r_[0, np.geomspace(0.01, 8, 60)]
    cells = np.searchsorted(edges, np.asarray(times))
    return chi_square(cells, np.arange(62), np.diff(law.cdf(edges), prepend=0, append=1))


@pytest.mark.parametrize("method", CASES)
@pytest.mark.slow
def test_each_generator_has_the_law_and_the_cost_of_its_formula(method):
    law = CASES[method]

    @jax.jit
    def counted(law):
        generator = build_sampler(law, method)
        streams = stream_of(root_of(KEY), jnp.arange(N))
        return jax.vmap(generator.counted, (None, 0))(generator.tables()[0], streams)

    times, counts = counted(law)
    assert fit(times, law) > SIGNIFICANCE > fit(1.04 * times, law)
    for count, mean in zip(map(np.asarray, counts), law.cost(method), strict=True):
        assert abs(count.mean() - mean) <= 4 * stats.sem(count)
    if method in ("cheapest", "play"):  # lanes and tiles change no sample
        drawn = jaxsim.sample(KEY, law, 3000, method=method, first=50).states
        np.testing.assert_allclose(drawn, times[50:3050], rtol=1e-4, atol=1e-6)
    if method in ("play", "neuts-pagano", "monocyclic"):
        assert_lowers(law, method=method)


def test_long_erlangs_do_not_underflow():
    law = phase_type([1], form="hyper-erlang", rates=[3], lengths=[500])
    times = np.asarray(jaxsim.sample(KEY, law, 2048).states, np.float64)
    assert stats.kstest(times, stats.gamma(500, scale=1 / 3).cdf).pvalue > SIGNIFICANCE
    smallest = jax.lax.fori_loop(0, 99, lambda _, p: p.times(2.0**-66), Product.empty())
    assert smallest.erlang() == pytest.approx(99 * 66 * np.log(2))


@pytest.mark.slow
def test_traced_rates_are_played_as_given_and_checked():
    def draw(generator):
        law = LOOPS.replace(generator=generator)
        return jaxsim.sample(KEY, law, 8192, throw=False)

    closed = LOOPS.generator - np.diag(LOOPS.generator.sum(axis=1))
    samples = jax.jit(jax.vmap(draw))(np.stack([2 * LOOPS.generator, closed, -LOOPS.generator]))
    assert fit(2 * samples.states[0], LOOPS) > SIGNIFICANCE
    assert samples.coalesced[0].all() and not samples.coalesced[1:].any()


def test_forms_survive_a_cast_to_floats():
    law = jax.tree.map(lambda leaf: np.asarray(leaf, float), EXAMPLE)
    assert law.cost() == EXAMPLE.cost()
    for method in ("cheapest", "play"):
        draw = partial(jaxsim.sample, KEY, n=8, method=method, throw=False)
        assert jax.eval_shape(draw, law).states.shape == (8,)


def test_stale_forms_give_no_sample_under_jit():
    @jax.jit
    def draw(law, factor):
        law = dataclasses.replace(law, generator=factor * law.generator)
        return jaxsim.sample(KEY, law, 8, throw=False).coalesced

    assert draw(EXAMPLE, 1.0).all() and not draw(EXAMPLE, 2.0).any()


def test_the_command_reads_a_form_from_a_file(command, tmp_path):
    path = tmp_path / "law.toml"
    path.write_text('kind = "phase_type"\nform = "CF-1"\ninitial = [0.5, 0.25]\nrates = [1, 4]')
    code, output, _ = command("solve", path, "--json")
    time = json.loads(output)["metrics"]["time"]
    assert code == 0 and time["mean"] == pytest.approx(0.5 * 1.25 + 0.25 * 0.25)
    code, _, error = command("sample", CONFIGS / "phase_type.toml", "--method", "cf1")
    assert code == 2 and "no CF-1 form" in error
