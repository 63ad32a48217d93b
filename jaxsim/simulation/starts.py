"""Where trajectories begin: at perfect samples, at the model's own state, or at a given one."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.core.arrays import Flag
from jaxsim.core.compiling import kernel
from jaxsim.core.errors import CoalescenceError, InputError, unknown
from jaxsim.core.model import Model, has_quick_sampler
from jaxsim.core.parallel import is_transforming
from jaxsim.sampling.compiled import draw_all
from jaxsim.sampling.kernels import default_options
from jaxsim.sampling.sample import sample
from jaxsim.simulation.paths import simulable
from jaxsim.simulation.schedule import Schedule
from jaxsim.variates.stream import root_of, threefry

_CANDIDATE_STARTS = 1024


def start_name(model: Model, start: object, method: str) -> str:
    """One of "perfect", "initial" and "given"."""
    if start is None:
        leaves = jax.tree.leaves(simulable(model).state_space().initial)
        # A trajectory never returns to a sampled fluid level, but it does to the lowest one.
        recurs = method != "regeneration" or all(leaf.dtype.kind != "f" for leaf in leaves)
        return "perfect" if recurs and has_quick_sampler(model) else "initial"
    if isinstance(start, str) and start not in ("perfect", "initial"):
        raise unknown("start", start, ("perfect", "initial"))
    if isinstance(start, str) and start == "perfect" and not model.methods():
        raise InputError(
            f"start is 'perfect', but this {model.describe()} has no exact sampler; use 'initial' "
            "or a state"
        )
    return start if isinstance(start, str) else "given"


def perfect_starts(key: Array, model: Model, schedule: Schedule) -> tuple[object, Flag]:
    """A state for each trajectory, and whether all the samples behind them coalesced.

    They are the states that `sample` gives with this key, or for regeneration the commonest one.
    """
    if schedule.method != "regeneration":
        return _sampled(key, model, schedule.paths, schedule.stream)
    count = max(1, min(_CANDIDATE_STARTS, (1 << 22) // schedule.entries))
    candidates, coalesced = _sampled(key, model, count, schedule.stream)
    if candidates is None:
        return None, coalesced
    return repeated(_commonest(candidates), schedule.paths), coalesced


def repeated(state: object, count: int) -> object:
    """The same state for each of `count` trajectories."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), state)


def _sampled(key: Array, model: Model, count: int, stream: int) -> tuple[object, Flag]:
    if is_transforming():
        samples = draw_all(root_of(key), model, count, default_options(model, stream))
        return samples.states, jnp.all(samples.coalesced)
    try:
        return sample(key, model, count, stream=stream).states, True
    except CoalescenceError:
        return None, False


@kernel(brief=True)
def _commonest(states: object) -> object:
    """The most frequent state, whose cycles are the shortest.

    Rows are compared by a hash, since a collision only picks another state, and any state will do.
    """
    leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(states)]
    rows = jnp.hstack([leaf.astype(jnp.float32) for leaf in leaves])
    columns = jnp.arange(rows.shape[1], dtype=jnp.uint32)[None]
    words = threefry((jnp.uint32(0),) * 2, lax.bitcast_convert_type(rows, jnp.uint32), columns)[0]
    hashes = words.sum(axis=1, dtype=jnp.uint32)
    best = jnp.argmax(jnp.sum(hashes[:, None] == hashes[None], axis=1))
    return jax.tree.map(lambda leaf: leaf[best], states)
