"""Figures marked BuTools are from its manual (github.com/ghorvath78/butools, commit d4be9d1)."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxsim
from jaxsim import InputError, phase_type
from tests.laws import WORKLOADS

SHEAR = [[1.04, 0, -0.04], [0, 1, 0], [0, 0, 1]]


@pytest.fixture(scope="module")
def example():
    return jaxsim.load(WORKLOADS / "phase_type.toml")


def moments(law, count=5):
    return [law.moment(order) for order in range(1, count + 1)]


def assert_same_law(first, second):
    times = first.moment(1) * np.array([0, 0.01, 0.3, 1, 5])
    assert_allclose(second.cdf(times), first.cdf(times), rtol=1e-6, atol=1e-9)
    assert_allclose(moments(second), moments(first), rtol=1e-7)
    phase_type(second.initial, second.generator)  # it is a Markov chain


def test_distribution_function_and_moments_match_actuar(example):
    """From R's actuar 3.3-2: pphtype and mphtype."""
    times = np.array([1.0, 10, 30, 100])
    cdf = [0.0506108418698, 0.3093768000654, 0.6595630030226, 0.9713700026918]
    assert_allclose(example.cdf(times), cdf, rtol=1e-10)
    assert_allclose(moments(example, 3), [27.8153846154, 1572.7053254438, 133399.8040964956], 1e-10)
    assert jaxsim.solve(example)["time"].mean == pytest.approx(27.8153846154)
    traced = jax.jit(lambda law, t: (law.cdf(t), law.pdf(t), law.moment(2)))(example, times)
    for ours, expected in zip(traced, (cdf, example.pdf(times), 1572.705), strict=True):
        assert_allclose(ours, expected, rtol=1e-3)


def test_density_and_mass_at_zero():
    law = phase_type([0.6], form="hyper-erlang", rates=[2], lengths=[3])
    times, erlang = np.array([-1, 0, 0.5, 4, 1e300]), stats.gamma(3, scale=0.5)
    assert_allclose(law.pdf(times), 0.6 * erlang.pdf(times), atol=1e-14)
    assert_allclose(law.cdf(times), 0.4 * (times >= 0) + 0.6 * erlang.cdf(times))


def test_the_cost_table_of_reinecke_and_others(example):
    """The slides print two decimals, and round twice in places."""
    sheared, monocyclic = example.similar(SHEAR), example.to_monocyclic()
    assert_allclose(sheared.initial, [0.728, 0.1, 0.172])
    assert_allclose(monocyclic.initial, [0.944558, 0.0136563, 0.0038238, 0.0379619], atol=1e-6)
    assert_allclose(-np.diag(monocyclic.generator), [0.0353682] + [2.6688229] * 3, atol=1e-7)
    assert monocyclic.generator[3, 1] / 2.6688229 == pytest.approx(0.0129662, abs=1e-7)
    table = [
        (example, "play", (39.86, 80.72, 39.86)),
        (sheared, "play", (36.72, 74.46, 36.73)),
        (monocyclic, "play", (3.90, 8.8, 3.90)),
        (example, "neuts-pagano", (39.86, 80.72, 3)),
        (sheared, "neuts-pagano", (36.72, 74.46, 3)),
        (monocyclic, "neuts-pagano", (3.90, 8.8, 4)),
        (example, "monocyclic", (3.90, 6.85, 5.85)),
    ]
    for law, method, cost in table:
        assert_allclose(law.cost(method), cost, atol=0.02)


def test_cf1_forms_match_butools():
    law = phase_type([0.12, 0.88], [[-1.28, 0], [3.94, -3.94]]).to_cf1()
    assert_allclose(law.initial, [0.96102, 0.03898], atol=1e-5)
    assert_allclose(law.generator, [[-1.28, 1.28], [0, -3.94]])
    matrix = [[-4, 1, 1], [0, -2, 1], [1, 0, -8]]
    law = phase_type([-0.4, 1.4, 0], matrix, matrix_exponential=True).to_cf1()
    assert_allclose(law.initial, [0.55273, 0.3741, 0.07317], atol=1e-5)
    assert_allclose(-np.diag(law.generator), [1.91447, 3.88583, 8.1997], atol=1e-5)
    assert_allclose(moments(law), [0.64918033, 0.73130879, 1.18253775, 2.50620911, 6.58976169])


def test_a_monocyclic_form_with_a_tail_matches_butools():
    matrix = [[-1, 0, 0], [0, -3, 2], [0, -2, -3]]
    law = phase_type([0.2, 0.3, 0.5], matrix, matrix_exponential=True).to_monocyclic()
    rates = -np.diag(law.generator)
    assert_allclose(rates[:5], [1, 3, 3, 3, 3])
    assert law.generator[4, 1] == pytest.approx(0.59259, abs=1e-5)
    assert 5 < len(rates) <= 27 and np.ptp(rates[5:]) == 0 and law.initial.min() >= 0
    assert_allclose(moments(law), [0.35384615, 0.41893491, 1.15521165, 4.69983544, 23.83775617])


def test_repeated_eigenvalues_that_rounding_splits():
    erlang = phase_type([0.1, 0.2, 0.3, 0.4], form="cf1", rates=[2, 2, 2, 2])
    basis = 0.7 * np.eye(4) + 0.3 * np.random.default_rng(0).dirichlet(np.ones(4), 4)
    hidden = erlang.initial @ basis, np.linalg.solve(basis, erlang.generator @ basis)
    assert np.abs(np.linalg.eigvals(hidden[1]).imag).max() > 1e-6
    found = phase_type(*hidden, matrix_exponential=True).to_cf1()
    assert_allclose(found.initial, erlang.initial, atol=1e-9)


def test_repeated_complex_eigenvalues(example):
    matrix = np.kron(np.eye(2), example.generator)
    matrix[:3, 3:] = np.outer(-example.generator.sum(axis=1).round(12), example.initial)
    twice = phase_type([*example.initial, 0, 0, 0], matrix)
    assert_same_law(twice, twice.to_monocyclic())
    assert twice.cost().phases < 6 < 79 < twice.cost("play").phases
    with pytest.raises(InputError, match="no CF-1 form"):
        twice.to_cf1()


@given(st.integers(1, 6), st.sampled_from(["acyclic", "dense", "cycle"]), st.integers(0, 2**31))
def test_every_form_keeps_the_law_and_none_beats_the_cheapest(size, shape, seed):
    random = np.random.default_rng(seed)
    moves = random.random((size, size))
    moves = {"acyclic": np.triu(moves), "cycle": np.roll(np.eye(size), 1, 1)}.get(shape, moves)
    matrix = moves - np.diag(moves.sum(axis=1) + 0.02 + 0.3 * random.random(size))
    matrix *= 10 ** random.uniform(-2, 2, (size, 1)) if seed % 2 else 1
    law = phase_type(random.dirichlet(np.ones(size + 1))[:-1], matrix)
    forms = [
        law.to_cheapest(),
        law.to_monocyclic(),
        *([law.to_cf1()] if shape == "acyclic" else []),
    ]
    for form in forms:
        assert_same_law(law, form)
        assert law.cost().phases <= form.cost("play").phases * (1 + 1e-5)
    assert law.cost().phases == pytest.approx(forms[0].cost("play").phases)
    assert law.cost().phases <= law.cost("play").phases * (1 + 1e-5)


def test_the_search_finds_known_optima(example):
    assert example.cost().phases < 0.65 * example.cost("monocyclic").phases
    assert_same_law(example, example.to_cheapest())
    disguised = phase_type([0.3, 0.7], form="hyper-erlang", rates=[1, 5], lengths=[1, 1]).to_cf1()
    assert disguised.cost("play").phases == pytest.approx(1 + 0.3 * (1 - 1 / 5))
    assert disguised.cost().phases == disguised.cost("hyper-erlang").phases == pytest.approx(1)
    exponential = phase_type([1, 0, 0], np.roll(np.eye(3), 1, 1) * 9 - 10 * np.eye(3))
    assert exponential.cost().phases == pytest.approx(1)


def test_the_descent_serves_where_no_monocyclic_form_is_short():
    law = phase_type(np.full(8, 1 / 8), np.roll(np.eye(8), 1, 1) * ([1] * 7 + [0.9]) - np.eye(8))
    assert law.cost().phases < law.cost("play").phases
    assert_same_law(law, law.to_cheapest())


def test_a_cycle_that_is_seldom_left_becomes_affordable():
    law = phase_type([1, 0], [[-1, 1], [1 - 1e-7, -1]])
    assert law.cost().phases <= 2 and law.to_cheapest().moment(1) == pytest.approx(2e7)
    with pytest.raises(InputError, match="would visit over 1,000,000 phases"):
        law.cost("play")


def test_four_decimals_are_accepted():
    matrix = [[-1.0001, 0.3334, 0.3334, 0.3334], [0, -2, 2, 0], [0, 0, -3, 3], [0, 0, 0, -4]]
    for initial in ([0.3333, 0.3333, 0.3333, 0], [0.3334, 0.3334, 0.3333, 0]):
        law = phase_type(initial, matrix)
        assert law.cdf(0) < 1e-15 and abs(law.generator[0].sum()) < 1e-15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"generator": [[-1, 0], [2.01, -2]]}, r"generator\[1\] sums to 0.01"),
        ({"generator": [[-1e-5, 2e-5], [0, -2]]}, r"generator\[0\] sums to 1e-05"),
        ({"generator": [[-1, 0], [-1, -2]]}, r"generator\[1\]\[0\] is -1"),
        ({"generator": [[-1, 0], [0, 0]]}, r"generator\[1\]\[1\] is 0"),
        ({"generator": [[-1, np.nan], [0, -1]]}, r"generator\[0\]\[1\] is nan"),
        ({"generator": [[-1, 1], [1, -1]]}, r"generator\[0\] never leads to absorption"),
        ({"generator": [[-1, 1]]}, "square"),
        ({"generator": -np.eye(3)}, "initial has shape"),
        ({"generator": -np.eye(2), "initial": [0.6, 0.6]}, "initial sums to 1.2"),
        ({"generator": -np.eye(2), "initial": [-0.1, 1]}, r"initial\[0\] is -0.1"),
        ({"generator": -np.eye(2), "rates": [1]}, "belong to a form"),
        ({}, "give generator"),
        ({"form": "hyper-erlan", "rates": [1, 2]}, "did you mean 'hyper-erlang'"),
        ({"form": "cf1", "rates": [1, 2], "lengths": [1, 1]}, "lengths has no meaning"),
        ({"form": "monocyclic", "rates": [1], "lengths": [2], "feedback": [1]}, r"feedback\[0\]"),
        ({"form": "hyper-erlang", "rates": [1, 2], "lengths": [1, 1e9]}, "at most 2,048"),
        (
            {"initial": [-1, 2], "generator": [[-1, 0], [0, -2]], "matrix_exponential": True},
            "density must be positive",
        ),
    ],
)
def test_bad_laws_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        phase_type(**{"initial": [0.5, 0.5]} | arguments)


def test_a_transformation_must_keep_a_markov_chain(example):
    with pytest.raises(InputError, match="sum to 1"):
        example.similar(2 * np.eye(3))
    with pytest.raises(InputError, match="leads to no Markov chain"):
        example.similar([[2, 0, -1], [0, 1, 0], [0, 0, 1]])


def test_a_changed_law_never_keeps_its_old_forms(example):
    faster = example.replace(generator=2 * example.generator)
    assert_allclose(faster.forms["cheapest"].rate, 2 * example.forms["cheapest"].rate)
    with pytest.raises(InputError, match="changed after the search"):
        jaxsim.check(dataclasses.replace(example, generator=2 * example.generator))


@pytest.mark.parametrize(
    ("initial", "generator"),
    [
        ([1, 0], [[-1000.0, 1000.5], [0, -2]]),  # a row cut to four digits
        ([1, 0], [[-0.0100, 0.0100 + 4e-6], [0, -2]]),
        ([0.3333, 0.3333, 0.3333], [[-0.03, 0.0151, 0.015], [0, -1, 0], [0, 0, -2]]),
        ([0.5, 0.5], [[-1, -1e-16], [0, -2]]),
    ],
)
def test_a_service_and_a_law_accept_the_same_matrices(initial, generator):
    law = jaxsim.phase_type(initial, generator)
    service = jaxsim.Event("phase_service", origin="a", initial=initial, generator=generator)
    network = jaxsim.open_network([jaxsim.Queue("a", capacity=1, arrival_rate=1)], [service])
    assert jaxsim.solve(network)["response_time"].mean == pytest.approx([law.moment(1)])
