import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxsim.variates.coins import Coins
from jaxsim.variates.stream import root_of, stream_of
from tests.laws import KEY, SIGNIFICANCE


def test_small_chances_keep_their_relative_precision():
    chances = np.logspace(-36, 0, 2000)
    coins = Coins.of(chances)
    held = (coins.threshold + coins.tie.astype(float)) / 2.0**32
    np.testing.assert_allclose(held, chances, rtol=2e-6)


def test_a_tie_is_settled_by_further_bits():
    n, coins = 4000, Coins.of(np.array([0, 5.25 * 2.0**-32]))
    streams = stream_of(root_of(KEY), jnp.arange(n, dtype=jnp.uint32))

    def heads(coin, word):
        words = jnp.full(n, word, jnp.uint32)
        return int(coins.toss(jnp.full(n, coin), words, lambda: streams).sum())

    assert (heads(0, 0), heads(1, 4), heads(1, 6)) == (0, n, 0)
    assert stats.binomtest(heads(1, 5), n, 0.25).pvalue > SIGNIFICANCE
