import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxsim
from jaxsim.models.hybrid import integrators
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, SIGNIFICANCE, assert_lowers, chi_square, covers

pytestmark = pytest.mark.usefixtures("x64")


def filling(tap, level, parameters):
    return tap * parameters["inflow"] - level


def draining(tap, level, parameters):
    return filling(1 - tap, level, parameters)


def switch(tap, level, event, parameters):
    return event, level


def tank(drift=filling, jump=switch, **options):
    limits = {"modes": (0, 1), "fluids": (0, 1), "parameters": {"inflow": 1.0}, "monotone": True}
    return jaxsim.hybrid_model(drift, jump, [3.0, 2.0], **limits | {"epsilon": 1e-5} | options)


@pytest.mark.parametrize(
    ("drift", "method", "shape"), [(filling, "monotone", (2, 3)), (draining, "all-modes", (3, 2))]
)
@pytest.mark.slow
def test_a_leaky_tank_has_a_beta_law(drift, method, shape):
    assert jaxsim.check(tank(drift)).method == method
    fluid = jaxsim.sample(KEY, tank(drift), 5000).states.fluid
    assert stats.kstest(fluid, stats.beta(*shape).cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(1.05 * fluid, stats.beta(*shape).cdf).pvalue < SIGNIFICANCE


def test_the_fluid_buffer_has_its_spectral_law():
    """F' D = F Q, with no mass at 0 in filling modes and none at the top in draining ones."""
    active = np.arange(11)
    generator = np.diag(0.6 * (10 - active[:-1]), 1) + np.diag(1.0 * active[1:], -1)
    generator -= np.diag(generator.sum(1))
    drift, law = active - 4.5, stats.binom.pmf(active, 10, 0.6 / 1.6)
    roots, vectors = linalg.eig((generator / drift).T)

    def modes(level):
        return (vectors * np.exp(roots * (level - 6.0 * (roots > 0)))).real

    system = np.where((drift > 0)[:, None], modes(0), modes(6))
    weights = linalg.solve(system, np.where(drift > 0, 0, law))
    edges = np.array([0.01, 0.3, 1, 2, 4, 5.99])
    cells = np.diff([(modes(level) @ weights).sum() for level in edges], prepend=0, append=1)
    for drain, right in ((4.5, True), (4.55, False)):
        buffer = jaxsim.load(CONFIGS / "fluid_buffer.toml", {"drain_rate": drain})
        drawn = np.digitize(jaxsim.sample(KEY, buffer, 40_000).states.fluid, edges)
        assert (chi_square(drawn, range(7), cells) > SIGNIFICANCE) == right
    assert_lowers(buffer)


@pytest.mark.slow
def test_two_tanks_in_series():
    def drift(tap, levels, _):
        return jnp.stack([tap - levels[0], levels[0] - 2 * levels[1]])

    model = tank(drift, fluids=(np.zeros(2), 1), integrator="rk4", epsilon=1e-3)
    fluid = jaxsim.estimate(KEY, model, 4000, confidence=0.9999)["fluid"]
    assert np.all((fluid.low < [0.4, 0.2]) & (fluid.high > [0.4, 0.2]))


def test_a_jump_that_swaps_fluids_is_found():
    model = tank(jump=lambda tap, level, event, _: (event, 1 - level))
    assert "swaps two fluids" in str(jaxsim.check(model).counterexample)
    with pytest.raises(jaxsim.InputError, match="no sampling method fits"):
        jaxsim.sample(KEY, model, 10)


def test_a_drift_that_turns_nan_is_reported():
    model = tank(lambda tap, level, _: tap - jnp.sqrt(level - 0.3), monotone=False)
    with pytest.raises(jaxsim.CoalescenceError, match="could not be integrated"):
        jaxsim.sample(KEY, model, 10)


@pytest.mark.parametrize("name", integrators.INTEGRATORS)
@pytest.mark.slow
def test_integrators_are_right_or_nan(name, monkeypatch):
    def flow(field, durations):
        start, tolerance = jnp.ones((1, len(durations))), jnp.full((1, len(durations)), 1e-8)
        return integrators.INTEGRATORS[name](field, start, jnp.array(durations), tolerance)[0][0]

    decayed = flow(lambda y: jnp.where(y > 0.2, -y, jnp.nan), [0.0, 1.0, 3.0])
    np.testing.assert_allclose(decayed, [1, np.exp(-1), np.nan], atol=1e-7)
    monkeypatch.setattr(integrators, "MAX_STEPS", 5)
    assert np.isnan(flow(lambda y: -y, [50.0])).all()


@pytest.mark.slow
def test_gradients_in_parameters_and_rates():
    """The mean level is inflow * opening / (opening + closing)."""
    model = tank(fluids=(0, 2), integrator="rk4", epsilon=1e-3)

    def level(model):
        return jaxsim.expectation(KEY, model, "fluid", 40_000)

    slope = jax.grad(level)(model)
    assert slope.parameters["inflow"] == pytest.approx(0.4, abs=4 * 0.2 / 200)
    # A score over about 64 events has a standard deviation near sqrt(64 / (5 * rate)).
    np.testing.assert_allclose(slope.rates, [-0.08, 0.12], atol=4 * 0.2 * 2.6 / 200)


def test_a_refuted_order_stays_refuted_when_traced():
    methods = jax.jit(lambda model: jnp.array([method.fits for method in model.methods()]))
    assert methods(tank(draining)).tolist() == [False, True]


def test_a_threshold_in_a_jump_has_no_path_derivative():
    def level(inflow):
        model = tank(jump=lambda tap, level, event, _: (event | (level > 0.5), level))
        return jaxsim.expectation(KEY, model.with_value("inflow", inflow), "fluid", 10)

    with pytest.raises(jaxsim.InputError, match="threshold"):
        jax.grad(level)(1.0)


@pytest.mark.slow
def test_the_gradient_of_a_fluid_that_rests_at_its_limits():
    def mean_level(drain):
        """A buffer of size 1, filled at 2 - drain or emptied at drain, each for a mean time 1."""
        rate = 1 / drain - 1 / (2 - drain)  # of the exponential density inside
        inside = np.expm1(rate) / rate * (1 / drain + 1 / (2 - drain))
        moment = (np.exp(rate) / rate - np.expm1(rate) / rate**2) * (1 / drain + 1 / (2 - drain))
        return (moment + np.exp(rate)) / (1 + inside + np.exp(rate))

    buffer = jaxsim.hybrid_model(
        lambda tap, level, p: 2.0 * tap - p["drain"],
        switch,
        [1.0, 1.0],
        modes=(0, 1),
        fluids=(0, 1),
        parameters={"drain": 1.1},
        monotone=True,
    )
    found = jaxsim.sweep(
        KEY, buffer, "drain", [1.1], "fluid", 20_000, max_horizon=512, confidence=FOUR_SIGMA
    )
    slope = (mean_level(1.1 + 1e-6) - mean_level(1.1 - 1e-6)) / 2e-6
    assert slope == pytest.approx(-0.3390, abs=1e-4)
    assert covers(found.gradient, slope)


@pytest.mark.slow
@pytest.mark.slow
def test_the_gradient_of_a_fluid_that_leaves_its_limit_within_a_stay():
    def drift(tap, levels, p):
        return jnp.stack([2.0 * (tap - levels[0]), 8 * (levels[0] - p["drain"])])

    tanks = jaxsim.hybrid_model(
        drift,
        switch,
        [1.0, 1.0],
        modes=(0, 1),
        fluids=([0, 0], [1, 1]),
        parameters={"drain": 0.6},
        integrator="rk4",
        monotone=True,
    )

    def second(state):
        return state.fluid[1]

    n, options = 8000, {"max_horizon": 512}
    found = jaxsim.sweep(KEY, tanks, "drain", [0.6], second, n, confidence=FOUR_SIGMA, **options)
    ends = [
        jaxsim.sample(KEY, tanks.replace(parameters={"drain": drain}), n, **options).states.fluid
        for drain in (0.59, 0.61)
    ]
    assert covers(found.gradient, np.mean(ends[1][:, 1] - ends[0][:, 1]) / 0.02)
