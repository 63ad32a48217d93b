"""Array operations in the forms that these kernels need: unchecked, or exactly repeatable."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
#: An array on the host, or one on a device, which may be traced.
Values = Array | np.ndarray
#: A truth value, which may be traced.
Flag = Array | np.bool_ | bool
#: For matrix products, whose float32 factors an accelerator would round to 10 bits or fewer.
FULL_PRECISION = "highest"


def dot(left: Values, right: Values) -> Values:
    """`left @ right` with every bit of the factors, on the host if both are there."""
    with jax.default_matmul_precision(FULL_PRECISION):
        return left @ right


def take(table: Values, index: Array) -> Array:
    """An entry of the flattened table, for indices that are known to be in range."""
    flat = jnp.asarray(table).reshape(-1)
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(values: Array | Sequence[Array], index: Array) -> Array:
    """`values[index]` entry by entry, for indices in range. Selects vectorise, and a gather does
    not. Each bit of the index halves the candidates."""
    shape = np.broadcast_shapes(index.shape, values[0].shape)
    left, bit = [jnp.broadcast_to(each, shape) for each in values], 1
    while len(left) > 1:
        odd = jnp.broadcast_to(index & bit != 0, shape)
        pairs = [lax.select(odd, *pair) for pair in zip(left[1::2], left[::2], strict=False)]
        left, bit = pairs + left[2 * len(pairs) :], 2 * bit
    return left[0]


def select_lanes(where: Array, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` on every leaf, with one flag for each lane on the last axis."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(where, a.shape), a, b), chosen, other
    )


def changed_if(flag: Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if `flag`, else `value`. Unlike `lax.cond`, this loop of at most one turn
    does not copy what it leaves alone."""

    def turn(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.zeros_like(flag), change(carry[1])

    return lax.while_loop(lambda carry: carry[0], turn, (flag, value))[1]


def to_power_of_two(values: Array) -> Array:
    """With zeros added along the first axis, up to a power of two."""
    missing = (1 << (len(values) - 1).bit_length()) - len(values)
    return jnp.pad(values, [(0, missing)] + [(0, 0)] * (values.ndim - 1))


def ordered_sum(values: Array) -> Array:
    """A sum along the first axis, whose rounding is the same however the compiler batches it."""
    values = to_power_of_two(values)
    while len(values) > 1:
        values = values[: len(values) // 2] + values[len(values) // 2 :]
    return values[0]


def sums_by_group(values: Array, groups: np.ndarray, count: int) -> Array:
    """The sum of the values in each of `count` groups. Unless the groups are very uneven, it
    gathers them, since a CPU scatters one entry at a time."""
    sizes = np.bincount(groups, minlength=count)
    if sizes.max() * count > 4 * (len(groups) + count):
        return jnp.zeros(count, values.dtype).at[groups].add(values)
    order = np.argsort(groups, kind="stable")
    members = np.full((max(sizes.max(), 1), count), len(groups), np.int32)
    members[np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups[order]], groups[order]] = (
        order
    )
    return jnp.append(values, jnp.zeros(1, values.dtype))[members].sum(axis=0)
