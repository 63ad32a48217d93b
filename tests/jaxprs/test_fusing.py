"""The emitter beside `jax.vmap`, which is XLA's own reading of the same function."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxsim.core.arrays import take
from jaxsim.jaxprs import elementary
from jaxsim.jaxprs.emitter import cpu, llvm, survey, targets
from jaxsim.jaxprs.emitter.code import CannotEmitError
from jaxsim.jaxprs.fusing import as_one_kernel, fused_map

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)


def assert_as_vmap(function, *arguments, **options):
    fused = jax.jit(lambda *each: fused_map(function, *each, **options))(*arguments)
    plain = jax.jit(jax.vmap(function, -1, -1))(*arguments)
    for position, pair in enumerate(zip(*map(jax.tree.leaves, (fused, plain)), strict=True)):
        assert pair[0].dtype == pair[1].dtype
        if pair[0].dtype.kind == "f":
            np.testing.assert_allclose(*pair, rtol=1e-5, atol=1e-30, err_msg=f"result {position}")
        else:
            np.testing.assert_array_equal(*pair, err_msg=f"result {position}")


@pytest.fixture(params=["registers", "memory", "one lane"])
def options(request, monkeypatch):
    """Small arrays are made to go the way of large ones."""
    if request.param != "registers":
        monkeypatch.setattr(survey, "_REGISTER_LIMITS", (2,))
    return {"registers": int(request.param != "one lane")}


def every_pair(values, dtype):
    return np.array(list(itertools.product(values, repeat=2)), dtype).T


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.int32, np.uint32])
def test_whole_numbers_at_their_limits(dtype):
    limits = np.iinfo(dtype)
    edges = {0, 1, 2, 7, 8, 15, 16, 31, 32, 33, limits.max, limits.min, limits.min + 1}
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    binary = *shifts, lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.mulhi, lax.min, lax.max
    binary += lax.lt, lax.ge, lax.ne, lax.bitwise_xor, jnp.floor_divide, jnp.remainder
    unary = lax.clz, lax.population_count, lax.bitwise_not, lax.sign, jnp.abs, lambda a: a**3

    def function(a, b):
        converted = [a.astype(to) for to in (bool, np.int8, np.uint32, np.float32)]
        return [f(a, b) for f in binary], [f(a) for f in unary], converted, lax.clamp(a, b, a + 9)

    assert_as_vmap(function, *every_pair(sorted(edges | {max(limits.min, -1)}), dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_at_their_limits(dtype, x64):
    edges = [0, 0.5, 1, 1.5, 2.5, -1, -2, -2.5, 1e-20, 30, -300, 3e9, 5e9, np.inf, -np.inf, np.nan]
    binary = lax.sub, lax.div, lax.min, lax.max, lax.le, lax.ne, lax.eq
    unary = jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.sqrt, lax.sign, jnp.isfinite, jnp.exp
    unary += jnp.log, jnp.log1p, jnp.expm1, jnp.tanh, lax.logistic, lax.rsqrt, lambda a: a**-2

    def function(a, b):
        converted = [a.astype(to) for to in (bool, np.int8, np.int32, np.uint32, np.float32)]
        power = lax.pow(a.clip(-3, 3), b.clip(-3, 3))
        return [f(a, b) for f in binary], [f(a) for f in unary], converted, power, a.clip(0, 1)

    assert_as_vmap(function, *every_pair(edges, dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exp_and_log_are_right_to_the_last_places(dtype, x64):
    span = 0.98 * np.log(np.finfo(dtype).max)
    powers = np.concatenate([RANDOM.uniform(-span, span, 4096), RANDOM.normal(0, 0.3, 4096)])
    for name, points in (("exp", powers.astype(dtype)), ("log", np.exp(powers).astype(dtype))):
        exact = getattr(np, name)(points.astype(np.longdouble))
        found = np.asarray(fused_map(elementary.FUNCTIONS[name], points))
        assert np.max(np.abs(found / exact - 1)) < 2 * np.finfo(dtype).eps


def numbers(*shape, most=9):
    return RANDOM.integers(-most, most, (*shape, 21), dtype=np.int32)


def test_rearranging(options):
    def function(x):
        y = (x * x + 1) * (x - 2) + 3
        padded = lax.pad(y, x[0, 0], [(1, 2, 1), (-1, 0, 0)])
        pieces = jnp.split(y, [1], 1), jnp.unstack(y), jnp.stack([x, y], 1), jnp.tile(y, (2, 1))
        moved = y.T, y[::-1, 1::2], jnp.roll(y, 1, 1) + y, y.reshape(2, 6), y[None, :, None]
        return padded, pieces, moved, jnp.eye(3, 4, dtype=int) + y, jnp.pad(x[:0], 1), np.arange(5)

    assert_as_vmap(function, numbers(3, 4), **options)


def test_reducing(options):
    def function(x, z):
        y = x * 3 - x * x + 1
        totals = y.sum(), y.min(0), y.max(1), (y > 0).any(1), (y > -9).all(), x.prod(0), x[:0].sum()
        running = y.cumsum(1), lax.cummax(y, 0, reverse=True)
        return totals, running, y.argmin(1), y.argmax(), jnp.argmax(jnp.log(1.0 * x)), y @ z, y

    assert_as_vmap(function, numbers(3, 10), numbers(10, 2), **options)


def test_indexing_in_and_out_of_range(options):
    table = jnp.asarray(RANDOM.normal(size=(5, 4)), jnp.float32)

    def function(x, i):
        read = (
            x[i[0]],
            x[i, i[::-1]],
            table[i[1]],
            x.at[i].get(mode="fill"),
            x[np.array([2, 0])],
            table[9 * i],
        )
        windows = lax.dynamic_slice(x, i[:2], (2, 2)), jnp.take_along_axis(x, i[:, None] % 4, 1)
        written = x.at[i[0], i[1]].set(7), x.at[i].add(x), x.at[1, i].max(i, mode="clip")
        return read, windows, written, lax.dynamic_update_slice(x, x[:2, :2] + 1, i[:2]), x

    assert_as_vmap(function, numbers(3, 4), numbers(3, most=6), **options)


def test_branches_and_loops(options):
    shared = jnp.arange(4, dtype=jnp.int32)

    def function(x, n):
        def turn(carry):
            count, a, b = carry
            return count + 1, jnp.roll(b, 1) + shared, a.at[count % 4].add(count)

        def row(carry, given):
            a, b = carry
            return (b * 2 - given, a[::-1].at[given % 4].set(n)), (a + b, given)

        own = lax.while_loop(lambda now: now[0] < n, turn, (0, x, shared))
        common = lax.while_loop(lambda now: now[0] < shared[3], turn, (0, x, x))
        scans = [lax.scan(row, (x, shared), x, reverse=True, unroll=u) for u in (1, True)]
        chosen = lax.switch(n, [lambda a: a, lambda a: a[::-1], lambda a: a.at[0].set(n)], x)
        return own, common, scans, chosen, lax.cond(shared[1] > 0, lambda: x + 1, lambda: shared), x

    assert_as_vmap(function, numbers(4), numbers(most=6), **options)


STEPS = [
    lambda a, b: a + 3 * b,
    lambda a, b: jnp.where(a > b, a - b, a ^ b) * 5 + 1,
    lambda a, b: jnp.roll(a, 1) - b[::-1],
    lambda a, b: a.at[b[0] % 6].add(b.sum()),
    lambda a, b: a[b % 6],
    lambda a, b: a - b.min(),
    lambda a, b: lax.fori_loop(0, 2, lambda i, c: c.at[i].set(b[i] + c[i + 1]), a),
    lambda a, b: lax.cond(b[1] > 0, lambda: a.at[2].set(0), lambda: b),
    lambda a, b: b,
]
_CHOICES = st.tuples(st.sampled_from(STEPS), *[st.integers(0, 2)] * 3)


@settings(max_examples=12)
@given(st.lists(_CHOICES, min_size=6, max_size=12))
def test_memory_is_never_reused_too_soon(program):
    def turn(_, arrays):
        arrays = list(arrays)
        for step, target, first, second in program:
            arrays[target] = step(arrays[first], arrays[second])
        return arrays

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(survey, "_REGISTER_LIMITS", (2,))
        start = [numbers(6) for _ in range(3)]
        assert_as_vmap(lambda arrays: lax.fori_loop(0, 3, turn, arrays), start, registers=1)


def narrower_targets():
    host = targets.host()
    yield pytest.param(host, id="host")
    for name, removed in (("no vbmi", ["avx512vbmi"]), ("avx2", ["avx512"]), ("sse", ["avx"])):
        features = [
            f"-{each[1:]}" if each[1:].startswith(tuple(removed)) else each
            for each in host.features.split(",")
        ]
        if ",".join(features) != host.features:
            yield pytest.param(targets.cpu_target(host.triple, "", ",".join(features)), id=name)


@pytest.mark.parametrize("target", list(narrower_targets()))
def test_tables_of_every_size_and_type(target, monkeypatch, x64):
    monkeypatch.setattr(targets, "host", lambda: target)
    kinds = itertools.product((3, 17, 70, 300), (bool, np.int8, np.uint16, np.float32, np.int64))
    tables = [
        jnp.asarray(RANDOM.integers(0, 1 << 40, size) % 30011 // 9000 * 9001).astype(dtype)
        + np.arange(size).astype(dtype)
        for size, dtype in kinds
    ]
    index = np.arange(320, dtype=np.int32)
    assert_as_vmap(lambda i: [take(table, i % len(table)) for table in tables], index, registers=2)


def test_a_large_array_is_changed_in_place():
    def function(x, i):
        return lax.fori_loop(0, 3, lambda k, x: x.at[i * 40 + k].add(k + 1), x)

    assert_as_vmap(function, numbers(400), numbers(), in_place=True)
    assert_as_vmap(lambda x: (x.at[0].set(0), x), numbers(4), in_place=True)


@pytest.mark.parametrize("registers", [0, 1])
def test_kernels_within_kernels(registers):
    def shifted(x, y):
        return lax.fori_loop(1, 40, lambda i, x: x.at[i].set(y[i - 1]), x)

    x, twice = numbers(40), partial(fused_map, shifted, registers=registers, in_place=True)
    found = jax.jit(lambda x: as_one_kernel(lambda: twice(y := x + 1, y)))(x)
    np.testing.assert_array_equal(found, jax.vmap(shifted, -1, -1)(x + 1, x + 1))
    inner = partial(fused_map, lambda each: each + 1, registers=registers)
    np.testing.assert_array_equal(fused_map(inner, x, registers=0), x + 1)
    np.testing.assert_array_equal(jax.vmap(inner)(x), x + 1)
    assert jax.vmap(inner)(x[:0]).shape == (0, 21)


def test_under_vmap_each_call_has_its_own_table():
    index, tables = np.arange(5, dtype=np.int32), numbers(5).T
    found = jax.vmap(lambda table: fused_map(lambda i: table[i], index))(tables)
    np.testing.assert_array_equal(found, tables)


def test_an_export_holds_no_emitted_code():
    double = jax.jit(lambda x: fused_map(lambda each: 2 * each, x))
    assert "jaxsim_" in double.lower(numbers()).as_text()
    exported = jax.export.export(double, platforms=["cpu", "cuda", "tpu"])(x := numbers())
    np.testing.assert_array_equal(exported.call(x), 2 * x)


def test_what_has_no_rule_is_named():
    with pytest.raises(CannotEmitError, match="sort"):
        fused_map(jnp.sort, numbers(4))
    with pytest.raises(CannotEmitError, match="applies a function"):
        fused_map(lambda x: x.at[1].apply(jnp.negative), numbers(4))
    with pytest.raises(ValueError, match="same number of lanes"):
        fused_map(jnp.add, numbers(), numbers()[:1])


def test_a_compiler_that_fails_is_no_crash(monkeypatch):
    monkeypatch.setattr(cpu, "with_handler", lambda *arguments: "not LLVM")
    with pytest.warns(UserWarning, match="failed to compile"):
        np.testing.assert_array_equal(fused_map(lambda each: each + 5, x := numbers()), x + 5)


def test_cached_code_is_used_unless_it_is_damaged(monkeypatch, tmp_path):
    compiled, compile_, x = [], llvm.object_code, numbers()
    monkeypatch.setattr(cpu, "_cache_file", lambda name: tmp_path / name)
    monkeypatch.setattr(llvm, "object_code", lambda *each: compiled.append(1) or compile_(*each))
    monkeypatch.setattr(jax.ffi, "register_ffi_target", once(jax.ffi.register_ffi_target))
    for damage, total in ((False, 1), (False, 1), (True, 2)):
        monkeypatch.setattr(cpu, "_registered", set())
        for path in tmp_path.iterdir() if damage else ():
            path.write_bytes(path.read_bytes()[:-9])
        np.testing.assert_array_equal(fused_map(lambda each: each * 77, x), x * 77)
        assert len(compiled) == total


def once(register):
    names = set()
    return lambda name, *rest, **more: (
        name in names or (names.add(name), register(name, *rest, **more))
    )
