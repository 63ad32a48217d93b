"""The PTX that the fused kernels compile to draws the portable kernel's samples."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim.gradients.intervals import linearised
from jaxsim.sampling.compiled import checked_options, draw_rows
from jaxsim.variates.stream import root_of
from tests.laws import CONFIGS, KEY
from tests.networks import random_queues

ROWS = 300


def both(model, method, directions=None, max_horizon=None):
    """From a first horizon of one block, so that lanes double and restart at different times."""
    options = checked_options(model, method, max_horizon, lanes=130, stop_on_failure=False)
    numbers = np.int32(1), np.uint32(5), np.int32(ROWS)
    each = (dataclasses.replace(options, kernel=kernel) for kernel in ("portable", "fused"))
    return [
        jax.device_get(draw_rows(root_of(KEY), model, directions, *numbers, rows=ROWS, options=o))
        for o in each
    ]


def assert_identical(portable, fused):
    assert portable.coalesced.any()
    jax.tree.map(np.testing.assert_array_equal, fused, portable)


@pytest.mark.parametrize(
    ("seed", "count", "largest"), [(0, 1, 1), (1, 3, 4), (2, 9, 20), (3, 20, 6)]
)
def test_random_networks_of_one_to_several_words(emulator, seed, count, largest):
    assert_identical(*both(jaxsim.open_network(random_queues(seed, count, largest)), "monotone"))
    assert emulator.compiled


def test_failed_coalescence(emulator):
    portable, fused = both(jaxsim.load(CONFIGS / "tandem.toml"), "monotone", max_horizon=4096)
    assert not portable.coalesced.all()
    assert_identical(portable, fused)


@pytest.mark.parametrize(("name", "method"), [("call_centre", "monotone"), ("kitting", "envelope")])
def test_further_events(emulator, name, method):
    assert_identical(*both(jaxsim.load(CONFIGS / f"{name}.toml"), method, max_horizon=1 << 14))
    assert emulator.compiled


def test_ties(emulator, monkeypatch):
    """A tie comes once in 2^30 draws. So the words that pick an event keep only their top four
    bits, and the thresholds likewise, which makes them common."""
    from jaxsim.variates import alias

    descend, columns = alias.AliasTable._descend, alias._columns

    def coarse_words(table, words, row, source=None):
        return descend(table, [word & np.uint32(0xF0000000) for word in words], row, source)

    def coarse_columns(weights, tie):
        threshold, _, donor = columns(weights)
        return threshold & np.uint32(0xF0000000), 0 * weights + tie, donor

    monkeypatch.setattr(alias.AliasTable, "_descend", coarse_words)
    model, states = jaxsim.open_network(random_queues(4, 2, 2)), []
    for tie in (0.3, 0.9):
        monkeypatch.setattr(alias, "_columns", lambda w, tie=tie: coarse_columns(w, tie))
        jax.clear_caches()
        portable, fused = both(model, "monotone")
        assert_identical(portable, fused)
        states.append(fused.states)
    assert not np.array_equal(*states), "no tie was met"


def test_two_levels_of_table(emulator):
    queue = jaxsim.Queue("q", capacity=9000, servers=9000, arrival_rate=3, service_rate=1)
    assert_identical(*both(jaxsim.open_network([queue]), "monotone"))


def test_the_score_of_a_network(emulator):
    model = jaxsim.open_network(random_queues(1))
    _, along = linearised(lambda x: model.with_value("q0.arrival_rate", x), 1.0, model)
    portable, fused = both(model, "monotone", along)
    np.testing.assert_array_equal(fused.states.state, portable.states.state)
    np.testing.assert_allclose(fused.states.score, portable.states.score, atol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("gradient", [False, True])
def test_squirrel_and_its_path_derivative(emulator, x64, gradient):
    with jax.enable_x64(x64):
        cache = jaxsim.load(CONFIGS / "squirrel.toml", {"integrator": "rk4", "epsilon": 1e-2})
        cache = jax.tree.map(lambda leaf: np.asarray(leaf, float), cache)
        _, along = linearised(lambda x: cache.replace(theta=x), float(cache.theta), cache)
        portable, fused = both(cache, "nodes-first", along if gradient else None)
    assert portable.coalesced.all() and len(emulator.compiled) == 2
    np.testing.assert_array_equal(fused.horizon, portable.horizon)
    for ours, theirs in zip(*map(jax.tree.leaves, (fused.states, portable.states)), strict=True):
        scale = np.abs(theirs).max() * (theirs.dtype.kind == "f")
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=scale * (1e-11 if x64 else 1e-4))


def test_a_kernel_with_a_wrong_instruction_is_not_used(emulator):
    model = jaxsim.open_network(random_queues(1))
    emulator.edit = lambda ptx: ptx.replace("xor.b32", "or.b32", 1)
    with pytest.warns(UserWarning, match="other samples") as warned:
        drawn = [
            jaxsim.sample(KEY, model, 50, method="monotone", max_horizon=4096, kernel="fused")
            for _ in "12"
        ]
    assert len(warned) == 1
    assert_identical(
        jaxsim.sample(KEY, model, 50, method="monotone", max_horizon=4096, kernel="portable"),
        drawn[1],
    )


@pytest.mark.filterwarnings("error", "ignore::jaxsim.core.errors.OversightWarning")
def test_the_right_kernel_is_used(emulator):
    model = jaxsim.open_network(random_queues(1))
    fused = jaxsim.sample(KEY, model, 50, method="monotone", kernel="fused")
    assert len(emulator.compiled) == 2  # for the trial, and for the run
    assert_identical(jaxsim.sample(KEY, model, 50, method="monotone", kernel="portable"), fused)
