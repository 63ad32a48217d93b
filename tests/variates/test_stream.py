import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import jaxsim
from jaxsim.variates.stream import key_from_seed, root_of, threefry


def test_the_cipher_is_threefry():
    words = np.random.default_rng(0).integers(1 << 32, size=(3, 100), dtype=np.uint32)
    key = jnp.asarray(words[0, 0]), jnp.asarray(words[0, 1])
    assert np.array_equal(threefry(key, words[1], words[2]), threefry_2x32(key, words[1:]))


def test_typed_and_raw_keys_agree():
    assert np.array_equal(root_of(jax.random.key(7)), root_of(jax.random.PRNGKey(7)))
    assert np.array_equal(root_of(jax.random.key(7)), root_of(key_from_seed(7)))


def test_a_seed_keeps_all_its_bits():
    assert not np.array_equal(root_of(key_from_seed(2**32 + 5)), root_of(key_from_seed(5)))


def test_rbg_keys_are_the_same_under_vmap():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    assert np.array_equal(jax.vmap(root_of)(keys), [root_of(key) for key in keys])


@pytest.mark.parametrize("key", [0, jax.random.split(jax.random.key(0))], ids=["seed", "two"])
def test_what_is_not_one_key_is_refused(key):
    with pytest.raises(jaxsim.InputError, match=r"jax\.random\.key"):
        root_of(key)
