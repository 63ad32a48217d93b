import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import jaxsim
from jaxsim.models.rna import passage
from jaxsim.models.rna.jumps import alias_columns
from jaxsim.models.rna.landscape import RT, listed
from tests.laws import (
    CONFIGS,
    FOUR_SIGMA,
    KEY,
    SIGNIFICANCE,
    WORKLOADS,
    assert_lowers,
    chi_square,
    covers,
    standard_errors,
)
from tests.promises import assert_depends_on_the_index_alone

FILE = CONFIGS / "hairpin.toml"
SHORT = jaxsim.load(FILE).replace(times=np.geomspace(0.5, 400, 24))
BISTABLE = jaxsim.load(WORKLOADS / "bistable_hairpin.toml")
TRAPPED = jaxsim.rna("GGGCAAAGCCC", "...(...)...", "((((...))))", times=np.geomspace(0.5, 4000, 24))
STEPS = 1200


def fit(values, edges, cumulative):
    """The p-value of values, binned at `edges`, under a distribution function."""
    law = np.diff(cumulative, prepend=0, append=1).clip(0)
    return chi_square(np.searchsorted(edges, values), range(len(law)), law)


@pytest.mark.parametrize(
    ("rates", "wanted"),
    [
        ("kawasaki", (2393395.3, 2393279.9, 2309555.3)),
        ("metropolis", (17522860.1, 17522101.1, 1889712.8)),
    ],
)
@pytest.mark.slow
def test_the_bistable_hairpin(rates, wanted):
    """ViennaRNA's tutorial has the energies. The rest is from a separate sparse solve."""
    model = BISTABLE.replace(rates=rates)
    assert (model.energy(model.target), model.energy(model.start)) == (-6.9, -6.8)
    chain = listed(model.sequence, rates)
    assert (len(chain.number), chain.rates.nnz) == (56_026, 2 * 233_248)
    assert model.hitting_law()[:3] == pytest.approx(wanted, rel=1e-5)
    assert jaxsim.solve(model)["hitting_time"].mean == pytest.approx(wanted[0], rel=1e-5)


@pytest.mark.parametrize("dense_states", [700, 0], ids=["direct", "iterative"])
def test_the_solver_agrees_with_dense_linear_algebra(monkeypatch, dense_states):
    monkeypatch.setattr(passage, "_DENSE_STATES", dense_states)
    chain, times = listed(SHORT.sequence, "kawasaki"), np.geomspace(1e-4, 1e4, 9)
    target, rates = chain.number[SHORT.target], chain.rates.toarray()
    generator = np.delete(np.delete(rates - np.diag(rates.sum(1)), target, 0), target, 1)
    start = int(np.argmax(np.delete(chain.energies, target)))
    solver = passage.Passage(chain.rates, -chain.energies / RT, start + (start >= target), target)
    assert solver.means()[0] == pytest.approx(-np.linalg.inv(generator)[start].sum(), rel=1e-9)
    wanted = [1 - linalg.expm(time * generator)[start].sum() for time in times]
    np.testing.assert_allclose(solver.by_time(times), wanted, atol=1e-8)


@pytest.mark.parametrize(("model", "method"), [(SHORT, "table"), (TRAPPED, "on-demand")])
@pytest.mark.slow
def test_trajectories_the_diagram_and_the_matrix_agree_on_the_whole_law(model, method):
    law, diagram = model.hitting_law(STEPS), model.path_diagram(STEPS)
    assert abs(law.deviation / law.mean - 1) > 0.1, "the law is too near to an exponential"
    np.testing.assert_allclose(diagram.step_bounds(), [law.by_step] * 2, atol=1e-12)
    bounds = diagram.time_bounds(model.times)
    np.testing.assert_allclose(bounds, [law.by_time] * 2, atol=3e-8 + diagram.running, rtol=0)
    assert diagram.running < 1e-6

    ends = jaxsim.sample(KEY, model, 20_000, method=method).states
    assert fit(ends.hitting_time, model.times, law.by_time) > SIGNIFICANCE
    assert fit(ends.jumps, np.arange(STEPS + 1), law.by_step) > SIGNIFICANCE
    assert standard_errors(ends.hitting_time, law.mean) < 4
    assert fit(1.1 * ends.hitting_time, model.times, law.by_time) < SIGNIFICANCE


@pytest.mark.parametrize(("successors", "nodes"), [(2, 3), (6, None), (None, 8)])
def test_pruned_bounds_enclose_the_law(successors, nodes):
    law, pruned = (
        SHORT.hitting_law(100),
        SHORT.path_diagram(100, successors=successors, nodes=nodes),
    )
    assert pruned.lost.sum() > 1e-3
    for (low, high), exact in (
        (pruned.step_bounds(), law.by_step),
        (pruned.time_bounds(SHORT.times), law.by_time),
    ):
        assert np.all((low <= exact + 1e-12) & (exact <= high + 1e-12))
        assert np.all(high - low <= pruned.lost.sum() + pruned.running + 1e-7)


@pytest.mark.slow
def test_censored_trajectories_are_kept_and_give_bounds():
    whole = jaxsim.sample(KEY, SHORT, 20_000).states
    samples = jaxsim.sample(KEY, SHORT, 20_000, max_horizon=70)
    cut, late = samples.states, np.asarray(whole.jumps) > 70
    assert 1000 < late.sum() < 19_000
    np.testing.assert_array_equal(cut.censored, late)
    np.testing.assert_array_equal(cut.hitting_time, np.where(late, np.nan, whole.hitting_time))
    np.testing.assert_array_equal(cut.jumps, np.minimum(whole.jumps, 70))
    assert np.all(cut.elapsed <= whole.elapsed)

    found, law = jaxsim.summary(SHORT, samples, confidence=FOUR_SIGMA), SHORT.hitting_law(70)
    time = found["hitting_time"]
    assert np.isnan(time.mean)
    assert 0 < time.low < law.mean < time.high == np.inf
    assert covers(found["hit_by"], law.by_time)
    assert covers(found["censored"], 1 - law.by_step[-1])


@given(st.lists(st.floats(-80, 0), min_size=1, max_size=30))
def test_alias_columns_keep_rare_moves(logs):
    law = np.exp(logs) / np.exp(logs).sum()
    (keep,), (alias,) = alias_columns(law[None])
    held = (keep + np.bincount(alias, 1 - keep, len(law))) / len(law)
    np.testing.assert_allclose(held, law, rtol=1e-9)


def test_promises():
    assert_depends_on_the_index_alone(SHORT)
    assert_lowers(SHORT)


def test_a_strand_with_no_move_starts_at_its_target():
    model = jaxsim.rna("AAAA", "....", "....")
    assert jaxsim.solve(model)["hitting_time"].mean == 0
    assert not np.any(jaxsim.sample(KEY, model, 5).states.hitting_time)


def test_a_sequence_too_long_to_list_from_the_command_line(command, tmp_path):
    stem, path = "((((((((((((((((....))))))))))))))))", tmp_path / "long.toml"
    path.write_text(
        'kind = "rna"\nsequence = "GGCGCUAGCUGACGGCGAAAGCCGUCAGCUAGCGCC"\ntimes = [3]\n'
        f'start = "{"." * 3}{stem[3:-3]}{"." * 3}"\ntarget = "{stem}"'
    )
    code, _, error = command("solve", path)
    assert (code, "jaxsim paths" in error) == (2, True)
    bounds = json.loads(command("paths", path, "--steps", 30, "--nodes", 20, "--json")[1])
    assert bounds["likeliest"]["structures"][-1] == stem
    bounds = bounds["metrics"]
    assert 0 < bounds["lost_mass"]["mean"] < 0.1
    options = "-n", 1000, "--max-horizon", 5, "--confidence", FOUR_SIGMA, "--json"
    outputs = "--out", tmp_path / "times.npz", "--plot", tmp_path / "times.png"
    found = json.loads(command("sample", path, *options, *outputs)[1])["metrics"]
    assert found["censored"]["mean"] == np.load(outputs[1])["censored"].mean() > 0
    assert (found["hitting_time"]["mean"], found["hitting_time"]["high"]) == (None, None)
    assert found["hit_by"]["low"] <= bounds["hit_by"]["high"]
    assert bounds["hit_by"]["low"] <= found["hit_by"]["high"]
