"""The promises that every sampler keeps, for those that need no coupling."""

import jax
import numpy as np

import jaxsim
from tests.laws import KEY


def assert_depends_on_the_index_alone(model, **options):
    """Other counts, starts, lanes and precisions, and a caller's jit, give the same samples."""
    wanted = jax.tree.map(lambda leaf: leaf[7:47], jaxsim.sample(KEY, model, 300, **options))
    with jax.enable_x64(True):
        draw = jax.jit(lambda key: jaxsim.sample(key, model, 40, first=7, lanes=3, **options))
        found = jax.tree.map(np.asarray, draw(KEY))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)
        else:
            np.testing.assert_array_equal(ours, theirs)
