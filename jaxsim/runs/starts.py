"""Where trajectories begin: at perfect samples, at the model's own state, or at a given one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim.analysis.drawing import checked_options, draw_all
from jaxsim.core.compiling import is_staging, kernel
from jaxsim.core.errors import CoalescenceError, InputError, unknown
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.forward.schedule import Schedule
from jaxsim.forward.trajectories import dynamics_of
from jaxsim.runs.sampling import sample
from jaxsim.variates.stream import root_of, threefry

_CANDIDATE_HOMES = 1024


def start_name(model: Model, start: Any, method: str) -> str:
    """One of "perfect", "initial" and "given"."""
    if start is None:
        leaves = jax.tree.leaves(dynamics_of(model).initial_state())
        # A sampled fluid level is never met again, but the lowest one is.
        recurs = method != "regeneration" or all(leaf.dtype.kind != "f" for leaf in leaves)
        return "perfect" if recurs and any(way.fits for way in model.methods()) else "initial"
    if isinstance(start, str) and start not in ("perfect", "initial"):
        raise unknown("start", start, ("perfect", "initial"))
    if isinstance(start, str) and start == "perfect" and not model.methods():
        raise InputError(
            f"start is 'perfect', but this {model.describe()} has no exact sampler; use 'initial' "
            "or a state"
        )
    return start if isinstance(start, str) else "given"


def perfect_starts(key: Array, model: Model, schedule: Schedule) -> tuple[Any, Any]:
    """A state for each trajectory, and whether all the samples behind them coalesced.

    They are the states that `sample` gives with this key, or for regeneration the commonest one.
    """
    if schedule.method != "regeneration":
        return _sampled(key, model, schedule.paths)
    count = max(1, min(_CANDIDATE_HOMES, (1 << 22) // schedule.entries))
    candidates, coalesced = _sampled(key, model, count)
    if candidates is None:
        return None, coalesced
    return repeated(_commonest(candidates), schedule.paths), coalesced


def repeated(state: Any, count: int) -> Any:
    """The same state for each of `count` trajectories."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), state)


def _sampled(key: Array, model: Model, count: int) -> tuple[Any, Any]:
    if is_traced((key, model)) or is_staging():
        samples = draw_all(root_of(key), model, count, checked_options(model, None, None))
        return samples.states, jnp.all(samples.coalesced)
    try:
        return sample(key, model, count).states, True
    except CoalescenceError:
        return None, False


@kernel(brief=True)
def _commonest(states: Any) -> Any:
    """The state whose cycles are the shortest. Rows are told apart by a hash, since a collision
    only picks another state, and any state will do."""
    leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(states)]
    rows = jnp.hstack([leaf.astype(jnp.float32) for leaf in leaves])
    columns = jnp.arange(rows.shape[1], dtype=jnp.uint32)[None]
    words = threefry((jnp.uint32(0),) * 2, lax.bitcast_convert_type(rows, jnp.uint32), columns)[0]
    hashes = words.sum(axis=1, dtype=jnp.uint32)
    best = jnp.argmax(jnp.sum(hashes[:, None] == hashes[None], axis=1))
    return jax.tree.map(lambda leaf: leaf[best], states)
