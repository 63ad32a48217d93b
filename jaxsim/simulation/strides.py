"""How many events a chain takes between two measurements, and on which kernel."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.compiling import kernel
from jaxsim.core.dynamics import BlockDynamics
from jaxsim.core.model import Model
from jaxsim.core.parallel import is_transforming
from jaxsim.models.chains.coupled import EventChain
from jaxsim.sampling import kernels
from jaxsim.simulation.paths import simulable
from jaxsim.simulation.schedule import Stride
from jaxsim.variates.stream import stream_of

#: A shorter run is measured more often, so that it loses little on figures that change quickly.
_FEWEST_MEASUREMENTS = 1 << 17
_EVENTS_PER_MOVE, _JUMPS_PER_MOVE, _BLOCK = 24, 8, 256
_SHORTEST, _LONGEST, _SHORTEST_IN_TIME = 32, 1 << 16, 16


def stride_for(model: Model, steps: float, part: float) -> Stride:
    """Chooses the stride for `steps` in all, of which a trajectory takes `part` between two cuts.

    Measuring visits every move once, so at this stride it adds a fixed cost to a step.
    """
    dynamics = simulable(model).dynamics()
    if isinstance(dynamics, BlockDynamics):
        paced = dynamics.outlook.paced_stride
        block = paced or 1 << int(np.log2(np.clip(part, 1, _BLOCK)))
        return Stride(block, block_work=dynamics.step_work, paced=bool(paced))
    if not isinstance(model, EventChain):
        return Stride()
    by_jumps = model.prefers_jumps()
    per_move = _JUMPS_PER_MOVE if by_jumps else _EVENTS_PER_MOVE
    most = min(max(per_move * model.move_count(), _SHORTEST), _LONGEST)
    least = _SHORTEST_IN_TIME if by_jumps else 0
    events = max(min(most, steps / _FEWEST_MEASUREMENTS), least)
    events = 1 << int(np.log2(max(1, min(events * 2**0.5, part))))
    fused = events > 1 and not by_jumps and _fused_is_better(model)
    return Stride(events=events, by_jumps=by_jumps, fused=fused, block_work=model.forward_work())


def _fused_is_better(chain: EventChain) -> bool:
    if (
        is_transforming()
        or kernels.device_obstacle()
        or not chain.forward_kernel(chain.event_table()).fusable
    ):
        return False
    return kernels.takes_fused((jax.tree.structure(chain), "forward"), partial(_compare, chain))


def _compare(chain: EventChain) -> kernels.Comparison:
    def timed(fused: bool) -> tuple[np.ndarray, float]:
        np.asarray(_trial(chain, fused=fused))
        started = time.perf_counter()
        return np.asarray(_trial(chain, fused=fused)), time.perf_counter() - started

    reference, portable_seconds = timed(fused=False)
    found, fused_seconds = timed(fused=True)
    return kernels.Comparison(
        fault=None if np.array_equal(reference, found) else kernels.DISAGREED,
        portable_seconds=portable_seconds,
        fused_seconds=fused_seconds,
    )


@kernel("fused")
def _trial(chain: EventChain, *, fused: bool) -> Array:
    lanes = jnp.arange(kernels.TRIAL_SAMPLES, dtype=jnp.uint32)
    state = chain.state_space().initial
    states = jnp.broadcast_to(state, (len(lanes), 1, *state.shape))
    return chain.walk(False, on_gpu=fused).leap(
        states, stream_of(jnp.zeros(2, jnp.uint32), lanes), 1024
    )
