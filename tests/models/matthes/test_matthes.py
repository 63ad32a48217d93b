import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim
from jaxsim import InputError, matthes, simulate
from jaxsim.simulation.paths import advance, begin, plan_paths
from jaxsim.variates.stream import root_of
from tests.laws import CONFIGS, FOUR_SIGMA, KEY, covers

CHANNEL = jaxsim.load(CONFIGS / "channel.toml")


def run(model, method="replication", **options):
    return simulate(KEY, model, 1 << 21, method=method, confidence=FOUR_SIGMA, **options)


def served_by(tmp_path, lines):
    path = tmp_path / "channel.toml"
    path.write_text(f'kind = "channel"\n{lines}')
    return jaxsim.load(path)


def toggle(state, source, key):
    return 1 - state


@pytest.mark.parametrize("method", ["replication", "regeneration"])
def test_the_channel_matches_pollaczek_khinchine(method):
    load, second_moment = 0.15 * 4.5, 25.5
    packets = load + 0.15**2 * second_moment / (2 * (1 - load))
    result, exact = run(CHANNEL, method), jaxsim.solve(CHANNEL)
    assert exact["queue_length"].mean == pytest.approx(packets)
    assert all(covers(result[name], exact[name].mean) for name in exact)
    assert not covers(result["queue_length"], load + load**2 / (2 * (1 - load)))  # M/D/1


def test_replications_too_short_for_a_heavy_load_are_reported():
    heavy = simulate(KEY, CHANNEL.replace(arrival_rate=0.98 / 4.5), method="replication")
    assert "queue_length" in heavy.warnings[0] and heavy.warm_up == 7812
    assert simulate(KEY, CHANNEL, method="replication").warnings == ()


def test_phase_type_service(tmp_path):
    service = 'form = "hyper-erlang"\ninitial = [0.1, 0.8]\nrates = [0.5, 9]\nlengths = [2, 3]'
    model = served_by(tmp_path, f"arrival_rate = 1.8\nspeeds = [2, 2]\n[service]\n{service}")
    load, second_moment = 0.9 * (0.1 * 4 + 0.8 / 3), 0.1 * 24 + 0.8 * 12 / 81
    assert covers(run(model)["queue_length"], load + 0.81 * second_moment / (2 * (1 - load)))

    def sums(model):
        plan = plan_paths(model)
        paths = begin(root_of(KEY), model, plan, np.uint32([0, 1]), np.int32([0, 0]))
        return advance(model, plan, paths, np.int32([0, 9]), block=4)[1].weight

    assert (
        "callback"
        not in jax.export.export(jax.jit(sums), platforms=["cuda", "tpu"])(model).mlir_module()
    )


def test_speeds_that_depend_on_the_queue_give_the_birth_and_death_law(tmp_path):
    service = "[service]\ninitial = [1]\ngenerator = [[-1]]"
    model = served_by(tmp_path, f"arrival_rate = 2\nspeeds = [1, 1.5, 4]\n{service}")
    law = np.cumprod([1, 2, 2 / 1.5] + [0.5] * 60)
    assert covers(run(model)["queue_length"], law @ np.arange(63) / law.sum())
    with pytest.raises(InputError, match="no exact solution"):
        jaxsim.solve(model)


def test_processor_sharing_is_insensitive_to_the_law_of_the_work():
    """Three places share one server. An arrival takes a free place at random, or is lost."""

    def jump(busy, source, key):
        place = jnp.argmax(jax.random.uniform(key, (3,)) - busy)
        return busy.at[jnp.where(source == 0, place, source - 1)].set(source == 0)

    def speeds(busy):
        return jnp.append(1, busy / jnp.maximum(busy.sum(), 1))

    def work(key):
        return 2 * jax.random.uniform(key)

    metrics = {"present": lambda busy: busy.sum() == np.arange(4)}
    model = matthes([0.8, *[work] * 3], speeds, jump, initial=[False] * 3, metrics=metrics)
    assert covers(run(model)["present"], stats.boltzmann(-np.log(0.8), 4).pmf(np.arange(4)))


def test_a_paused_clock_resumes_and_regeneration_waits_for_it():
    """A job of length 1 runs only while the machine is up, and each one flips a parity."""

    def jump(state, source, key):
        return {"up": state["up"] ^ (source > 0), "odd": state["odd"] ^ (source == 0)}

    def speeds(state):
        return jnp.stack([state["up"] * (1 + 2 * state["odd"]), state["up"], ~state["up"]])

    def active(state):
        return jnp.stack([True, state["up"], ~state["up"]])

    start = {"up": True, "odd": False}
    model = matthes([lambda key: 1, 2.0, 6.0], speeds, jump, initial=start, active=active)
    result = run(model, "regeneration", start=start)
    assert covers(result["up"], 0.75) and covers(result["odd"], 0.25)

    scheme, home = model.dynamics(), model.initial
    clocks = scheme.enter([(), (), ()], home, jaxsim.variates.stream.stream_of(root_of(KEY), 0))
    assert scheme.regenerates(clocks._replace(fresh=jnp.array([True, False, False])), home)
    assert not scheme.regenerates(clocks._replace(fresh=jnp.array([False, True, True])), home)


def test_a_long_timer_beside_short_ticks_keeps_time_in_float32():
    """Up for 1,000, then down for ten spells of 100, while a third source ticks a million times."""
    model = matthes(
        [lambda key: 0.001, lambda key: 1000.0, lambda key: 100.0],
        lambda spell: [1, spell == 0, spell > 0],
        lambda spell, source, key: (spell + (source > 0)) % 11,
        initial=0,
        metrics={"up": lambda spell: spell == 0},
    )
    assert simulate(KEY, model, 2_000_011, warm_up=0)["up"].mean == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize(("lifetime", "speed"), [(1.0, 0.0), (1.0, -1.0), (-1.0, 1.0)])
def test_a_scheme_that_stalls_or_runs_backwards_is_reported(lifetime, speed):
    laws = [jax.tree_util.Partial(constant, lifetime)]
    model = matthes(laws, jax.tree_util.Partial(constant, np.array([speed])), toggle, initial=0)
    with pytest.raises(InputError, match="no source runs"):
        simulate(KEY, model, 1000)


def constant(value, _):
    return value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: matthes([0.0], lambda x: [1], toggle, initial=0), r"lifetimes\[0\] is 0"),
        (lambda: matthes([1.0], lambda x: [1, 1], toggle, initial=0), "speeds must return 1"),
        (lambda: matthes([1.0], lambda x: [1], lambda *_: 0.5, initial=0), "jump must return"),
        (lambda: jaxsim.sample(KEY, CHANNEL, 5), "use jaxsim simulate"),
        (lambda: simulate(KEY, CHANNEL, start="perfect"), "no exact sampler"),
        (lambda: simulate(KEY, CHANNEL, start=-1), "start is -1"),
        (lambda: jaxsim.load(CONFIGS / "channel.toml", {"arrival_rate": 1}), "the load is 4.5"),
        (lambda: jaxsim.load(CONFIGS / "channel.toml", {"length_weights": [1]}), "exactly one"),
    ],
)
def test_bad_models_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
