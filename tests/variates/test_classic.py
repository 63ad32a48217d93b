import jax
import numpy as np
import pytest
from scipy import stats

from jaxsim import InputError
from jaxsim.variates.classic import (
    DRAND48,
    MINSTD,
    RANDU,
    BlumBlumShub,
    LinearCongruential,
    engine_uniforms,
    uniformity,
)
from tests.laws import KEY, ROOT, SIGNIFICANCE, UNDER_JIT

N = 300_000


def passes(values, dimension, **options):
    return SIGNIFICANCE < uniformity(values, dimension, **options).p_value < 1 - SIGNIFICANCE


def stepped(generator, state, n):
    step = generator.multiplier, generator.increment
    return [state := (step[0] * state + step[1]) % generator.modulus for _ in range(n)]


@pytest.mark.parametrize("generator", [DRAND48, LinearCongruential(2**62 + 3, 5, 2**63 - 25)])
def test_states_and_jumps_follow_the_recurrence(generator):
    expected = stepped(generator, 131, 3000)
    words = np.asarray(generator.states(131, 2500, skip=500)).tolist()
    assert [high * 2**32 + low for high, low in words] == expected[500:]
    assert generator.jump(131, 3000) == expected[-1]


def test_known_values():
    assert MINSTD.jump(1, 10_000) == 1043618065  # the check of Park and Miller
    assert MINSTD.jump(1, 2**31 - 2) == RANDU.jump(1, 2**29) == 1  # their periods
    assert DRAND48.jump(0x330E, 1) / 2**48 == pytest.approx(0.170828036106)  # after srand48(0)
    assert LinearCongruential(1, 7, 250).jump(3, 100) == 703 % 250


def test_uniformity_catches_randu_in_three_dimensions_only():
    randu, minstd = (np.asarray(generator.uniforms(131, N)) for generator in (RANDU, MINSTD))
    assert passes(randu, 1) and passes(randu, 2) and passes(minstd, 3)
    assert uniformity(randu, 3).p_value < 1e-30


def test_the_engine_passes_across_time_and_across_samples():
    values = np.asarray(jax.jit(engine_uniforms, static_argnums=(1, 2))(KEY, 600, N // 600))
    assert all(passes(order.ravel(), d) for order in (values, values.T) for d in (1, 2, 3))


@pytest.mark.parametrize("cells", [4, 40])
def test_the_p_value_is_pearsons(cells):
    values = np.random.default_rng(0).random(40_000, np.float32)
    counts = np.histogram2d(values[::2], values[1::2], cells, [(0, 1)] * 2)[0]
    expected = stats.chisquare(counts.ravel()).pvalue
    assert uniformity(values, 2, cells=cells).p_value == pytest.approx(expected, abs=0.005)


def test_blum_blum_shub():
    generator, state = BlumBlumShub(2147483647, 2147483587), 123456789
    expected = [(state := state**2 % generator.modulus) for _ in range(20_100)]
    bits = generator.bits(123456789, 20_000, skip=100)
    assert bits.tolist() == [state % 2 == 1 for state in expected[100:]]
    assert generator.jump(123456789, 20_100) == expected[-1]
    assert passes(bits, 4) and not passes(np.arange(20_000) % 2, 4)


def test_seeds_may_be_traced_or_keys():
    batch = jax.jit(jax.vmap(lambda seed: MINSTD.states(seed, 3)[:, 1]))(np.array([1, 77]))
    assert batch.tolist() == [stepped(MINSTD, seed, 3) for seed in (1, 77)]

    def keyed(key):
        return RANDU.states(key, 3)[:, 1], BlumBlumShub(499, 547).bits(key, 64)

    keys, draw = jax.random.split(KEY), jax.jit(jax.vmap(keyed))
    states, bits = map(np.asarray, draw(keys))
    assert states[0, 1:].tolist() == stepped(RANDU, int(states[0, 0]), 2)
    assert np.all(states % 2) and states[0, 0] != states[1, 0] and np.any(bits[0] != bits[1])
    jax.export.export(draw, platforms=["cuda", "tpu"])(keys)


def test_a_traced_skip_cuts_one_sequence_into_substreams():
    skips, squares = np.arange(3, dtype=np.uint32) * 40, BlumBlumShub(499, 547)

    def part(skip, n=40):
        return DRAND48.states(KEY, n, skip=skip), squares.bits(1234, n, skip=skip)

    for parts, whole in zip(jax.jit(jax.vmap(part))(skips), part(0, 120), strict=True):
        assert np.array_equal(np.concatenate(parts), whole)
    high, low = part(119, 1)[0][0].tolist()
    assert DRAND48.jump(KEY, 120) == high << 32 | low
    with pytest.raises(InputError, match="draw with skip instead"):
        jax.vmap(lambda steps: RANDU.jump(1, steps))(skips)


@pytest.mark.parametrize(
    ("draw", "seed", "message"),
    [(MINSTD.uniforms, 0, "from 1 to"), (BlumBlumShub(7, 19).bits, 14, "neither p nor q")],
)
def test_a_traced_seed_is_checked(draw, seed, message):
    with pytest.raises(UNDER_JIT, match=message):
        jax.block_until_ready(jax.jit(draw, static_argnums=1)(seed, 3))


def test_no_sampler_uses_them():
    sources = [path for path in (ROOT / "jaxsim").rglob("*.py") if "classic" not in path.parts]
    assert [path for path in sources if "variates.classic" in path.read_text()] == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MINSTD.uniforms(0, 5), "seed is 0"),
        (lambda: LinearCongruential(3, 1, 2**64), "modulus"),
        (lambda: BlumBlumShub(15, 19), "p is 15; use a prime"),
        (lambda: BlumBlumShub(7, 13), "q is 13"),
        (lambda: BlumBlumShub(7, 19).bits(14, 5), "neither p nor q"),
        (lambda: uniformity(np.full(30, 0.5), 3), "give more values"),
        (lambda: uniformity([0.5, 2], 1), r"values\[1\] is 2"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
