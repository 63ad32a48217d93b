"""The d-uniformity test: do consecutive d-tuples fill the boxes of the unit cube evenly?"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import real_array, require, whole_number
from jaxsim.variates.stream import root_of, stream_of
from jaxsim.variates.uniform import uniform

_MAX_BOXES = 1 << 20
_FEWEST_PER_BOX = 5


class Uniformity(NamedTuple):
    """Pearson's statistic. A `p_value` near 0 refutes uniformity; one near 1 is too even."""

    statistic: Array
    degrees_of_freedom: Array
    p_value: Array


def uniformity(values: Values, dimension: int, *, cells: int | None = None) -> Uniformity:
    """Tests a sequence of numbers in [0, 1), or of bits, cut into tuples that do not overlap.

    Args:
        values: The sequence. Traced values outside the range give NaN.
        dimension: The length of a tuple.
        cells: Divisions of each axis. By default as many as leave ten tuples to a box; 2 for bits.

    Returns:
        Pearson's statistic, its degrees of freedom and its p-value.

    >>> float(uniformity(np.arange(20) % 2, 1).statistic)  # as many zeros as ones
    0.0
    """
    dimension = whole_number("dimension", dimension, 1, 20)
    is_binary = getattr(values, "dtype", np.dtype(float)).kind in "biu"
    if not is_traced(values):
        values = real_array("values", values)
        require("values", values, (values >= 0) & (values <= 1), "use numbers from 0 to 1")
    if values.ndim != 1:
        raise InputError(f"values has shape {values.shape}; give one sequence")
    tuples = len(values) // dimension
    if cells is None:
        cells = 2 if is_binary else max(2, int(min(tuples / 10, _MAX_BOXES) ** (1 / dimension)))
    cells = whole_number("cells", cells, 2, _MAX_BOXES)
    if cells**dimension > min(tuples / _FEWEST_PER_BOX, _MAX_BOXES):
        raise InputError(
            f"{tuples:,} tuples in {cells**dimension:,} boxes: a box needs {_FEWEST_PER_BOX}, and "
            f"there may be {_MAX_BOXES:,} boxes; give more values, or lower cells or dimension"
        )
    return _pearson(jnp.asarray(values[: tuples * dimension], float).reshape(tuples, -1), cells)


def engine_uniforms(key: Array, samples: int, times: int) -> Array:
    """The samplers' own random stream, as uniforms.

    Args:
        key: A JAX key.
        samples, times: The numbers of rows and of columns, for up to 2^28 entries in all.

    Returns:
        An array whose entry `[i, t]` decides event `t` of sample `i`.

    >>> engine_uniforms(jax.random.key(0), 2, 3).shape
    (2, 3)
    """
    samples = whole_number("samples", samples, 1, 1 << 28)
    times = whole_number("times", times, 1, (1 << 28) // samples)
    streams = stream_of(root_of(key), jnp.arange(samples, dtype=jnp.uint32)[:, None])
    return uniform(*streams.bits(jnp.arange(times, dtype=jnp.uint32)[None]))


@partial(jax.jit, static_argnums=1)
def _pearson(points: Array, cells: int) -> Uniformity:
    tuples, dimension = points.shape
    boxes, freedom = cells**dimension, cells**dimension - 1
    digits = jnp.minimum(points * cells, cells - 1).astype(jnp.int32)
    counts = jnp.bincount(digits @ cells ** np.arange(dimension, dtype=np.int32), length=boxes)
    statistic = jnp.sum((counts - tuples / boxes) ** 2) * (boxes / tuples)
    statistic = jnp.where(jnp.all((points >= 0) & (points <= 1)), statistic, jnp.nan)
    if freedom < 1000:
        tail = special.gammaincc(freedom / 2, statistic / 2)
    else:  # the incomplete gamma loses its digits in float32, while the cube root is normal
        variance = 2 / (9 * freedom)
        tail = special.ndtr((1 - variance - jnp.cbrt(statistic / freedom)) / variance**0.5)
    return Uniformity(statistic, jnp.int32(freedom), tail)
