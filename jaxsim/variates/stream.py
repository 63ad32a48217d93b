"""Counter-based random bits: any word of any sample, in any order, with nothing stored.

    root   = cipher(key,    a fixed tag)
    stream = cipher(root,   (sample index, purpose))
    bits   = cipher(stream, (time, slot))

The cipher is Threefry-2x32 with 20 rounds (Salmon et al. 2011), as in `jax.random`. It is written
out as array operations because XLA then vectorises it and fuses it with what follows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.errors import InputError, shown
from jaxsim.core.validation import whole_number

#: Any change to which bits a sample gets, or to how they choose an event, is a new stream. The
#: second is in `thrifty.py`.
NEWEST_STREAM = 2
SAMPLES, PILOT = 0, 1
FORCED, TRAJECTORY, PRECISION, WARM_UP, TRANSIENT, TAGGED, SEARCH = range(16, 23)
FORWARD = 32

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
# Far from the counters of `split` and `fold_in`, so a key's children share nothing with it.
_ROOT_TAG = (np.uint32(0x6A617873), np.uint32(0x696D0001))


@jax.jit  # traced and batched once, not at every use
def threefry(key: tuple[Array, Array], first: ArrayLike, second: ArrayLike) -> tuple[Array, Array]:
    """Two random uint32 words from a counter of two words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    left = jnp.asarray(first, jnp.uint32) + schedule[0]
    right = jnp.asarray(second, jnp.uint32) + schedule[1]
    for index in range(20):
        turn = _ROTATIONS[index % 8]
        left = left + right
        right = ((right << turn) | (right >> (32 - turn))) ^ left
        if index % 4 == 3:
            group = index // 4 + 1
            left = left + schedule[group % 3]
            right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


class Stream(NamedTuple):
    """The random bits of one sample."""

    high: Array
    low: Array

    def bits(self, time: ArrayLike, slot: ArrayLike = 0) -> tuple[Array, Array]:
        """Two uint32 words. An event that needs more than two uses further slots."""
        return threefry(self, time, slot)

    def bits_by_lane(self, times: Array, slot: ArrayLike = 0) -> tuple[Array, Array]:
        """For a stream in each lane: the words at `times`, which is `[steps, lanes]`."""
        return threefry((self.high[None], self.low[None]), times, slot)

    def child(self, time: ArrayLike, slot: ArrayLike) -> "Stream":
        """An independent stream, at the price of one slot."""
        return Stream(*self.bits(time, slot))


def stream_of(root: Array, index: ArrayLike, purpose: ArrayLike = SAMPLES) -> Stream:
    """The stream of sample `index`. The cipher is a bijection, so no two samples share one."""
    return Stream(*threefry((root[0], root[1]), index, purpose))


def root_of(key: Any) -> Array:
    """Two words from a JAX key of any implementation, typed or raw."""
    if not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"key is {shown(key)}; pass a JAX key such as jax.random.key(0)")
    words = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    if words.dtype != jnp.uint32 or words.shape not in ((1,), (2,), (4,)):
        raise InputError("key must be one JAX key, such as jax.random.key(0); use vmap for several")
    return _absorb(words)


@jax.jit
def _absorb(words: Array) -> Array:
    root = threefry((words[0], words[-1]), *_ROOT_TAG)
    return jnp.stack(threefry(root, words[1], words[2]) if len(words) == 4 else root)


def key_from_seed(seed: int) -> Array:
    """`jax.random.key(seed)`, keeping all 64 bits of the seed even with x64 off."""
    return jax.random.wrap_key_data(
        jnp.array(divmod(seed, 1 << 32), jnp.uint32), impl="threefry2x32"
    )


def wanted_stream(stream: int | None, method: str | None) -> int:
    """A named method keeps its samples for a key, so it stays on the first stream unless asked."""
    if stream is None:
        return NEWEST_STREAM if method is None else 1
    return whole_number("stream", stream, 1, NEWEST_STREAM)
