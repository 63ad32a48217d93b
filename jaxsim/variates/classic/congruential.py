"""Linear and quadratic congruential generators, in exact arithmetic with x64 on or off.

A seed is a whole number, or a JAX key, which picks a point of the sequence. It may be traced, and
so may `skip`. Only `jump`, which gives a Python integer, needs values.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Values
from jaxsim.core.callbacks import unless
from jaxsim.core.errors import InputError
from jaxsim.core.parallel import is_transforming
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import whole_number
from jaxsim.variates.stream import root_of
from jaxsim.variates.wide import Wide, choose

MAX_MODULUS = 1 << 63
MAX_LENGTH = 1 << 28
_MAX_SKIP = 1 << 128
_LANES = 1024

#: A whole number, which may be traced. As a seed, it may also be a JAX key.
Whole = int | Array


@dataclass(frozen=True)
class LinearCongruential:
    """`x <- (multiplier * x + increment) % modulus`, for a modulus of up to 2^63.

    >>> MINSTD.jump(1, 10_000)
    1043618065
    """

    multiplier: int
    increment: int
    modulus: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "modulus", whole_number("modulus", self.modulus, 2, MAX_MODULUS))
        for key, low in (("multiplier", 1), ("increment", 0)):
            value = whole_number(key, getattr(self, key), low, self.modulus - 1)
            object.__setattr__(self, key, value)

    def jump(self, seed: Whole, steps: int) -> int:
        """The state `steps` after `seed`, in a time that grows with the logarithm of `steps`."""
        factor, shift = self._leap(_checked_steps(seed, steps))
        return (factor * _as_int(self._start(seed)) + shift) % self.modulus

    def states(self, seed: Whole, n: int, *, skip: Whole = 0) -> Array:
        """The `n` states after the first `skip`, as rows of a high and a low 32-bit word."""
        n, start = whole_number("n", n, 1, MAX_LENGTH), self._start(seed)
        if is_traced(skip):
            bits = 8 * jnp.asarray(skip).itemsize
            start, skip = self._advance(start, _traced_words("skip", skip), bits), 0
        leap = self._wide_leap(whole_number("skip", skip, 0, _MAX_SKIP) + 1)
        return self._states(self._apply(leap, start), n)

    def uniforms(self, seed: Whole, n: int, *, skip: Whole = 0) -> Array:
        """Those states over the modulus, in [0, 1)."""
        high, low = self.states(seed, n, skip=skip).astype(float).T
        values = (high * 2.0**32 + low) / float(self.modulus)
        return jnp.minimum(values, 1 - jnp.finfo(values.dtype).epsneg)

    def _start(self, seed: Whole) -> Wide:
        if _is_key(seed):
            return self._advance(Wide.of(1), Wide(jnp.uint32(0), root_of(seed)[0]), 32)
        return _seed(seed, int(self.increment == 0), self.modulus)

    def _leap(self, steps: int) -> tuple[int, int]:
        """The multiplier and the increment of `steps` steps at once."""
        gap = self.multiplier - 1
        series = (pow(self.multiplier, steps, gap * self.modulus) - 1) // gap if gap else steps
        return pow(self.multiplier, steps, self.modulus), self.increment * series % self.modulus

    def _wide_leap(self, steps: int) -> np.ndarray:
        return np.array([Wide.of(part) for part in self._leap(steps)])

    @partial(jax.jit, static_argnums=0)
    def _apply(self, leap: Values, state: Wide) -> Wide:
        return _sum(_product(state, Wide(*leap[0]), self.modulus), Wide(*leap[1]), self.modulus)

    def _advance(self, state: Wide, steps: Wide, bits: int) -> Wide:
        def leap(state: Wide, power: tuple) -> tuple[Wide, None]:
            return choose(_bit(steps, power[0]), self._apply(power[1], state), state), None

        leaps = np.stack([self._wide_leap(1 << bit) for bit in range(bits)])
        start = jax.tree.map(lambda word: jnp.broadcast_to(word, steps.low.shape), state)
        return lax.scan(leap, start, (np.arange(bits, dtype=np.uint32), leaps))[0]

    @partial(jax.jit, static_argnums=(0, 2))
    def _states(self, first: Wide, n: int) -> Array:
        """Lane `i` jumps to state `i`, then all advance by `_LANES` steps at a time."""

        def stride(lanes: Wide, _: None) -> tuple[Wide, Array]:
            return self._apply(self._wide_leap(_LANES), lanes), jnp.stack(lanes, axis=-1)

        offsets = jnp.arange(_LANES, dtype=jnp.uint32)
        lanes = self._advance(first, Wide(0 * offsets, offsets), (_LANES - 1).bit_length())
        return lax.scan(stride, lanes, length=-(-n // _LANES))[1].reshape(-1, 2)[:n]


@dataclass(frozen=True)
class BlumBlumShub:
    """`x <- x^2 % (p * q)`, giving the parity of each state.

    `p` and `q` are different primes below 2^31, each 3 modulo 4: far too small for secrecy.

    >>> BlumBlumShub(7, 19).bits(100, 3).tolist()
    [True, True, False]
    """

    p: int
    q: int

    def __post_init__(self) -> None:
        for key in ("p", "q"):
            prime = whole_number(key, getattr(self, key), 3, (1 << 31) - 1)
            if prime % 4 != 3 or not all(prime % d for d in range(3, math.isqrt(prime) + 1, 2)):
                raise InputError(f"{key} is {prime}; use a prime that is 3 modulo 4, such as 19")
            object.__setattr__(self, key, prime)
        if self.p == self.q:
            raise InputError(f"p and q are both {self.p}; use two different primes")

    @property
    def modulus(self) -> int:
        return self.p * self.q

    def jump(self, seed: Whole, steps: int) -> int:
        """The state `steps` after `seed`. Only the factors make this quick."""
        exponent = pow(2, _checked_steps(seed, steps), self._order)
        return pow(_as_int(self._start(seed)), exponent, self.modulus)

    def bits(self, seed: Whole, n: int, *, skip: Whole = 0) -> Array:
        """The parities of the `n` states after the first `skip`."""
        n, start = whole_number("n", n, 1, MAX_LENGTH), self._start(seed)
        if is_traced(skip):
            exponent = _power(Wide.of(2), _traced_words("skip", skip), self._order)
        else:
            exponent = Wide.of(pow(2, whole_number("skip", skip, 0, _MAX_SKIP), self._order))
        return self._bits(_power(start, exponent, self.modulus), n)

    @property
    def _order(self) -> int:
        """Exponents matter only modulo this."""
        return math.lcm(self.p - 1, self.q - 1)

    def _start(self, seed: Whole) -> Wide:
        if _is_key(seed):
            return _power(Wide.of(4), Wide(*root_of(seed)), self.modulus)
        start, remedy = _seed(seed, 2, self.modulus), "use one that neither p nor q divides"
        if is_traced(seed):
            unit = _power(start, Wide.of(self._order), self.modulus)
            return unless((unit.high != 0) | (unit.low != 1), f"seed: {remedy}", start)
        if math.gcd(_as_int(start), self.modulus) > 1:
            raise InputError(f"seed is {seed}; {remedy}")
        return start

    @partial(jax.jit, static_argnums=(0, 2))
    def _bits(self, start: Wide, n: int) -> Array:
        def square(state: Wide, _: None) -> tuple[Wide, Array]:
            state = _product(state, state, self.modulus)
            return state, state.low & 1 == 1

        return lax.scan(square, start, length=n)[1]


RANDU = LinearCongruential(65539, 0, 1 << 31)
MINSTD = LinearCongruential(16807, 0, (1 << 31) - 1)
#: C's `srand48(s)` sets the seed to `(s << 16) + 0x330E`.
DRAND48 = LinearCongruential(0x5DEECE66D, 0xB, 1 << 48)


def _checked_steps(seed: Whole, steps: int) -> int:
    if is_traced((seed, steps)) or (_is_key(seed) and is_transforming()):
        raise InputError("jump gives a Python integer; under jit or vmap, draw with skip instead")
    return whole_number("steps", steps, 0, _MAX_SKIP)


def _is_key(seed: Whole) -> bool:
    if not isinstance(seed, jax.Array):
        return False
    return seed.ndim > 0 or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)


def _seed(seed: Whole, lowest: int, modulus: int) -> Wide:
    if not is_traced(seed):
        return Wide.of(whole_number("seed", seed, lowest, modulus - 1))
    start = _traced_words("seed", seed)
    outside = start.below(Wide.of(lowest)) | ~start.below(Wide.of(modulus))
    return unless(outside, f"seed must be a whole number from {lowest} to {modulus - 1:,}", start)


def _traced_words(key: str, value: Whole) -> Wide:
    value = jnp.asarray(value)
    if np.shape(value) or value.dtype.kind not in "iu":
        raise InputError(f"{key} is traced as {value.dtype}{list(value.shape)}; give one integer")
    if value.dtype.kind == "i":
        value = unless(value < 0, f"{key} is negative; use 0 or more", value)
    high = value >> 32 if value.itemsize > 4 else jnp.zeros_like(value)
    return Wide(high.astype(jnp.uint32), value.astype(jnp.uint32))


def _as_int(value: Wide) -> int:
    return int(value.high) << 32 | int(value.low)


def _sum(first: Wide, second: Wide, modulus: int) -> Wide:
    total, limit = first.plus(second), Wide.of(modulus)
    return choose(total.below(limit), total, total.minus(limit))


def _bit(value: Wide, position: Array) -> Array:
    word = jnp.where(position < 32, value.low, value.high)
    return (word >> (position % 32).astype(jnp.uint32)) & 1 == 1


def _product(first: Wide, second: Wide, modulus: int) -> Wide:
    """By doubling and adding, so that nothing outgrows 64 bits."""
    top = (modulus - 1).bit_length() - 1

    def step(index: Array, total: Wide) -> Wide:
        total = _sum(total, total, modulus)
        return choose(_bit(second, top - index), _sum(total, first, modulus), total)

    return lax.fori_loop(0, top + 1, step, jax.tree.map(jnp.zeros_like, first))


@partial(jax.jit, static_argnums=2)
def _power(base: Wide, exponent: Wide, modulus: int) -> Wide:
    def step(index: Array, total: Wide) -> Wide:
        total = _product(total, total, modulus)
        return choose(_bit(exponent, 63 - index), _product(total, base, modulus), total)

    return lax.fori_loop(0, 64, step, Wide.of(1))
