import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jaxsim
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, SIGNIFICANCE, chi_square, covers
from tests.models.chains.own_chains import gene, immigration, plain_law

DIMER = """kind = "reactions"
initial = { P = 301, D = 0 }
[[reaction]]
equation = "2 P -> D"
rate = 0.00166
[[reaction]]
equation = "D -> 2 P"
rate = 0.2
"""


def small_gene_law():
    def moves(state):
        m, p = state
        return [
            ((m + 1, p), 10 / (1 + (p / 20) ** 2)),
            ((m - 1, p), m),
            ((m, p + 1), 2 * m),
            ((m, p - 1), 4 * p),
        ]

    states = list(itertools.product(range(13), range(11)))
    return np.array(states), plain_law(states, moves)


@pytest.mark.parametrize("method", ["solved", pytest.param("envelope", marks=pytest.mark.slow)])
def test_samples_have_the_law_of_the_plain_chain_and_biased_ones_have_not(method):
    drawn = [
        jaxsim.sample(KEY, gene((12, 10), decay=decay), 20_000, method=method).states
        for decay in (4.0, 4.2)
    ]
    assert (
        chi_square(drawn[0], *small_gene_law())
        > SIGNIFICANCE
        > chi_square(drawn[1], *small_gene_law())
    )


@pytest.mark.slow
def test_a_gene_with_feedback_and_its_derivatives(x64):
    def protein(rates):
        return jaxsim.solve(gene(**rates))["state"].mean[1]

    assert protein({}) == pytest.approx(22.69516, abs=1e-5)
    slopes = jax.jit(jax.grad(protein))({"made": 10.0, "translated": 2.0, "decay": 0.4})
    assert np.allclose(
        [slopes[name] for name in ("made", "translated", "decay")],
        [1.09140, 5.56056, -27.3653],
        1e-5,
    )
    drawn = jaxsim.sweep(
        KEY,
        gene(),
        "decay",
        [0.4],
        metric="state.protein",
        n=20_000,
        exact=False,
        confidence=FOUR_SIGMA,
    )
    assert covers(drawn.gradient, -27.3653)
    traced = jax.jit(lambda decay: jaxsim.sample(KEY, gene(decay=decay), 100).states)
    assert np.array_equal(traced(0.4), jaxsim.sample(KEY, gene(), 100).states)


def test_a_conserved_total_is_found_from_the_start(command, tmp_path):
    (path := tmp_path / "dimer.toml").write_text(DIMER)
    solution = jaxsim.solve(jaxsim.load(path))
    assert len(solution.states) == 151
    assert np.allclose(solution["count"].mean, [139.5994, 80.7003], 0, 1e-4)
    assert "139.599" in command("analyse", path)[1]
    switch = jaxsim.jump_process(
        lambda x, _: jnp.array([0.1, 1.0]), [[-1, 1], [1, -1]], initial=[1, 0]
    )
    assert jaxsim.solve(switch)["state"].mean[1] == pytest.approx(1 / 11)


def test_counts_with_no_cap_are_truncated_with_a_remark():
    solution = jaxsim.solve(immigration())
    assert np.allclose(
        solution.probabilities, stats.poisson.pmf(solution.states[:, 0], 6), 0, 1e-10
    )
    assert "truncated at" in solution.notes[0]
    assert "truncated at" in str(jaxsim.analyse(immigration()))
    assert not jaxsim.solve(immigration(highest=5)).notes


def test_an_epidemic_that_ends_has_the_law_of_its_final_size():
    def rates(state, _):
        return [state[0] * state[1], state[1]]

    solution = jaxsim.solve(jaxsim.jump_process(rates, [[-1, 1], [0, -1]], initial=[2, 1]))
    left = np.bincount(solution.states[:, 0], solution.probabilities)
    assert np.allclose(left, [1 / 2, 1 / 6, 1 / 3])


@pytest.mark.slow
def test_forward_runs_agree_with_the_poisson_law_at_every_time():
    model, times = immigration(), np.array([0, 0.5, 2, 10])
    means = 6 * (1 - np.exp(-times / 2))[:, None]
    assert covers(
        jaxsim.transient(KEY, model, times, confidence=FOUR_SIGMA)["state"].value, means, 1e-9
    )
    assert np.allclose(
        jaxsim.transient(KEY, immigration(highest=60), times, exact=True)["state"].value.mean, means
    )
    assert covers(jaxsim.simulate(KEY, model, 500_000, confidence=FOUR_SIGMA)["state"], 6)
    curve = jaxsim.sweep(KEY, model, "death", [0.5, 1.0], metric="state", n=10_000)
    assert np.allclose(curve.gradient.mean.ravel(), [-12, -3])
    assert "truncation" in curve.basis


@pytest.mark.slow
def test_changes_may_be_a_function():
    def reset_or_rise(state, event):
        return jnp.where(event == 0, state + 1, 0)

    model = jaxsim.jump_process(lambda x, _: [3.0, 1.0], reset_or_rise, initial=[0], highest=40)
    law = np.append(0.25 * 0.75 ** np.arange(40), 0.75**40)
    for method in ("solved", "envelope"):
        drawn = jaxsim.sample(KEY, model, 20_000, method=method).states
        assert chi_square(drawn, np.arange(41), law) > SIGNIFICANCE


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda x, _: [2.5 - x[0], x[0]], r"event 0 has the rate -0.5 in the state \[3\]"),
        (lambda x, _: [jnp.sqrt(2.5 - x[0]), x[0]], r"rate nan in the state \[3\]"),
        pytest.param(
            lambda x, _: [1.0 + x[0] ** 1.5, x[0]],
            r"keep growing.*reached \[\d+\]",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_bad_rate_is_shown_its_state(rates, message):
    for run in (jaxsim.solve, jaxsim.analyse, lambda model: jaxsim.simulate(KEY, model, 10_000)):
        with pytest.raises(jaxsim.InputError, match=message):
            run(jaxsim.jump_process(rates, [1, -1], initial=[0]))


def test_a_misspelt_species_is_named_with_its_file(command, tmp_path):
    (path := tmp_path / "dimer.toml").write_text(DIMER.replace("D -> 2 P", "DD -> 2 P"))
    code, _, error = command("check", path)
    assert code == 2
    assert all(part in error for part in ("dimer.toml", "reaction 2", "'DD'", "did you mean 'D'"))


@pytest.mark.slow
def test_a_run_folder_of_reactions_opens_again(command, tmp_path):
    assert (
        command("sample", CONFIGS / "epidemic.toml", "-n", 500, "--out", tmp_path / "run")[0] == 0
    )
    assert np.all(np.asarray(jaxsim.open_run(tmp_path / "run").states).sum(axis=1) == 200)
    assert json.loads(command("solve", CONFIGS / "epidemic.toml", "--json")[1])


def test_a_large_sparse_matrix_is_solved_sampled_and_run():
    stay = np.r_[0.6, np.zeros(4998), 0.4]
    matrix = sparse.diags([np.full(4999, 0.6), stay, np.full(4999, 0.4)], [-1, 0, 1]).tocsr()
    chain, law = jaxsim.markov_chain(matrix), (2 / 3) ** np.arange(5000) / 3
    assert np.allclose(jaxsim.solve(chain)["probability"].mean, law, 0, 1e-12)
    assert chi_square(jaxsim.sample(KEY, chain, 20_000).states, np.arange(5000), law) > SIGNIFICANCE
    assert jaxsim.transient(KEY, chain, [1])["state"].value.mean == pytest.approx(0.4)
    with pytest.raises(jaxsim.InputError, match=r"transition\[0\] sums to 2"):
        jaxsim.markov_chain(2 * matrix)


@pytest.mark.slow
def test_paths_are_drawn_with_or_without_a_bound():
    capped = jaxsim.trajectories(KEY, gene(), 20.0, points=50)
    assert np.all((capped.lower <= capped.states) & (capped.states <= capped.upper))
    free = jaxsim.trajectories(KEY, gene(highest=None), 20.0, points=50)
    assert free.lower is None
    assert [text.get_text() for text in free.plot().axes[0].get_legend().texts] == [
        "mRNA",
        "protein",
    ]


@pytest.mark.slow
def test_an_explosive_chain_gets_no_figure_at_any_time():
    model = jaxsim.jump_process(lambda x, _: [(1.0 + x[0]) ** 2], [1], initial=[0])
    with pytest.raises(jaxsim.InputError, match=r"reached \[\d+\].*explosive"):
        jaxsim.transient(KEY, model, [10.0], 100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "changes", "initial", "mean"),
    [
        (lambda x, _: [1.0 * x[1], 0.01 * x[1]], [[1, 0], [0, -1]], [0, 1], 100),
        (
            lambda x, _: [1e9 * (1 - x[1]), 1e9 * x[1], 1.0, x[0] / 20],
            [[0, 1], [0, -1], [1, 0], [-1, 0]],
            [0, 0],
            20,
        ),
        (lambda x, _: [1e12, 1.0, 1.05], [0, 1, -1], [0], 20),
        (lambda x, _: [1.0 * x[1], 3.0 * x[1]], [[0, 1], [1, -1]], [0, 1], 1.5),
    ],
    ids=[
        "before it is absorbed",
        "beside a fast switch",
        "beside an event that does nothing",
        "all progeny",
    ],
)
def test_a_cut_is_judged_by_its_own_count(rates, changes, initial, mean):
    model = jaxsim.jump_process(rates, changes, initial=initial)
    assert jaxsim.solve(model)["state"].mean[0] == pytest.approx(mean, 1e-6)


@pytest.mark.slow
def test_a_family_that_may_grow_for_ever_is_not_said_to_die_out():
    with pytest.raises(jaxsim.InputError, match="keep growing"):
        jaxsim.solve(
            jaxsim.jump_process(lambda x, _: [1.1 * x[0], 1.0 * x[0]], [1, -1], initial=[1])
        )


@pytest.mark.slow
def test_a_rate_of_zero_has_its_derivative_or_is_refused():
    assert jaxsim.sweep(
        KEY, immigration(), "birth", [0], "state", 1000
    ).gradient.mean == pytest.approx(2)
    with pytest.raises(jaxsim.InputError, match="new states"):
        jaxsim.sweep(KEY, immigration(), "birth", [0], "state", 1000, exact=False)
