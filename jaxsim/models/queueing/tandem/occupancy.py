"""A tandem's state as users see it, and its reading.

An *occupancy* is the customers in each queue, then those held in each, then those in each stage.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.models.chains.solved import rows_among
from jaxsim.models.queueing.figures import QueueTotals
from jaxsim.models.queueing.listed.local_chains import LocalChain
from jaxsim.models.queueing.listed.local_readings import first_rows
from jaxsim.models.queueing.listed.states import State
from jaxsim.models.queueing.reporting import counts_cycles
from jaxsim.models.queueing.spec.parts import BLOCK, HOLD
from jaxsim.models.queueing.tandem.counters import Tandem


def further_columns(tandem: Tandem) -> tuple[str, ...]:
    """The names of the entries that follow the customers in each queue."""
    names = tandem.spec.names
    stages = tandem.last - tandem.first + 1
    return tuple(f"held in {name}" for name in names) + tuple(
        f"in stage {stage + 1} of {name}"
        for name, count in zip(names, stages, strict=True)
        for stage in range(count)
    )


@partial(jax.jit, static_argnums=0)  # every metric reads it, and this traces it once
def occupancy_of(tandem: Tandem, counters: Array) -> Array:
    entered, left = (jnp.min(counters[None] + offsets, axis=1) for offsets in tandem.flows())
    begun = jnp.minimum(entered, left + tandem.servers)
    reached = jnp.roll(counters, 1).at[tandem.first].set(begun, unique_indices=True)
    working = (reached - counters)[int(tandem.is_open) :]
    return jnp.concatenate([entered - left, counters[tandem.last] - left, working])


@partial(jax.jit, static_argnums=0)
def tandem_reading(tandem: Tandem, occupancy: Array, rates: Array) -> QueueTotals:
    """The totals of one occupancy. `rates` is as `flat_rates` gives it."""
    count = len(tandem.first)
    servers = tandem.servers.astype(rates.dtype)
    present, holding, working = jnp.split(occupancy.astype(rates.dtype), [count, 2 * count])
    full = occupancy[:count] >= tandem.limit
    refused = full[tandem.after] & (tandem.rule != "")
    speeds = tandem.counter_rates(jnp, rates)[tandem.last]
    ending = working[tandem.last - tandem.is_open] * speeds
    completed = passing = jnp.where(refused, 0, ending)
    # A held customer leaves whenever one leaves the next queue. Each round looks twice as far.
    waits = holding > 0
    ahead = tandem.after
    for _ in range((count - 1).bit_length()):
        completed += jnp.where(waits, completed[ahead], 0)
        waits = waits & waits[ahead]
        ahead = ahead[ahead]
    is_entrance = (np.arange(count) == tandem.entrance) & tandem.is_open
    direct = jnp.where(is_entrance, jnp.where(full, 0, rates[:count]), passing[tandem.before])
    released = jnp.where(holding[tandem.before] > 0, completed, 0)
    finishes = is_entrance[tandem.after] | counts_cycles(tandem.spec)[:, 0]
    prompt = _served_at_once(tandem, present - servers, holding > 0)
    fields = {
        "present": present,
        "jobs": present,
        "busy": jnp.minimum(present, servers) - holding,
        "waiting": jnp.maximum(present - servers, 0),
        "holding": holding,
        "completed": completed,
        "repeated": jnp.where(refused & (tandem.rule == BLOCK), ending, 0),
        "held": jnp.where(refused & (tandem.rule == HOLD), ending, 0),
        "entered": direct + released,
        "delayed": jnp.where(present >= servers, direct * (1 - prompt), 0)
        + jnp.where(present > servers, released, 0),
        "lost": jnp.where(full, rates[:count], 0),
        "finished": jnp.where(finishes, completed, 0),
    }
    return QueueTotals._make(fields.get(name, 0 * present)[:, None] for name in QueueTotals._fields)


def _served_at_once(tandem: Tandem, waiting: Array, holds: Array) -> Array:
    """For each queue, the chance that an arrival who finds no free server begins all the same. In
    a ring where every other queue holds, the room that it leaves passes round and frees one."""
    if tandem.is_open:
        return 0 * waiting
    others_hold = holds.sum() - holds[tandem.before] == len(holds) - 1
    order = np.array([station.discipline.order for station in tandem.spec.stations])
    in_random_order = 1 / (jnp.maximum(waiting, 0) + 1)
    is_chosen = jnp.where(order == "random", in_random_order, (order == "lifo") | (waiting == 0))
    return jnp.where(others_hold, is_chosen, 0)


def listed_row(tandem: Tandem, states: list[State], occupancy: Array) -> Array:
    """Which of the states of the whole network has this occupancy."""
    return rows_among(occupancies(tandem, states), occupancy)


def local_rows(tandem: Tandem, chains: list[LocalChain], occupancy: Array) -> Array:
    """The local state of each queue, which shows its own entries and those held for it."""
    queues = np.arange(len(chains), dtype=np.int32)
    shown = np.concatenate([queues, queues, tandem.stage_queues]) == queues[:, None]
    shown[queues, len(chains) + tandem.before] = True
    owners = np.repeat(queues, [len(chain.states) for chain in chains])
    known = occupancies(tandem, [state for chain in chains for state in chain.states])
    wanted = jnp.column_stack([queues, jnp.where(shown, occupancy[None], 0)])
    return rows_among(np.column_stack([owners, known * shown[owners]]), wanted) - first_rows(chains)


def occupancies(tandem: Tandem, states: list[State]) -> np.ndarray:
    count = len(tandem.first)
    firsts = (2 * count + tandem.first - tandem.is_open).tolist()
    table = np.zeros((len(states), 2 * count + len(tandem.stage_queues)), np.int32)
    for row, state in zip(table, states, strict=True):
        entries = []
        for queue, line in enumerate(state.lines):
            entries += [queue] * (len(line.serving) + len(line.waiting))
            entries += [firsts[queue] + customer.phase for customer in line.serving]
        for held in filter(None, (each.holding for each in state.blocked)):
            entries += [held.place, count + held.place]
        row[:] = np.bincount(entries, minlength=len(row))
    return table
