import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import InputError, variates
from jaxsim.variates.uniform import uniform
from tests.laws import KEY, SIGNIFICANCE, chi_square, standard_errors

N = 1 << 15


def fit(values, law):
    return stats.kstest(np.asarray(values, np.float64), getattr(law, "cdf", law)).pvalue


def in_square(key, shape=()):
    return jax.random.uniform(key, shape, minval=-1)


def semicircle(key, height, n=N, **options):
    def density(x):
        return 2 / jnp.pi * jnp.sqrt(1 - x**2)

    return variates.rejection(key, in_square, density, lambda x: height, n, **options)


@pytest.mark.parametrize("double", [False, True])
def test_a_uniform_is_never_0_or_1(double):
    with jax.enable_x64(double):
        words = jnp.array([0, 2**32 - 1], jnp.uint32)
        for values in (uniform(words), uniform(words, words)):
            assert 0 < values[0] < 1e-9 and 1 - 1e-6 < values[1] < 1


def test_inversion():
    drawn = jax.jit(variates.exponential, static_argnums=2)(KEY, 2.5, N)
    assert fit(drawn, stats.expon(scale=0.4)) > SIGNIFICANCE > fit(drawn, stats.expon(scale=0.42))
    pareto = jax.jit(lambda key: variates.by_inversion(key, lambda u: u ** (-1 / 3), N))(KEY)
    assert fit(pareto, stats.pareto(3)) > SIGNIFICANCE


def test_box_muller_gives_independent_normals():
    pairs = np.asarray(jax.jit(variates.box_muller, static_argnums=1)(KEY, N))
    assert min(fit(column, stats.norm) for column in pairs.T) > SIGNIFICANCE
    cells = (4 * stats.norm.cdf(pairs)).astype(int) @ [4, 1]
    assert chi_square(cells, np.arange(16), np.ones(16)) > SIGNIFICANCE


def test_mixture():
    parts = [lambda key: jax.random.normal(key) - 3, lambda key: jnp.nan, jax.random.exponential]
    drawn = jax.jit(lambda key: variates.mixture(key, [1e300, 0, 3e300], parts, N))(KEY)
    assert fit(drawn, lambda x: (stats.norm.cdf(x + 3) + 3 * stats.expon.cdf(x)) / 4) > SIGNIFICANCE


@pytest.mark.slow
def test_traced_weights_that_make_no_sense_may_be_marked():
    def draw(weights):
        return variates.mixture(KEY, weights, [jax.random.normal] * 2, 4, throw=False)

    drawn = jax.vmap(draw)(np.array([[1.0, 2], [1, -2]]))
    assert np.isfinite(drawn[0]).all() and np.isnan(drawn[1]).all()


def test_conditional_rejection_fills_the_disk():
    disk = variates.conditional(KEY, lambda key: in_square(key, (2,)), lambda p: p @ p <= 1, N)
    assert fit(np.sum(disk.values**2, axis=1), stats.uniform) > SIGNIFICANCE
    assert standard_errors(disk.trials, 4 / np.pi) < 4
    with pytest.raises(InputError, match="no proposal was accepted in 5 trials"):
        variates.conditional(KEY, in_square, lambda x: x > 2, N, max_trials=5)


def test_von_neumann_rejection_reports_a_violated_bound():
    both = jax.jit(jax.vmap(lambda height: semicircle(KEY, height, throw=False)))
    drawn = both(jnp.array([2 / np.pi, 0.5]))
    assert drawn.accepted[0].all() and not drawn.violated[0].any()
    assert fit(drawn.values[0], stats.semicircular) > SIGNIFICANCE
    assert fit(drawn.values[1], stats.semicircular) < SIGNIFICANCE
    assert np.array_equal(drawn.violated[1], stats.semicircular.pdf(drawn.values[1]) > 0.500005)
    with pytest.raises(Exception, match="above its bound"):
        jax.block_until_ready(jax.jit(lambda key: semicircle(key, 0.5, 64))(KEY))


def test_poisson_from_tiny_means_to_those_whose_first_term_underflows():
    means = np.float32([0, 0.01, 3.5, 1000.25, 1e6, 2e6, -1])
    each = jax.vmap(lambda mean: variates.poisson(KEY, mean, N, max_mean=1e6))
    drawn = np.asarray(jax.jit(each)(means))
    assert not drawn[0].any() and np.all(drawn[-2:] == -1)
    for mean, counts in zip(means[1:5].tolist(), drawn[1:5], strict=True):
        support = np.arange(max(0, int(mean) - 6000), int(mean) + 6000)
        assert chi_square(counts, support, stats.poisson.pmf(support, mean)) > SIGNIFICANCE
        assert standard_errors(counts, mean) < 4


def test_every_generator_lowers_for_accelerators():
    def draw(key):
        return (
            variates.box_muller(key, 8),
            variates.poisson(key, 3.0, 8),
            variates.mixture(key, [1, 2], [jax.random.normal, jax.random.exponential], 8),
            semicircle(key, 1.0, 8, throw=False),
        )

    assert (
        "callback"
        not in jax.export.export(
            jax.jit(lambda key: jax.tree.leaves(draw(key))), platforms=["cuda", "tpu"]
        )(KEY).mlir_module()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: variates.exponential(KEY, 0, 5), "rate is 0"),
        (lambda: variates.exponential(KEY, [1, 2], 5), "rate holds several"),
        (lambda: variates.mixture(KEY, [1], [3.0], 5), r"components\[0\] is 3.0; pass a function"),
        (
            lambda: variates.mixture(KEY, [1, 1], [jax.random.normal, jax.random.key_data], 5),
            "like the first",
        ),
        (lambda: variates.box_muller(KEY, -1), "n is -1"),
        (lambda: variates.box_muller(7, 1), "pass a JAX key"),
        (lambda: variates.poisson(KEY, 1e9, 5), "mean is 1e"),
        (lambda: variates.mixture(KEY, [1, 2], [jax.random.normal], 5), "one weight for each"),
        (lambda: variates.mixture(KEY, [-1], [jax.random.normal], 5), r"weights\[0\] is -1"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
