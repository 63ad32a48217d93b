import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxsim
from tests.laws import KEY


@jax.jit
def figures(initial, generator, times):
    law = jaxsim.phase_type(initial, generator)
    return law.cdf(times), law.pdf(times), law.moment(1)


@pytest.mark.parametrize("fast", [1.0, 1e4, 1e10])
def test_a_stiff_law_keeps_its_digits(fast):
    rates, times = np.array([fast, 1e-4]), np.array([1e-9, 1e3, 2e4, 3e5])
    cdf = -np.expm1(-np.outer(times, rates)).mean(axis=1)
    pdf = np.exp(-np.outer(times, rates)) @ rates / 2
    traced = figures(np.array([0.5, 0.5]), -np.diag(rates), times)
    np.testing.assert_allclose(traced[:2], [cdf, pdf], rtol=5e-5)
    law = jaxsim.phase_type([0.5, 0.5], -np.diag(rates))
    np.testing.assert_allclose([law.cdf(times), law.pdf(times)], [cdf, pdf], rtol=1e-12)


def test_the_distribution_function_has_derivatives_in_time_and_in_rates():
    initial, generator = np.array([0.7, 0.2]), np.array([[-3.0, 2], [1, -1]])

    def cdf(scale, time):
        return jaxsim.phase_type(initial, scale * generator).cdf(time)

    density = initial @ linalg.expm(2.5 * generator) @ -generator.sum(axis=1)
    slopes = jax.jit(jax.grad(cdf, (0, 1)))(1.0, 2.5)
    np.testing.assert_allclose(slopes, [2.5 * density, density], rtol=1e-4)


@pytest.mark.parametrize(
    ("initial", "generator"),
    [
        ([1, 0], [[-1, 3], [0, -1]]),
        ([1, 1], [[-1, 0], [0, -1]]),
        ([1, 0], [[-1, -0.5], [0, -1]]),
    ],
)
def test_a_traced_law_that_is_none_gives_nan(initial, generator):
    result = figures(np.array(initial, float), np.array(generator, float), np.ones(4))
    assert np.isnan(np.hstack(result)).all()


def test_a_zero_in_the_fourth_decimal_makes_no_mass_at_zero():
    initial, generator = np.array([0.1950, 0.7236, 0.0813]), -np.eye(3)
    assert jaxsim.phase_type(initial, generator).cdf(0) < 1e-15
    assert figures(initial, generator, np.zeros(1))[0] < 1e-6
    assert jaxsim.phase_type([0.195, 0.723, 0.081], generator).cdf(0) == pytest.approx(1e-3)


@pytest.mark.slow
def test_four_decimals_are_mended_as_on_the_host():
    initial = np.array([0.3334, 0.3334, 0.3333, 0])
    generator = -np.diag([1.0, 1, 2, 3])
    generator[0, 1:] = 0.3334, 0.3334, 0.3333

    def draw(initial, generator):
        return jaxsim.sample(KEY, jaxsim.phase_type(initial, generator), 50, method="play").states

    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(draw)(initial, generator)
        np.testing.assert_allclose(traced, draw(initial, generator), rtol=1e-5)


@pytest.mark.slow
def test_derivatives_are_whole_at_the_ends_of_a_range():
    erlang = jaxsim.phase_type([1, 0], [[-3, 3], [0, -3]])
    assert jax.grad(erlang.pdf)(0.0) == pytest.approx(9)

    def chance(start):  # of 1 - start exp(-2)
        return jaxsim.phase_type(start[None], [[-2.0]]).cdf(1.0)

    assert jax.grad(chance)(jnp.ones(())) == pytest.approx(-np.exp(-2), rel=1e-4)
