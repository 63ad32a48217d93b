import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxsim.core.arrays import sums_by_group
from jaxsim.core.compiling import as_one_cpu_function, materialise


def test_an_argument_that_the_compiler_finds_unused_is_no_crash():
    def run(start, ignored):
        def step(value, term):
            return materialise(3 * value + term) + (0 * ignored).sum(), None

        return jax.lax.scan(step, start, jnp.arange(8))[0]

    given = jnp.arange(256), jnp.ones(4, int)
    assert np.array_equal(jax.jit(as_one_cpu_function(run))(*given), run(*given))


@given(st.lists(st.integers(0, 2), max_size=3), st.sampled_from([0, 40]))
def test_sums_by_group(groups, crowd):
    groups = np.array(groups + [1] * crowd, int)
    values = np.arange(1.0, len(groups) + 1)
    assert np.array_equal(
        sums_by_group(jnp.array(values), groups, 8), np.bincount(groups, values, 8)
    )
