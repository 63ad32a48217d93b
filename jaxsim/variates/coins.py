"""Two-way choices whose chances are worked out on the host, in float64."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Values, take
from jaxsim.variates.alias import is_below
from jaxsim.variates.stream import Stream

# A chance of at least this many 2^-32 is rounded to a whole number: a relative error under 2e-6.
_ROUNDED_MASS = 2.0**18


class Coins(NamedTuple):
    """One random word decides a toss, unless it ties with the threshold of a very small chance."""

    threshold: Values  # uint32
    tie: Values | None  # float32: the chance of heads at the threshold itself; None if all are 0

    @staticmethod
    def of(chances: np.ndarray) -> "Coins":
        """Heads keeps its relative precision, so it should stand for the rarer side."""
        exact = chances * 2.0**32
        small = exact < _ROUNDED_MASS
        whole = np.where(small, np.floor(exact), np.minimum(np.round(exact), 2.0**32 - 1))
        tie = np.where(small, np.minimum(exact - whole, 1 - 2.0**-24), 0).astype(np.float32)
        return Coins(whole.astype(np.uint32), tie if tie.any() else None)

    def toss(self, coin: Array, word: Array, spare: Callable[[], Stream]) -> Array:
        """Heads or not, for a whole batch. `spare` gives unused streams, only after a tie."""
        threshold = take(self.threshold, coin)
        if (tie := self.tie) is None:
            return word < threshold

        def break_tie() -> Array:
            stream = spare()
            kept = is_below([*stream.bits(0), *stream.bits(1)], take(tie, coin))
            return (word < threshold) | ((word == threshold) & kept)

        return lax.cond(jnp.any(word == threshold), break_tie, lambda: word < threshold)
